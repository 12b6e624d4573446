"""Time and peak memory of each stage of one frame, beside the plain baseline.

The times leave out imports, which a batch of frames pays once. `pipeline.py` counts them.
"""

import argparse
import importlib
import pickle
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from common import row, unit_s

# isort: split
import numpy as np
from baseline import run_baseline

from dehalo._calibrate.frame import prepare
from dehalo._config.settings import resolve
from dehalo._core_fit.start import fit_core
from dehalo._deconvolve.blind import deconvolve
from dehalo._deconvolve.model import Settings
from dehalo._detect.candidates import detect
from dehalo._simulate.campaigns import moving_shots, sequence
from dehalo._simulate.optics import VISIBLE
from dehalo._simulate.scene import expose

STAGES = {
    "simulate": lambda kept: simulate(kept["size"]),
    "calibrate": lambda kept: prepare(kept["simulate"][0]),
    "core_fit": lambda kept: fit_core(kept["calibrate"]),
    "deconvolve": lambda kept: deconvolve(kept["calibrate"], kept["core_fit"], Settings(**resolve()["deconvolve"])),
    "detect": lambda kept: detect(kept["calibrate"], kept["deconvolve"], **resolve()["detect"]),
}
NEEDS = {
    "simulate": [],
    "calibrate": ["simulate"],
    "core_fit": ["calibrate"],
    "deconvolve": ["calibrate", "core_fit"],
    "detect": ["calibrate", "deconvolve"],
}
IMPORTED_ON_USE = ("photutils.centroids", "photutils.segmentation", "scipy.signal")


def simulate(size: int) -> tuple[Any, ...]:
    camera = replace(VISIBLE, size=size)
    scene, light, _ = next(
        sequence(camera, 1, moving_shots(replace(camera, size=256), 1, [(220, 40), (330, 20)], count=1))
    )
    return expose(light, camera, np.random.default_rng(1)), scene.render().astype("f4"), scene.limb_distance() > 10


def load(folder: Path, stage: str) -> Any:
    return pickle.loads((folder / stage).read_bytes())


def one_stage(folder: Path, stage: str, size: int) -> None:
    """Run in a process of its own, so that its peak memory is its own."""
    resolve()
    for module in IMPORTED_ON_USE:
        importlib.import_module(module)
    kept = {name: load(folder, name) for name in NEEDS[stage]} | {"size": size}
    start = time.perf_counter()
    result = STAGES[stage](kept)
    seconds = time.perf_counter() - start
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]  # getrusage counts the parent's
    print(seconds, int(peak_kb) / 1024)
    (folder / stage).write_bytes(pickle.dumps(result))


def one_size(folder: Path, size: int, patience: float, rounds: int) -> None:
    """Each cost is the median of the rounds, and U that of a reading after every stage."""
    runs, units = defaultdict(list), []
    for stage in ["simulate", *list(STAGES)[1:] * rounds]:
        command = [
            sys.executable,
            "-c",
            f"import pathlib, stages; stages.one_stage(pathlib.Path({str(folder)!r}), {stage!r}, {size})",
        ]
        runs[stage].append(list(map(float, subprocess.check_output(command, cwd=Path(__file__).parent).split())))
        units.append(unit_s((size, size)))
    costs = {stage: np.median(values, 0) for stage, values in runs.items() if stage != "simulate"}
    unit, total, against = (
        float(np.median(units)),
        sum(seconds for stage, (seconds, _) in costs.items() if stage != "calibrate"),
        "not run",
    )
    if patience:
        _, halo, away = load(folder, "simulate")

        def error_of(model: Any) -> float:
            return float(
                np.sqrt(
                    np.mean(((model - halo) ** 2 / (halo / VISIBLE.electrons_per_adu + VISIBLE.read_noise**2))[away])
                )
            )

        goal = error_of(load(folder, "deconvolve").model)
        seconds, error = run_baseline(
            load(folder, "calibrate"), load(folder, "core_fit"), error_of, goal, patience * total
        )
        against = (
            f"{'over ' * (error > goal)}{seconds / total:.0f} times slower (halo error {error:.2f} against {goal:.2f})"
        )
    row(
        size,
        f"{1e3 * unit:.1f}",
        *(f"{seconds / unit:.0f} U, {memory:.0f} MB" for seconds, memory in costs.values()),
        f"{total / unit:.0f} U, {total:.1f} s",
        against,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[256, 384, 512, 1024])
    parser.add_argument(
        "--patience", type=float, default=12, help="stop the baseline at this many times our time; 0 skips it"
    )
    parser.add_argument("--rounds", type=int, default=5, help="times that each stage is run")
    arguments = parser.parse_args()
    row("Side", "U (ms)", *list(STAGES)[1:], "Last three", "Baseline", header=True)
    for side in arguments.sizes:
        with tempfile.TemporaryDirectory() as scratch:
            one_size(Path(scratch), side, arguments.patience, arguments.rounds)
