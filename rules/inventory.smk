# The plan is no input of any other job, or one new frame would rerun them all: each job reads its own recipe.
checkpoint inventory:
    output:
        plan=str(ledger.PLAN),
    log:
        "logs/campaign/inventory.log",
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        digest=inventory_digest,
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/inventory.py" .dehalo/settings.json >{log} 2>&1'
