rule summarise:
    input:
        recipe=recipe("summarise", "campaign"),
        earlier=earlier("summarise"),
    output:
        frames="frames.ecsv",
        candidates="candidates.ecsv",
        astrometry="astrometry.ecsv",
        orbitize="orbitize.csv",
        receipt=receipt("summarise", "campaign"),
    log:
        log_file("summarise", "campaign"),
    localrule: True
    conda:
        "../envs/dehalo.yaml"
    params:
        signature=signature("summarise"),
    shell:
        '"$DEHALO_PYTHON" "$DEHALO_SCRIPTS/summarise.py" campaign >{log} 2>&1'
