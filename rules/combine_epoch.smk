rule combine_epoch:
    input:
        recipe=recipe("combine_epoch"),
        earlier=earlier("combine_epoch"),
    output:
        moons=result("epochs/{name}/moons.ecsv"),
        stack=result("epochs/{name}/stack.fits"),
        limits=result("epochs/{name}/limits.ecsv"),
        measurements=result("epochs/{name}/measurements.ecsv"),
        photometry=result("epochs/{name}/photometry.ecsv"),
        regions=result("epochs/{name}/moons.reg"),
        receipt=receipt("combine_epoch"),
    log:
        log_file("combine_epoch"),
    retries: RUN["retries"]
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("combine_epoch"),
        runtime=minutes("combine_epoch"),
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/combine_epoch.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'
