rule deconvolve:
    input:
        recipe=recipe("deconvolve"),
        earlier=earlier("deconvolve"),
        calibrated=rules.calibrate.output.calibrated,
        core=rules.core_fit.output.core,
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
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/deconvolve.py" {wildcards.name} >{log} 2>&1'
