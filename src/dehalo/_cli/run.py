"""`dehalo run`: check the call, start Snakemake, and see that a summary is written whatever failed."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections import ChainMap, Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from dehalo._cli import launch, terminal
from dehalo._cli.main import DONE, SOME_FAILED, WRONG_CALL
from dehalo._config.settings import Config, from_assignment, from_file, paths_in, resolve
from dehalo._errors import ConfigError, DataError, DehaloError
from dehalo._formats.vetting import read_verdicts
from dehalo._inventory.instruments import Instruments
from dehalo._inventory.listing import RESULT_FOLDERS, list_files
from dehalo._inventory.sheet import Sheet
from dehalo._readers.astrometry import read_astrometry
from dehalo._workflow import environment, ledger, register, slurm, staleness
from dehalo._workflow.outcome import last_words
from dehalo._workflow.plan import check_format, code_digests, make_plan
from dehalo._workflow.processes import few_collections
from dehalo._workflow.schedule import write_plan
from dehalo._workflow.workers import apart, meanwhile

LAST_FINISH_LEVEL = 3
READERS = 2  # of the finished jobs' folders: on a cold disk, looking through them takes longer than the plan
LINES_AFTER_A_STOP = 15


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
    Instruments(config["instrument"]["files"], config["instrument"]["name"])
    Sheet(config["frame_sheet"])
    read_verdicts(config["vetting"])
    if ephemeris := config["ephemeris"]:
        from dehalo._readers.ephemeris import read_ephemeris

        for path in paths_in(ephemeris):
            try:  # a folder may hold tables of other targets, which need not cover the dates
                named = path in (ephemeris.values() if isinstance(ephemeris, dict) else [ephemeris])
                read_ephemeris(path).sight(config["orbits"]["predict_mjd"] * named)
            except DataError as error:
                raise ConfigError(f"orbits.predict_mjd: {error}") from error
    for path in paths_in(config["positions"]):
        read_astrometry(path)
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
    reasons = staleness.pending(plan, root, keep_intermediates=config["run"]["keep_intermediates"])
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


def _headline(root: Path) -> dict[str, Any] | None:
    """The summary of the campaign as it was last planned, if it is written."""
    jobs = ledger.planned_jobs(root)
    summary, report = (ledger.current_receipt(key, jobs.get(key, ""), root) for key in ledger.SUMMARIES)
    return dict(summary["result"]) if summary and report else None


def _plan(config: Config, arguments: Namespace) -> int:
    """Write the plan, and count its pending jobs. It is large and the run is long, so nothing of it is kept."""
    root, cores = Path(config["out"]), arguments.cores or os.cpu_count() or 1
    cluster = arguments.profile != "local"
    # A site's profile may limit the memory, which Snakemake can share out only among jobs that it sees.
    whole = not cluster and not os.environ.get("SNAKEMAKE_PROFILE")

    def count() -> int:
        options = config["run"]
        look = partial(register.done_jobs, root, keep_intermediates=options["keep_intermediates"], parts=READERS)
        with ExitStack() as readers:
            looks = [readers.enter_context(meanwhile(partial(look, part=part))) for part in range(READERS)]
            plan, done = make_plan(config, root), ChainMap(*(found() for found in looks))
        return len(write_plan(plan, root, options, cores=cores, cluster=cluster, whole=whole, done=done))

    code_digests()  # here, or a later pass would sign what this process has imported with the digests of newer code
    try:
        return apart(count)
    except ChildProcessError:
        raise DehaloError(
            "the inventory was killed, most likely for lack of memory. Run the same command with more"
        ) from None


def _pass(config: Config, arguments: Namespace, options: list[str]) -> launch.Pass | None:
    """Plan, and run what is pending. Returns None if nothing is.

    Snakemake's own arguments may name rules, so with them it plans, and batches nothing.
    """
    if arguments.snakemake:
        return launch.snakemake(config, options, None, may_submit=True)
    jobs = _plan(config, arguments)
    return launch.snakemake(config, options, jobs, may_submit=arguments.profile != "local") if jobs else None


def _explain(seen: launch.Pass, root: Path, lines: int = launch.KEPT_LINES) -> None:
    """Pass on what Snakemake printed last, and add the causes that --quiet hides."""
    said = list(seen.tail)[-lines:]
    if seen.last_error and not seen.last_crashed and seen.last_error.strip().rpartition("\n")[2].rstrip() not in said:
        said.append(seen.last_error)
    if key := seen.last_crashed:
        cause = last_words(key, root) or "it left no log"
        said.append(f"dehalo: {ledger.rule_of(key)} crashed: {cause} (log: {root / ledger.log_path(key)})")
    if seen.status and not said:
        said.append(f"dehalo: Snakemake ended with status {seen.status} and no message. Run it without --quiet")
    print(*said, sep="\n", end="\n" if said else "", file=sys.stderr)


def _finish(config: Config, arguments: Namespace, options: list[str], seen: launch.Pass) -> launch.Pass:
    """Snakemake builds nothing on a job that failed, so leave out what is unfinished, a stage at a time."""
    unforced = [word for word in options if word not in ("-F", "--forceall")]
    for level in range(1, LAST_FINISH_LEVEL + 1):
        if seen.status > 0:
            seen = _pass(config | {"run": config["run"] | {"finish": level}}, arguments, unforced) or launch.Pass()
    return seen


def _conclude(root: Path, arguments: Namespace) -> int:
    if headline := _headline(root):
        terminal.say_outcome(headline, Path(arguments.out or root))
    return SOME_FAILED if headline and headline["failures"] else DONE


@few_collections()
def run(arguments: Namespace) -> int:
    config = _settings(arguments)
    root, options = Path(config["out"]), [*arguments.snakemake, *launch.profile_arguments(arguments.profile)]
    if arguments.cores or arguments.profile not in ("local", "slurm"):
        options += ["--cores", str(arguments.cores or "all")]
    if arguments.dry_run:
        return _dry_run(config)
    if not root.exists():
        list_files(config["inputs"])  # a wrong path should leave no folder behind
    environment.hold_lock(root)
    if left := slurm.cancel_jobs(root):  # they would write over the results of this run
        terminal.say(f"Cancelled the SLURM jobs that an earlier run left behind: {left}")
    (root / ledger.PENDING).unlink(missing_ok=True)
    seen = _pass(config, arguments, options)
    if seen is None or not (seen.status or seen.ran_jobs or seen.only_answered):
        terminal.say("Nothing to be done: the results are up to date.")
        return _conclude(root, arguments)
    if not seen.ran_jobs or not (root / ledger.PENDING).exists():  # no job ran, unless the inventory, which failed
        _explain(seen, root)
        return WRONG_CALL if seen.status else DONE
    if seen.status and seen.all_refused:
        raise ConfigError(
            f"the scheduler refused every job: {seen.refusals[0]}. Check the partition, the account and the limits,"
            " which you can give as in: -- --default-resources slurm_partition=NAME slurm_account=NAME"
        )
    if (seen := _finish(config, arguments, options, seen)).status:
        _explain(seen, root, LINES_AFTER_A_STOP)
        raise DehaloError(f"the run stopped early. See the logs in {root / 'logs'}; the same command goes on from here")
    return _conclude(root, arguments)
