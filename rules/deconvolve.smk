rule deconvolve:
    input:
        recipe=recipe("deconvolve"),
        earlier=earlier("deconvolve"),
        calibrated=product_of("calibrate"),
        core=product_of("core_fit"),
    output:
        deconvolved=intermediate("frames/{name}/deconvolved.fits"),
        receipt=receipt("deconvolve"),
    log:
        log_file("deconvolve"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("deconvolve"),
        runtime=minutes("deconvolve"),
    params:
        signature=signature("deconvolve"),
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/deconvolve.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'
