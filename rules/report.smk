rule plot_frame:
    input:
        recipe=recipe("plot_frame"),
        earlier=earlier("plot_frame"),
        calibrated=product_of("calibrate"),
        deconvolved=product_of("deconvolve"),
        maps=product_of("detect"),
    output:
        panels=result("report/frames/{name}/panels.png"),
        cutouts=result("report/frames/{name}/cutouts.png"),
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
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_frame.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule plot_epoch:
    input:
        recipe=recipe("plot_epoch"),
        earlier=earlier("plot_epoch"),
    output:
        overview=result("report/epochs/{name}/overview.png"),
        tracks=result("report/epochs/{name}/tracks.png"),
        bodies=result("report/epochs/{name}/bodies.png"),
        receipt=receipt("plot_epoch"),
    log:
        log_file("plot_epoch"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_epoch.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule plot_target:
    input:
        recipe=recipe("plot_target"),
        earlier=earlier("plot_target"),
    output:
        orbits=result("report/targets/{name}/orbits.png"),
        pdf=result("report/targets/{name}/orbit.pdf"),
        svg=result("report/targets/{name}/orbit.svg"),
        receipt=receipt("plot_target"),
    log:
        log_file("plot_target"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/plot_target.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule report:
    input:
        recipe=recipe("report"),
        earlier=earlier("report"),
    output:
        page=result("report/index.html"),
        vetting=result("report/vetting.html"),
        receipt=receipt("report", "campaign"),
    log:
        log_file("report", "campaign"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/report.py" campaign {params.root:q} >{log:q} 2>&1'
