import importlib.util
import sys
from pathlib import Path

if importlib.util.find_spec("dehalo") is None:  # a checkout that is not installed
    sys.path.insert(0, str(Path(workflow.basedir) / "src"))

from dehalo._config.settings import resolve
from dehalo._formats.atomic import write_json
from dehalo._workflow import environment, ledger
from dehalo._workflow.plan import campaign_digest

SETTINGS = resolve(("the config", config))
RUN = SETTINGS["run"]
environment.export(conda=bool(workflow.deployment_settings.deployment_method))


wildcard_constraints:
    name=r"[\w-]+(/part\d+)?",


onstart:
    environment.hold_lock(Path())
    write_json(ledger.STATE / "settings.json", SETTINGS)


def key(rule_name, wildcards):
    return ledger.job_key(rule_name, wildcards.get("name", "campaign"))


def recipe(rule_name, name="{name}"):
    return ledger.recipe_path(ledger.job_key(rule_name, name))


def receipt(rule_name, name="{name}"):
    return ledger.receipt_path(ledger.job_key(rule_name, name))


def log_file(rule_name, name="{name}"):
    return ledger.log_path(ledger.job_key(rule_name, name))


def earlier(rule_name):
    """The receipts of the jobs that the recipe says this one follows."""
    return lambda wildcards: environment.receipts_before(
        key(rule_name, wildcards), RUN["finish"]
    )


def signature(rule_name):
    """Of the job's settings, inputs and code. Snakemake reruns the job when it changes."""
    return lambda wildcards: environment.signature_of(key(rule_name, wildcards))


def memory(rule_name):
    return lambda wildcards, attempt: environment.cost(
        key(rule_name, wildcards), attempt
    )[0]


def minutes(rule_name):
    return lambda wildcards, attempt: environment.cost(
        key(rule_name, wildcards), attempt
    )[1]


def intermediate(path):
    return path if RUN["keep_intermediates"] else temp(path)


def inventory_digest(wildcards):
    return campaign_digest(SETTINGS)


def all_products(wildcards):
    return environment.all_products(checkpoints.inventory.get().output.plan, RUN)
