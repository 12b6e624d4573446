rule detect:
    input:
        recipe=recipe("detect"),
        earlier=earlier("detect"),
        calibrated=product_of("calibrate"),
        deconvolved=product_of("deconvolve"),
    output:
        maps=result("frames/{name}/detection.fits"),
        candidates=result("frames/{name}/candidates.ecsv"),
        limits=result("frames/{name}/limits.ecsv"),
        outline=result("frames/{name}/outline.ecsv"),
        regions=result("frames/{name}/candidates.reg"),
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
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/detect.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule inject:
    input:
        recipe=recipe("inject"),
        earlier=earlier("inject"),
        calibrated=product_of("calibrate"),
        deconvolved=product_of("deconvolve"),
    output:
        injections=result("frames/{name}/injections.ecsv"),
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
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/inject.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'
