"""`dehalo run`: check the call, start Snakemake, and see that a summary is written whatever failed."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from dehalo._cli import launch, terminal
from dehalo._cli.main import DONE, SOME_FAILED, WRONG_CALL
from dehalo._config.settings import Config, from_assignment, from_file, resolve
from dehalo._errors import ConfigError
from dehalo._formats.atomic import read_json
from dehalo._inventory.describe import Describer
from dehalo._inventory.listing import RESULT_FOLDERS
from dehalo._workflow import environment, ledger
from dehalo._workflow.plan import CAMPAIGN, campaign_digest, check_format, make_plan

SUMMARY, REPORT = (ledger.job_key(rule, CAMPAIGN) for rule in ("summarise", "report"))
LAST_FINISH_LEVEL = 3


def layers(arguments: Namespace) -> list[tuple[str, Any]]:
    return [*([from_file(arguments.config)] if arguments.config else []), *map(from_assignment, arguments.set)]


def _settings(arguments: Namespace) -> Config:
    """The checked config. Every file that it names is read here, so that a mistake stops the run before it starts."""
    given = layers(arguments)
    if arguments.out is None and not any(isinstance(layer, dict) and "out" in layer for _, layer in given):
        raise ConfigError("no results folder. Give one with --out DIR")
    config = resolve(
        *given, ("the command line", {key: value for key in ("inputs", "out") if (value := getattr(arguments, key))})
    )
    Describer(config)
    if ephemeris := config["ephemeris"]:
        from dehalo._formats.ephemeris import read_ephemeris

        for path in ephemeris.values() if isinstance(ephemeris, dict) else [ephemeris]:
            read_ephemeris(path)
    for key, path in config["calibration"].items():
        if isinstance(path, str) and not os.path.isfile(path):
            raise ConfigError(f"calibration.{key}: {path}: no such file. Check the path")
    root = Path(config["out"])
    if root.is_file():
        raise ConfigError(f"{root}: this is a file. Give a folder as --out")
    for item in map(Path, config["inputs"]):
        inside = any(
            item.is_relative_to(root / name) or (item == root and (root / name).is_dir()) for name in RESULT_FOLDERS
        )
        if inside and not (root / ledger.STATE).exists():
            raise ConfigError(f"{item}: the results would be written among these inputs. Choose another --out")
    check_format(root)
    return config


def _dry_run(config: Config) -> int:
    root = Path(config["out"])
    plan = make_plan(config, root)
    reasons = ledger.pending(
        plan.recipes, plan.signatures, root, keep_intermediates=config["run"]["keep_intermediates"]
    )
    terminal.say(
        f"{len(reasons)} of {len(plan.recipes)} jobs would run:"
        if reasons
        else "Nothing to be done: the results are up to date."
    )
    counts = Counter((ledger.rule_of(key), reason) for key, reason in reasons.items())
    examples = {(ledger.rule_of(key), reason): ledger.name_of(key) for key, reason in reversed(reasons.items())}
    for rule, reason in sorted(counts, key=lambda pair: list(ledger.RULES).index(pair[0])):
        count = counts[rule, reason]
        terminal.say(f"  {rule:<14}{count:>6}  {reason} ({examples[rule, reason]}{', ...' * (count > 1)})")
    terminal.say_list(
        [f"{row['path']}: would fail: {row['message']}" for row in plan.rows if row["status"] == "failed"]
        + plan.warnings,
        "frames.ecsv after the run",
    )
    return DONE


def _headline(config: Config, digest: str, *, complete: bool) -> dict[str, Any] | None:
    """The summary of this very campaign, if it is written. With `complete`, only if no job has anything left to do."""
    root = Path(config["out"])
    plan = read_json(root / ledger.PLAN)
    if not plan or plan["digest"] != digest:
        return None
    jobs = dict(plan["jobs"])
    summary, report = (ledger.current_receipt(key, jobs[key], root) for key in (SUMMARY, REPORT))
    if not summary or not report:
        return None
    kept = config["run"]["keep_intermediates"]
    paths = (path for key in jobs for path in (ledger.receipt_path(key), *ledger.products_of(key, intermediates=kept)))
    if complete and (summary["missing"] or not all((root / path).exists() for path in paths)):
        return None
    return dict(summary["result"])


def run(arguments: Namespace) -> int:
    config = _settings(arguments)
    root, digest = Path(config["out"]), campaign_digest(config)
    options = [*arguments.snakemake, *launch.profile_arguments(arguments.profile)]
    options += (
        ["--cores", str(arguments.cores)]
        if arguments.cores
        else []
        if arguments.profile in ("local", "slurm")
        else ["--cores", "all"]
    )
    if arguments.dry_run:
        return _dry_run(config)
    environment.hold_lock(root)
    if not arguments.snakemake and _headline(config, digest, complete=True):
        terminal.say("Nothing to be done: the results are up to date.")
    else:
        started = root / ledger.STATE / "settings.json"  # written by the workflow when its first job starts
        started.unlink(missing_ok=True)
        status, tail = launch.snakemake(config, options)
        if not started.exists() and (status or arguments.snakemake):
            print(*tail, sep="\n", file=sys.stderr)
            return status and WRONG_CALL
        # Snakemake builds nothing on a job that crashed, so leave out what is unfinished, a stage at a time.
        for level in range(1, LAST_FINISH_LEVEL + 1):
            if status > 0 and (read_json(root / ledger.PLAN) or {}).get("digest") == digest:
                retry = [word for word in options if word not in ("-F", "--forceall")]
                status, tail = launch.snakemake(config | {"run": config["run"] | {"finish": level}}, retry)
        if status:
            print(
                *tail[-15:],
                f"dehalo: the run stopped early. See the logs in {root / 'logs'}; the same command goes on from here",
                sep="\n",
                file=sys.stderr,
            )
            return SOME_FAILED
    # Files may have arrived since the digest was taken, so the plan's own says what was run.
    headline = _headline(config, (read_json(root / ledger.PLAN) or {}).get("digest", ""), complete=False)
    if headline:
        terminal.say_outcome(headline, Path(arguments.out or root))
    return SOME_FAILED if headline and headline["failures"] else DONE
