"""Completeness and false moons of three detectors on the same frames, and a limit curve checked by injection."""

import argparse
from collections import defaultdict
from multiprocessing import Pool
from pathlib import Path
from typing import Any

from common import row

# isort: split
import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import despiked, prepare
from dehalo._config.settings import resolve
from dehalo._core_fit.moffat import fit_core
from dehalo._deconvolve.blind import deconvolve
from dehalo._deconvolve.state import Settings
from dehalo._detect.candidates import detect
from dehalo._detect.inject import inject
from dehalo._formats.cells import limit_rows
from dehalo._formats.fits_pixels import find_image, read_plane
from dehalo._numerics.points import local_peaks
from dehalo._plots.style import MOON, OTHER, limit_curve, new_figure, save
from dehalo._simulate.campaigns import moving_shots, sequence
from dehalo._simulate.optics import INFRARED, VISIBLE
from dehalo._simulate.scene import expose
from dehalo._sources.matched import radial_spread

SNRS, THRESHOLD, SETTINGS = (8, 12, 20, 40), 5.0, Settings(**resolve()["deconvolve"])


def simulated(seed: int) -> tuple[Any, ...]:
    camera = (VISIBLE, INFRARED)[seed % 2]
    radii = camera.scale_mas * (1.4 * camera.body_radius + camera.sampling * np.array([3, 7, 13, 20]))
    snrs = np.random.default_rng(seed).permutation(SNRS).tolist()
    scene, light, truth = next(
        sequence(camera, seed, moving_shots(camera, seed, list(zip(radii, snrs, strict=True)), count=1))
    )
    return expose(light, camera, np.random.default_rng(seed)), scene.limb_distance(), truth, snrs


def one_frame(seed: int) -> dict[str, tuple[dict[int, bool], int]]:
    """For each detector: whether each moon was found, by its S/N, and the count of false ones."""
    image, limb, truth, snrs = simulated(seed)
    frame = prepare(image)
    found = detect(frame, deconvolve(frame, fit_core(frame), SETTINGS), threshold=THRESHOLD)
    width = found.primary.psf_fwhm
    # The median filter is given its best chance: no spikes, smoothed to the core, and scaled by its own spread.
    median = np.where(
        limb > width, ndimage.gaussian_filter(despiked(found.median_subtracted, frame.good), width / 3), np.nan
    )
    maps = {
        "Median filter": median / radial_spread(median, limb, width),
        "Algorithm 1": np.where(limb > width, found.sigma_paper, np.nan),
    }
    peaks = {name: [(x, y) for y, x in local_peaks(sigma, THRESHOLD, 1.5 * width)] for name, sigma in maps.items()}
    outcome = {}
    for name, points in (
        peaks | {"SIGMA, kind moon": [(peak.x, peak.y) for peak in found.candidates if peak.kind == "moon"]}
    ).items():
        near = np.array(
            [[np.hypot(x - moon["x"], y - moon["y"]) < width for moon in truth] for x, y in points], bool
        ).reshape(-1, len(truth))
        outcome[name] = dict(zip(snrs, map(bool, np.array(near.any(0))), strict=True)), int((~near.any(1)).sum())
    return outcome


def injection(image: Any, rounds: int, picture: Path | None) -> None:
    frame = prepare(image)
    fit = deconvolve(frame, fit_core(frame), SETTINGS)
    moons = inject(frame, fit, SETTINGS, threshold=THRESHOLD, rounds=rounds)
    for level in (0.5, 0.95):
        found = [moon.found for moon in moons if moon.completeness == level]
        print(f"At the {level:.0%} limit: {sum(found)} of {len(found)} found ({np.mean(found):.0%})")
    if picture:
        figure = new_figure(6, 3.6)
        axes = figure.add_axes((0.1, 0.13, 0.87, 0.79))
        for outcome, style, colour, label in (
            (True, "o", MOON, "injected, found"),
            (False, "x", OTHER, "injected, missed"),
        ):
            axes.plot(
                *np.reshape([(moon.separation_px, moon.dmag) for moon in moons if moon.found == outcome], (-1, 2)).T,
                style,
                color=colour,
                ms=4,
                label=label,
            )
        limit_curve(axes, limit_rows(detect(frame, fit, threshold=THRESHOLD).limits, None), [])
        save(figure, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument(
        "--inject", metavar="FITS", help="check the limits of this reduced frame instead; `simulated` makes one"
    )
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--picture", type=Path, help="draw the limit curve here")
    arguments = parser.parse_args()
    if path := arguments.inject:
        injection(
            simulated(2)[0] if path == "simulated" else read_plane(path, find_image(path)),
            arguments.rounds,
            arguments.picture,
        )
    else:
        results = defaultdict(list)
        with Pool() as pool:
            for outcomes in pool.map(one_frame, range(500, 500 + arguments.frames), 1):
                for detector, outcome in outcomes.items():
                    results[detector].append(outcome)
        row("Detector", *(f"Found at S/N {snr}" for snr in SNRS), "False per frame", header=True)
        for detector, frames in results.items():
            row(
                detector,
                *(f"{np.mean([hits[snr] for hits, _ in frames]):.0%}" for snr in SNRS),
                f"{np.mean([false for _, false in frames]):.2f}",
            )
