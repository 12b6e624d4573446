"""The whole `dehalo run`, report included, on unrelated frames."""

import argparse
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from common import measured, readings_of_u, row

from dehalo._simulate.campaigns import moving_shots, write_sequence
from dehalo._simulate.optics import VISIBLE

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=384)
    parser.add_argument("--frames", type=int, default=16)
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2, 2, 1], help="in turn, as the speed drifts")
    arguments = parser.parse_args()
    FRAMES, CAMERA = arguments.frames, replace(VISIBLE, size=arguments.side)
    with tempfile.TemporaryDirectory() as scratch:
        folder, times = Path(scratch), dict[int, list[float]]()
        for seed in range(FRAMES):
            write_sequence(
                folder, f"target{seed}", CAMERA, seed, moving_shots(CAMERA, seed, [(220, 40), (330, 20)], count=1)
            )
        row("Cores", "Seconds", "U (ms)", "U per frame", header=True)
        for turn, cores in enumerate(arguments.cores):
            with readings_of_u((CAMERA.size,) * 2) as units:
                out = folder / f"out{turn}"
                seconds, _ = measured("-m", "dehalo", "run", folder / "raw", "--out", out, "--cores", cores)
            times.setdefault(cores, []).append(seconds)
            unit = statistics.median(units)
            row(cores, f"{seconds:.0f}", f"{1e3 * unit:.1f}", f"{seconds / FRAMES / unit:.0f}")
        # By the clock: U itself depends on whether the core that reads it is otherwise idle.
        first, *others = times
        for cores in others:
            print(
                f"{cores} cores are {statistics.mean(times[first]) / statistics.mean(times[cores]):.2f} times as fast"
            )
