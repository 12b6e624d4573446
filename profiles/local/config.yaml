# One machine. Snakemake's own lock is off because it outlives a crash; the workflow takes one that does not.
executor: local
cores: all
nolock: true
keep-going: true
rerun-incomplete: true
scheduler: greedy
