PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo docs test test-slow test-long lint install

demo: $(INSTALLED)
	$(BIN)/dehalo demo

docs: $(INSTALLED)-docs
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/_site docs build/docs
	@echo "Open build/docs/index.html"

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow and not slurm and not conda"

# The third process works while the tests of SLURM wait for their jobs.
test-slow: $(INSTALLED)
	$(BIN)/pytest -n 3 --dist loadgroup -m "(slow or slurm or conda) and not long"

test-long: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup -m long

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile rules
	out=$$(mktemp -d) && $(BIN)/snakemake --lint --config out=$$out; status=$$?; rm -rf $$out; exit $$status

install: $(INSTALLED)

$(INSTALLED): pyproject.toml envs/requirements.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dehalo needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint envs/requirements.txt --editable ".[dev,slurm]"
	touch $@

$(INSTALLED)-docs: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint envs/requirements.txt --editable ".[docs]"
	touch $@
