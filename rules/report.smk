rule plot_frame:
    input:
        recipe=recipe("plot_frame"),
        earlier=earlier("plot_frame"),
        calibrated=rules.calibrate.output.calibrated,
        deconvolved=rules.deconvolve.output.deconvolved,
        maps=rules.detect.output.maps,
    output:
        panels="report/frames/{name}/panels.png",
        cutouts="report/frames/{name}/cutouts.png",
        receipt=receipt("plot_frame"),
    log:
        log_file("plot_frame"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("plot_frame"),
        runtime=minutes("plot_frame"),
    params:
        signature=signature("plot_frame"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_frame.py" {wildcards.name} >{log} 2>&1'


rule plot_epoch:
    input:
        recipe=recipe("plot_epoch"),
        earlier=earlier("plot_epoch"),
        stack=rules.combine_epoch.output.stack,
    output:
        overview="report/epochs/{name}/overview.png",
        tracks="report/epochs/{name}/tracks.png",
        bodies="report/epochs/{name}/bodies.png",
        receipt=receipt("plot_epoch"),
    log:
        log_file("plot_epoch"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        signature=signature("plot_epoch"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_epoch.py" {wildcards.name} >{log} 2>&1'


rule plot_target:
    input:
        recipe=recipe("plot_target"),
        earlier=earlier("plot_target"),
    output:
        orbits="report/targets/{name}/orbits.png",
        receipt=receipt("plot_target"),
    log:
        log_file("plot_target"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        signature=signature("plot_target"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_target.py" {wildcards.name} >{log} 2>&1'


rule report:
    input:
        recipe=recipe("report", "campaign"),
        earlier=earlier("report"),
    output:
        page="report/index.html",
        receipt=receipt("report", "campaign"),
    log:
        log_file("report", "campaign"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        signature=signature("report"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/report.py" campaign >{log} 2>&1'
