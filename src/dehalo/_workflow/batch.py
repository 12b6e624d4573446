"""Run many jobs in one process, which saves each its imports. A job that crashes takes no other with it."""

from __future__ import annotations

import multiprocessing
import os
import runpy
import sys
import traceback
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path

from dehalo._config.files import WORKFLOW
from dehalo._formats.atomic import read_json, write_text
from dehalo._workflow import ledger
from dehalo._workflow.processes import FINISHED, die_with_parent
from dehalo._workflow.schedule import marker_path


def _attempt(key: str) -> bool:
    """Run the rule's own script, with its own log, as Snakemake would."""
    for product in ledger.products_of(key):
        Path(product).unlink(missing_ok=True)
    log, script = Path(ledger.log_path(key)), str(WORKFLOW / "scripts" / f"{ledger.rule_of(key)}.py")
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as stream:
        for number in (1, 2):
            os.dup2(stream.fileno(), number)
    sys.argv = [script, ledger.name_of(key)]
    try:
        runpy.run_path(script, run_name="__main__")
    except Exception:
        traceback.print_exc()
        return False
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return True


def _worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"), die_with_parent)


def _drop_intermediates(keys: list[str]) -> None:
    for key in keys:
        for product in set(ledger.products_of(key)) - set(ledger.products_of(key, intermediates=False)):
            Path(product).unlink(missing_ok=True)


def run_batch(name: str) -> None:
    die_with_parent()
    pending, worker, crashed = read_json(ledger.PENDING), _worker(), set[str]()
    keys = pending["batches"][name]
    for key, following in zip(keys, [*keys[1:], ""], strict=True):
        done, frame = False, ledger.name_of(key)
        for _ in range(0 if frame in crashed else 1 + pending["run"]["retries"]):
            try:
                if done := worker.submit(_attempt, key).result():
                    break
            except BrokenProcessPool:
                worker = _worker()
        if not done:
            crashed.add(frame)
        if ledger.name_of(following) != frame and not pending["run"]["keep_intermediates"]:
            _drop_intermediates([other for other in keys if ledger.name_of(other) == frame])
        print(FINISHED, key, file=sys.stderr, flush=True)
    worker.shutdown()
    write_text(marker_path(name), "")
