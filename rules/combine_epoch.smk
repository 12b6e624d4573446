rule combine_epoch:
    input:
        recipe=recipe("combine_epoch"),
        earlier=earlier("combine_epoch"),
    output:
        moons="epochs/{name}/moons.ecsv",
        stack="epochs/{name}/stack.fits",
        limits="epochs/{name}/limits.ecsv",
        measurements="epochs/{name}/measurements.ecsv",
        regions="epochs/{name}/moons.reg",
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
        signature=signature("combine_epoch"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/combine_epoch.py" {wildcards.name} >{log} 2>&1'
