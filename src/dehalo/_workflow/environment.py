"""What the Snakefile needs: the environment of its jobs, their inputs and resources, and the folder's lock."""

from __future__ import annotations

import fcntl
import os
import sys
from functools import cache
from pathlib import Path
from typing import IO, Any

from dehalo._config.files import PACKAGE, WORKFLOW
from dehalo._errors import ConfigError
from dehalo._formats.atomic import read_json
from dehalo._workflow import ledger

LOCKED = "DEHALO_LOCKED"
# Per rule: MB and minutes at no size, and for each million pixels. About twice what the benchmarks measure.
COSTS = {
    "deconvolve": (400, 5, 700, 4),
    "inject": (500, 20, 900, 30),
    "combine_epoch": (900, 10, 30, 0.2),
    "search_orbits": (900, 60, 30, 0.2),
}
MASTER_COST, LIGHT_COST = (500, 10, 25, 0.1), (500, 3, 450, 1)
_held: list[IO[str]] = []


def export(*, conda: bool) -> None:
    """Tell the rules' commands where the scripts are, without putting that path where Snakemake would track it."""
    os.environ["DEHALO_PYTHON"] = "python" if conda else sys.executable
    os.environ["DEHALO_SCRIPTS"] = str(WORKFLOW / "scripts")
    if conda or WORKFLOW.parent != PACKAGE:
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))


def hold_lock(root: Path) -> None:
    """Refuse a second live run. The kernel drops this lock with its process, so a crash leaves nothing to unlock."""
    if os.environ.get(LOCKED) == str(root.resolve()):
        return
    try:
        (root / ledger.STATE).mkdir(parents=True, exist_ok=True)
        _held.append(open(root / ledger.STATE / "lock", "a"))  # noqa: SIM115 - held until the process ends
    except OSError as error:
        raise ConfigError(f"{root}: cannot be written to ({error.strerror}). Choose another --out") from error
    try:
        fcntl.flock(_held[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise ConfigError(
            f"{root}: another run is already using this folder. Wait for it, or choose another --out"
        ) from error
    except OSError:
        print(f"warning: {root} is on a file system without locks. Start only one run on it at a time", file=sys.stderr)
    os.environ[LOCKED] = str(root.resolve())


@cache
def _recipe(key: str, plan_date: int) -> tuple[dict[str, str], int, str]:
    recipe = read_json(ledger.recipe_path(key))
    if recipe is None:
        raise ConfigError(
            f"{key} is not a job of this campaign. Run the default target, or check the name in frames.ecsv"
        )
    return recipe["after"], recipe["pixels"], ledger.signature(recipe)


def _lookup(key: str) -> tuple[dict[str, str], int, str]:
    return _recipe(key, os.stat(ledger.PLAN).st_mtime_ns if os.path.exists(ledger.PLAN) else 0)


def signature_of(key: str) -> str:
    return _lookup(key)[2]


def _is_wanted(key: str, wanted: str, finish: int) -> bool:
    return ledger.RULES[ledger.rule_of(key)].level > finish or ledger.current_receipt(key, wanted) is not None


def receipts_before(key: str, finish: int) -> list[str]:
    """The receipts of the jobs that `key` follows, less the unfinished ones that `run.finish` leaves out."""
    return [
        ledger.receipt_path(earlier)
        for earlier, wanted in _lookup(key)[0].items()
        if _is_wanted(earlier, wanted, finish)
    ]


def all_products(plan: Any, run: dict[str, Any]) -> list[str]:
    """Every product of the campaign, so that a deleted one is made again."""
    jobs = (key for key, wanted in read_json(plan)["jobs"] if _is_wanted(key, wanted, run["finish"]))
    return [product for key in jobs for product in ledger.products_of(key, intermediates=run["keep_intermediates"])]


def cost(key: str, attempt: int) -> tuple[int, int]:
    """Memory in MB and time in minutes. Both double at each retry."""
    rule = ledger.rule_of(key)
    memory, minutes, memory_rate, minutes_rate = COSTS.get(
        rule, MASTER_COST if "master" in rule or rule == "fit_orbits" else LIGHT_COST
    )
    size, growth = _lookup(key)[1] / 1e6, 2 ** (attempt - 1)
    return int(growth * (memory + memory_rate * size)), int(growth * (minutes + minutes_rate * size))
