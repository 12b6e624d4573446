# The plan is no input of any other job, or one new frame would rerun them all: each job reads its own recipe.
checkpoint inventory:
    input:
        begin,
    output:
        marker=result(INVENTORY),
    log:
        log_file("inventory", "campaign"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        root=results_folder,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/inventory.py" {output.marker:q} {params.root:q} >{log:q} 2>&1'
