channels:
  - conda-forge
  - bioconda
dependencies:
  - python >=3.11
  - astropy-base >=7
  - contourpy >=1.2
  - jinja2 >=3.1
  - jsonschema >=4.18
  - matplotlib-base >=3.9
  - numpy >=2
  - photutils >=3
  - pyyaml >=6
  - scipy >=1.13
  - snakemake-minimal >=9.27,<10
  - snakemake-executor-plugin-slurm >=2.8
  - pip
  - pip:
      - uncompresspy>=0.4
