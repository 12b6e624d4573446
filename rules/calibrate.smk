rule master_dark:
    input:
        recipe=recipe("master_dark"),
        earlier=earlier("master_dark"),
    output:
        master=result("masters/{name}.fits"),
        receipt=receipt("master_dark"),
    log:
        log_file("master_dark"),
    wildcard_constraints:
        name=r"dark-\w+",
    retries: RUN["retries"]
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("master_dark"),
        runtime=minutes("master_dark"),
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/master_dark.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule master_flat:
    input:
        recipe=recipe("master_flat"),
        earlier=earlier("master_flat"),
    output:
        master=result("masters/{name}.fits"),
        receipt=receipt("master_flat"),
    log:
        log_file("master_flat"),
    wildcard_constraints:
        name=r"flat-\w+",
    retries: RUN["retries"]
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("master_flat"),
        runtime=minutes("master_flat"),
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/master_flat.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule bad_pixels:
    input:
        recipe=recipe("bad_pixels"),
        earlier=earlier("bad_pixels"),
    output:
        master=result("masters/{name}.fits"),
        receipt=receipt("bad_pixels"),
    log:
        log_file("bad_pixels"),
    wildcard_constraints:
        name=r"bad_pixels-\w+",
    retries: RUN["retries"]
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("bad_pixels"),
        runtime=minutes("bad_pixels"),
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/bad_pixels.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'


rule calibrate:
    input:
        recipe=recipe("calibrate"),
        earlier=earlier("calibrate"),
    output:
        calibrated=intermediate("frames/{name}/calibrated.fits"),
        receipt=receipt("calibrate"),
    log:
        log_file("calibrate"),
    cache: True
    retries: RUN["retries"]
    group:
        "frame"
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("calibrate"),
        runtime=minutes("calibrate"),
    params:
        signature=signature("calibrate"),
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/calibrate.py" {wildcards.name} {params.root:q} >{log:q} 2>&1'
