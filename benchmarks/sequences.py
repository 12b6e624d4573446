"""Simulated sequences, under simulated PSFs or real stars, reduced as far as an epoch's combination needs them."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from reduction import CONFIG, reduce

from dehalo._campaign.epochs import read_view
from dehalo._combine.search import Settings
from dehalo._combine.views import View
from dehalo._errors import DataError
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.detection import write_detection
from dehalo._formats.provenance import Provenance
from dehalo._inventory.orientation import sky_matrix
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.points import fwhm
from dehalo._simulate.campaigns import Shot, sequence
from dehalo._simulate.optics import INFRARED, Camera
from dehalo._simulate.scene import Scene, expose

COMBINE = Settings(**CONFIG["combine"])
UNUSED = (
    "target",
    "instrument",
    "filter",
    "exposure_s",
    "up_pa_deg",
    "unverified",
    "corner",
    "pointing",
    "unit",
    "wavelength_um",
    "pupil_pa_deg",
    "diameter_m",
)


def read_stars(path: str) -> Array:
    """A cube of images of a real star, each with no background and centred on the pixel at half its sides."""
    cube = fits.getdata(path).astype(float)
    return cube / cube.sum((1, 2), keepdims=True)


def camera_for(stars: Array, diameter_fwhm: float, peak: float) -> Camera:
    """With the sampling of these stars, and room for a body of this size."""
    width = fwhm(stars.mean(0), Box.centred(stars.shape[1:]))
    size = 128 if diameter_fwhm < 5 else 160
    return replace(INFRARED, size=size, sampling=width, body_radius=diameter_fwhm * width / 2, peak=peak)


def scenes(camera: Camera, seed: int, shots: list[Shot], stars: Array | None) -> Iterator[tuple[Scene, Array]]:
    """Each shot's scene and its noiseless image, under simulated PSFs or under a stretch of the `stars`."""
    first = 0 if stars is None else np.random.default_rng(seed).integers(len(stars) - len(shots) + 1)
    for index, (scene, light, truth) in enumerate(sequence(camera, seed, shots)):
        if stars is None:
            yield scene, light
        else:
            real = replace(scene, psf=stars[first + index])
            yield real, real.render([(moon["x"], moon["y"], moon["dmag"]) for moon in truth])


def reduce_shots(
    folder: Path, camera: Camera, seed: int, shots: list[Shot], noise_seed: int = 0, stars: Array | None = None
) -> tuple[list[View], float]:
    """The frames' views, and the seconds that the numerical work took."""
    rng, views, seconds = np.random.default_rng([seed, noise_seed]), [], 0.0
    for shot, (_, light) in zip(shots, scenes(camera, seed, shots, stars), strict=True):
        image, start = expose(light, camera, rng), time.perf_counter()
        try:
            frame, _, found = reduce(image)
        except DataError as error:  # the epoch goes on without it, as in a run
            print(f"A frame of the sequence with seed {seed} failed: {error}", file=sys.stderr)
            continue
        seconds += time.perf_counter() - start
        facts = dict.fromkeys(UNUSED) | {
            "mjd": shot.mjd,
            "scale_mas": camera.scale_mas,
            "matrix": sky_matrix(camera.scale_mas, shot.up_pa_deg),
            "steps": [],
            "warnings": [],
        }
        (own := folder / str(shot.mjd)).mkdir()
        write_detection(own, found, Calibrated(frame, facts), Provenance("", {}, {}))
        views.append(read_view(own / "detection.fits", own.name))
    return views, seconds
