"""One file that lists the finished jobs, so that the next run need not open each of their receipts.

It is only a short cut. A line counts while its receipt has not been touched and its products are all there, and any
other job is looked at in full. A line has the job, its signature, its receipt's stamp, and each product's length.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dehalo._formats.atomic import clear_partial, writing
from dehalo._workflow import ledger, staleness

REGISTER = ledger.STATE / "finished.txt"
BLOCK = 1000  # lines that one reader takes in a row, so that it keeps to its own folders


def _stamp(path: str) -> str:
    """No program can set a file's time of change, so a copy or an edit always shows."""
    found = os.stat(path)
    return f"{found.st_size}:{found.st_ctime_ns}"


def write_register(jobs: Mapping[str, str], root: Path = Path()) -> None:
    """List those of these jobs, given with their signatures, that have a whole receipt."""
    clear_partial(root / REGISTER)
    with writing(root / REGISTER) as partial, partial.open("w", encoding="utf-8") as stream:
        for key, wanted in jobs.items():
            with suppress(FileNotFoundError):
                stamp = _stamp(path := f"{root}/{ledger.receipt_path(key)}")
                if receipt := staleness.read_whole(path, wanted):
                    print(key, wanted, stamp, *staleness.product_lengths(key, receipt), file=stream)


def done_jobs(root: Path, *, keep_intermediates: bool, part: int = 0, parts: int = 1) -> dict[str, str]:
    """The signatures of the listed jobs that are still done, in one `part` of the list.

    This needs no plan, so the disk can be read while that is made.
    """
    done, folder = {}, str(root)
    with suppress(OSError), open(root / REGISTER, encoding="utf-8", errors="replace") as stream:
        for number, block in enumerate(iter(lambda: list(islice(stream, BLOCK)), [])):
            for line in block if number % parts == part else ():
                with suppress(OSError, ValueError, KeyError):  # a missing receipt, or a damaged line
                    key, wanted, stamp, *lengths = line.split()
                    if stamp == _stamp(f"{folder}/{ledger.receipt_path(key)}"):
                        holds = staleness.has_products(key, folder, [*map(int, lengths)], keep_intermediates)
                    else:
                        holds = staleness.is_done(key, wanted, root, intermediates=keep_intermediates)
                    if holds:
                        done[key] = wanted
    return done
