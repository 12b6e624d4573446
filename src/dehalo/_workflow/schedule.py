"""Write a plan to the results folder, and hand Snakemake only the jobs that are pending, in batches where that pays."""

from __future__ import annotations

import secrets
import shutil
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dehalo._formats.atomic import to_json, write_json, writing
from dehalo._formats.provenance import FORMAT_VERSION
from dehalo._workflow import ledger, staleness
from dehalo._workflow.recipes import Plan

BATCHED = (
    ledger.FRAME_CHAIN,
    ("combine_epoch", "measure_body", "plot_epoch", "publish_epoch"),
    ("fit_orbits", "plot_target", "publish_target", "publish_body", "export_adam"),
)
LARGEST_BATCH = 16
MANY_JOBS = 1000  # on a cluster, more than this are batched. On one machine, no more than this go in a single batch
WHOLE = "batch-all"
CLUSTER_SLOTS = 200


def marker_path(batch: str) -> str:
    return f"{ledger.RUNS}/{batch}.done"


def inventory_marker() -> str:
    """A new name each time, so that no record or date of Snakemake's can spare the inventory."""
    return marker_path(f"inventory-{secrets.token_hex(6)}")


def _retire(plan: Plan, root: Path) -> None:
    """Delete the combined products that the plan no longer has. A frame keeps its own, in case it comes back."""
    for key in [key for key in ledger.planned_jobs(root) if key not in plan.recipes]:
        if ledger.rule_of(key) == "inject" or ledger.RULES[ledger.rule_of(key)].level > 1:
            for path in (*ledger.products_of(key), ledger.receipt_path(key), ledger.shelved_path(key)):
                (root / path).unlink(missing_ok=True)
            with suppress(OSError):
                (root / (ledger.folder_of(key) or ledger.STATE)).rmdir()


def _withdraw(key: str, wanted: str, root: Path) -> None:
    """A missing receipt makes Snakemake run the job, whatever its records and triggers say."""
    receipt, shelved = root / ledger.receipt_path(key), root / ledger.shelved_path(key)
    if staleness.has_signature(str(receipt), wanted) or staleness.is_whole(str(shelved), wanted):
        shelved.unlink(missing_ok=True)
        receipt.unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        receipt.replace(shelved)


def _batches(keys: list[str], size: int, cores: int) -> dict[str, list[str]]:
    """The jobs of `size` frames, epochs or targets each. With no size, they are shared evenly among the cores."""
    batches = {}
    for stage, rules in enumerate(BATCHED):
        chains = defaultdict(list)
        for key in keys:
            if ledger.rule_of(key) in rules:
                chains[ledger.name_of(key)].append(key)
        count = -(-len(chains) // size) if size else cores * -(-len(chains) // (cores * LARGEST_BATCH))
        parts = list(chains.values())
        for index in range(count := min(count, len(parts))):
            own = parts[index * len(parts) // count : (index + 1) * len(parts) // count]
            batches[f"batch-{stage}-{index}"] = [key for chain in own for key in chain]
    return batches


def _write_files(plan: Plan, root: Path) -> None:
    """A record at a time: the text of them all, held thrice over, would set the peak of a large campaign's memory."""
    with writing(root / ledger.FILES) as partial, partial.open("w", encoding="utf-8") as stream:
        stream.write("{")
        for index, (path, record) in enumerate(sorted(plan.files.items())):
            stream.write(f"{', ' if index else ''}{to_json(path)}: {to_json(record)}")
        stream.write("}")


def write_plan(
    plan: Plan,
    root: Path,
    run: dict[str, Any],
    *,
    forced: Collection[str] = (),
    cores: int = 0,
    cluster: bool = False,
    whole: bool = False,
    done: Mapping[str, str] = {},
) -> list[str]:
    """Returns the jobs to run. `run` is that section of the config, and `done` is as `staleness.examine` takes it.

    Batches are the default given `cores`, but on a `cluster` only if the jobs are many. If they are few, `whole`
    makes one batch of them all, which shares them among the cores itself.
    """
    standing = staleness.examine(plan, root, keep_intermediates=run["keep_intermediates"], forced=forced, done=done)
    pending = standing.reasons
    if cluster:
        cores = CLUSTER_SLOTS if len(pending) > MANY_JOBS else 0
    _write_files(plan, root)
    plan.verdicts.remember(root)
    _retire(plan, root)
    for key in standing.restored:
        (root / ledger.shelved_path(key)).replace(root / ledger.receipt_path(key))
    for key in pending:
        _withdraw(key, plan.signatures[key], root)
        write_json(root / ledger.recipe_path(key), plan.recipes[key])
    summary = {"format_version": FORMAT_VERSION, "digest": plan.digest, "rows": plan.rows, "warnings": plan.warnings}
    write_json(root / ledger.PLAN, summary | {"jobs": list(plan.signatures.items())})
    keys = [key for key in pending if ledger.RULES[ledger.rule_of(key)].level > run["finish"]]
    for key in keys:  # what an earlier run left would be taken for the cause if the job fails now
        for path in (ledger.log_path(key), ledger.fault_path(key)):
            (root / path).unlink(missing_ok=True)
    batched = (run["batch"] or (cores and run["batch"] is None)) and not run["cache"]
    if batched and whole and not run["batch"] and 0 < len(keys) <= MANY_JOBS:
        batches = {WHOLE: keys}
    else:
        batches = _batches(keys, run["batch"], cores) if batched else {}
    ends = {key: ledger.receipt_path(key) for key in keys}
    ends |= {key: marker_path(name) for name, members in batches.items() for key in members}
    waits = defaultdict[str, set[str]](set)
    for key in keys:
        waits[ends[key]] |= {ends[earlier] for earlier in plan.recipes[key]["after"] if earlier in ends} - {ends[key]}
    shutil.rmtree(root / ledger.RUNS, ignore_errors=True)
    ordered = {end: sorted(before) for end, before in waits.items()}
    write_json(root / ledger.PENDING, {"waits": ordered, "batches": batches, "cores": {WHOLE: cores}, "run": run})
    return keys
