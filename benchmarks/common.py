"""What the benchmarks share. Import it first: it holds the numerical libraries to one thread."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import subprocess  # noqa: E402
import sys  # noqa: E402
import threading  # noqa: E402
import time  # noqa: E402
import timeit  # noqa: E402
from collections.abc import Iterator  # noqa: E402
from contextlib import contextmanager  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
from scipy import fft  # noqa: E402


def _image_for_u(shape: tuple[int, ...]) -> np.ndarray:
    np.empty(30 * 2**20, np.uint8)  # or the allocator maps fresh pages for each transform, and U comes out too long
    return np.random.default_rng(0).random((2 * shape[0], 2 * shape[1]), np.float32)


def unit_s(shape: tuple[int, ...]) -> float:
    """U: one float32 rfft2 and irfft2 at twice the frame's height and width, as the median of many."""
    image = _image_for_u(shape)
    repeat = max(5, 3 * 10**7 // image.size)
    return float(np.median(timeit.repeat(lambda: fft.irfft2(fft.rfft2(image)), number=1, repeat=repeat)))


@contextmanager
def readings_of_u(shape: tuple[int, ...]) -> Iterator[list[float]]:
    """Readings of U, one a second while other processes work: a shared machine's speed drifts."""
    image, readings = _image_for_u(shape), list[float]()

    def read() -> None:
        while not done.wait(1):
            times = timeit.repeat(lambda: fft.irfft2(fft.rfft2(image)), timer=time.thread_time, number=1, repeat=3)
            readings.append(times[-1])  # the first two warm the caches

    done, thread = threading.Event(), threading.Thread(target=read)
    thread.start()
    try:
        yield readings
    finally:
        done.set()
        thread.join()


def measured(*words: object, cwd: str | Path | None = None, statuses: tuple[int, ...] = (0,)) -> tuple[float, float]:
    """Run Python with these arguments. Returns the seconds taken and the largest process's peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, words)], cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in statuses:
        raise RuntimeError(f"{words} ended with status {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def row(*cells: object, header: bool = False) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)
