# A SLURM cluster, through snakemake-executor-plugin-slurm. Each rule sets its own memory and time.
# There is no default-resources here: it would replace the account and partition that your site's profile sets.
executor: slurm
jobs: 200
local-cores: 2
latency-wait: 60
nolock: true
keep-going: true
rerun-incomplete: true
scheduler: greedy
