rule detect:
    input:
        recipe=recipe("detect"),
        earlier=earlier("detect"),
        calibrated=rules.calibrate.output.calibrated,
        deconvolved=rules.deconvolve.output.deconvolved,
    output:
        maps="frames/{name}/detection.fits",
        candidates="frames/{name}/candidates.ecsv",
        limits="frames/{name}/limits.ecsv",
        outline="frames/{name}/outline.ecsv",
        regions="frames/{name}/candidates.reg",
        receipt=receipt("detect"),
    log:
        log_file("detect"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("detect"),
        runtime=minutes("detect"),
    params:
        signature=signature("detect"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/detect.py" {wildcards.name} >{log} 2>&1'


rule inject:
    input:
        recipe=recipe("inject"),
        earlier=earlier("inject"),
        calibrated=rules.calibrate.output.calibrated,
        deconvolved=rules.deconvolve.output.deconvolved,
    output:
        injections="frames/{name}/injections.ecsv",
        receipt=receipt("inject"),
    log:
        log_file("inject"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("inject"),
        runtime=minutes("inject"),
    params:
        signature=signature("inject"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/inject.py" {wildcards.name} >{log} 2>&1'
