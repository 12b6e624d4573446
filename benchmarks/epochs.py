"""The combination of an epoch: its cost on 100 frames, its depth, and its false alarms with no moon."""

import argparse
import pickle
import tempfile
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path

from common import measured, row

# isort: split
import numpy as np
from sequences import COMBINE, read_stars, reduce_shots

from dehalo._combine import epoch
from dehalo._inventory.orientation import sky_matrix
from dehalo._simulate.campaigns import moving_shots
from dehalo._simulate.optics import INFRARED, VISIBLE

COPIES = 5, 50
CAMERAS = (  # for the false alarms: a large body, a small one and a point
    replace(INFRARED, size=160),
    replace(INFRARED, size=128, body_radius=5.0, peak=1e5),
    replace(INFRARED, size=128, body_radius=0.6, peak=4e5),
)
TURNS_DEG = 0.0, 2.0, 5.0, 10.0  # of the field, from one frame to the next


def cost() -> None:
    """The longer sequences repeat 20 frames' maps at other times, which costs the same to combine."""
    camera = replace(VISIBLE, size=384)
    shots = moving_shots(camera, 1, [(300, 20), (450, 1.5)], count=20, step_minutes=3, turn_deg=0.5)
    with Pool() as pool, tempfile.TemporaryDirectory() as scratch:
        parts = pool.starmap(reduce_shots, [(Path(scratch), camera, 1, shots[first::2], first) for first in range(2)])
        reducing, views = (
            sum(seconds for _, seconds in parts) / len(shots),
            [view for part, _ in parts for view in part],
        )
        code = "import pickle; from dehalo._combine.epoch import *; views = pickle.load(open('views', 'rb'));"
        row("Frames", "Seconds", "Share of the time to reduce", "Peak MB", header=True)
        for copies in COPIES:
            many = [replace(view, mjd=(view.mjd or 0) + i / copies / 480) for view in views for i in range(copies)]
            Path(scratch, "views").write_bytes(pickle.dumps(many))
            seconds, memory = measured("-c", f"{code} combine(views, {COMBINE})", cwd=scratch)
            row(len(many), f"{seconds:.0f}", f"{seconds / reducing / len(many):.2f}", f"{memory:.0f}")


def depth(folder: Path) -> None:
    views, _ = reduce_shots(folder, INFRARED, 2, moving_shots(INFRARED, 2, [], count=16, step_minutes=3))
    row("Frames", "Threshold", "Gain at 5 sigma / root N", "Gain at the threshold / root N", header=True)
    first = None
    for count in (1, 4, 16):
        result = epoch.combine(views[:count], COMBINE)
        curves = np.array(
            [
                np.interp([400, 600, 800], limits.separation, limits.dmag_50)
                for limits in (result.limits_5_sigma, result.limits)
            ]
        )
        first = curves if first is None else first
        row(
            count,
            f"{result.threshold:.1f}",
            *(f"{gain:.2f}" for gain in 10 ** (0.4 * (curves - first).mean(1)) / np.sqrt(count)),
        )


def lowest_false_alarms(seed: int, stars: str | None) -> list[float]:
    """Of one sequence with no moon, taken in turn to have each of `TURNS_DEG`: the speckles keep to the detector."""
    camera, lowest = CAMERAS[seed % len(CAMERAS)], []
    shots = moving_shots(camera, seed, [], count=6, step_minutes=6, turn_deg=0.0)
    with tempfile.TemporaryDirectory() as scratch:
        views, _ = reduce_shots(Path(scratch), camera, seed, shots, stars=read_stars(stars) if stars else None)
        for turn in TURNS_DEG if views else ():
            turned = [
                replace(view, geometry=replace(view.geometry, matrix=np.array(sky_matrix(camera.scale_mas, turn * i))))
                for i, view in enumerate(views)
            ]
            tracks = (one for one in epoch.combine(turned, COMBINE).found if one.identity.kind in ("moon", "marginal"))
            lowest.append(min((one.false_alarm for one in tracks), default=1.0))
    return lowest or [np.nan] * len(TURNS_DEG)


def false_alarms(count: int, stars: list[str], first_seed: int) -> None:
    """If there are `stars`, every second sequence is under one of them."""
    seeds = first_seed + np.arange(count // len(TURNS_DEG))
    skies = [stars[seed // (2 * len(CAMERAS)) % len(stars)] if stars and seed % 2 else None for seed in seeds]
    with Pool() as pool:
        lowest = np.array(pool.starmap(lowest_false_alarms, zip(seeds.tolist(), skies, strict=True), 1))
    levels, real = (0.01, 0.1, 0.25), np.array([sky is not None for sky in skies])
    groups = {"all": seeds >= 0, "real speckles": real, "beside a point": seeds % len(CAMERAS) == len(CAMERAS) - 1}
    row("Epochs", "Count", *(f"With a track below {level} (expected)" for level in levels), header=True)
    for name, chosen in groups.items():
        own = lowest[chosen[:, None] & np.isfinite(lowest)]
        row(name, own.size, *(f"{(own < level).sum()} ({level * own.size:.1f})" for level in levels))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "depth", "false-alarms"])
    parser.add_argument("--epochs", type=int, default=200, help="for the false alarms")
    parser.add_argument("--stars", nargs="*", default=[], metavar="FITS", help="centred cubes of real stars, likewise")
    parser.add_argument("--seed", type=int, default=900, help="likewise")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as kept:
        parts = {
            "cost": cost,
            "depth": lambda: depth(Path(kept)),
            "false-alarms": lambda: false_alarms(arguments.epochs, arguments.stars, arguments.seed),
        }
        parts[arguments.part]()
