rule core_fit:
    input:
        recipe=recipe("core_fit"),
        earlier=earlier("core_fit"),
        calibrated=product_of("calibrate"),
    output:
        core=intermediate("frames/{name}/core.fits"),
        receipt=receipt("core_fit"),
    log:
        log_file("core_fit"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("core_fit"),
        runtime=minutes("core_fit"),
    params:
        signature=signature("core_fit"),
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/core_fit.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'
