"""Forked processes: workers that run one job after another, and are replaced if they die, and one for a lone task."""

from __future__ import annotations

import multiprocessing
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, TypeVar, cast

from dehalo._config.files import WORKFLOW
from dehalo._workflow import ledger
from dehalo._workflow.processes import die_with_parent

Result = TypeVar("Result")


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


def _serve(line: Connection) -> None:
    while True:
        try:
            line.send(_attempt(line.recv()))
        except SystemExit as stop:
            line.send(stop)


@dataclass(frozen=True)
class _Worker:
    process: BaseProcess
    line: Connection

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.line.close()


def _fork(work: Callable[[Connection], None]) -> _Worker:
    ours, theirs = multiprocessing.Pipe()

    def begin() -> None:
        die_with_parent()
        ours.close()  # or the line would stay open if the parent died
        work(theirs)

    process = multiprocessing.get_context("fork").Process(target=begin)
    process.start()
    theirs.close()
    return _Worker(process, ours)


def _answer(line: Connection, task: Callable[[], Any]) -> None:
    try:
        line.send((task(), None))
    except BaseException as error:
        error.add_note(traceback.format_exc())
        line.send((None, error))


@contextmanager
def meanwhile(task: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start a task in a process of its own, and give a function that waits for its result or raises its exception.

    `ChildProcessError` says that it was killed.
    """
    worker = _fork(lambda line: _answer(line, task))

    def outcome() -> Result:
        try:
            result, error = worker.line.recv()
        except EOFError:
            raise ChildProcessError from None
        if error:
            raise error
        return cast(Result, result)

    try:
        yield outcome
    finally:
        worker.end()


def apart(task: Callable[[], Result]) -> Result:
    """Do a task in a process of its own, so that all its memory goes back to the system."""
    with meanwhile(task) as outcome:
        return outcome()


class Workers:
    """As many as there have been jobs at once. They all end with the `with` block."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        self._jobs: dict[_Worker, str] = {}

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in (*self._idle, *self._jobs):
            worker.end()

    @property
    def busy(self) -> int:
        return len(self._jobs)

    def start(self, key: str) -> None:
        while self._idle and not self._idle[-1].process.is_alive():
            self._idle.pop().end()
        worker = self._idle.pop() if self._idle else _fork(_serve)
        self._jobs[worker] = key
        with suppress(OSError):  # it has just died, which `wait` will find
            worker.line.send(key)

    def wait(self) -> tuple[str, bool]:
        """The next job to end, and whether it finished. One that exits, as on meeting other code, ends the batch."""
        ready = wait([worker.line for worker in self._jobs])
        worker = next(worker for worker in self._jobs if worker.line in ready)
        key = self._jobs.pop(worker)
        try:
            answer = worker.line.recv()
        except (EOFError, OSError):
            worker.end()
            return key, False
        self._idle.append(worker)
        if isinstance(answer, SystemExit):
            raise answer
        return key, answer
