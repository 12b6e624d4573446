# Several frames, epochs or targets in one process. Each of their jobs writes the products and the log of its own rule.
rule batch:
    input:
        before_batch,
    output:
        marker=result(schedule.marker_path("{name}")),
    log:
        result("logs/campaign/{name}.log"),
    wildcard_constraints:
        name=r"batch-\d+-\d+",
    retries: RUN["retries"]
    conda:
        "../envs/dehalo.yaml"
    resources:
        mem_mb=memory("batch"),
        runtime=minutes("batch"),
    params:
        root=results_folder,
    shell:
        'exec "$DEHALO_PYTHON" "$DEHALO_SCRIPTS/batch.py" {wildcards.name} {params.root:q} >{log:q}'
