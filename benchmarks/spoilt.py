"""Frames with a simulated body, no moon, and four faults of one kind. The tests use them too."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box
from dehalo._simulate.optics import INFRARED, make_psf
from dehalo._simulate.scene import Scene, add_noise, make_body

Random = np.random.Generator
CAMERA = replace(INFRARED, size=128, body_radius=11.0)
FRAME, CORNERS = Box.of((CAMERA.size,) * 2), np.array(list(product((24, 103), repeat=2)))


def cluster(x: float, y: float, rng: Random) -> Array:
    return (FRAME.radius(x, y) < 1.7) * 10 * 30 ** rng.random() * rng.random(FRAME.shape) ** 2


def cosmic_ray(x: float, y: float, rng: Random) -> Array:
    length, light = rng.integers(3, 14), np.zeros(FRAME.shape)
    track = np.round(complex(x, y) + (np.arange(length) - length / 2) * np.exp(1j * rng.uniform(0, np.pi)))
    light[track.imag.astype(int), track.real.astype(int)] = 10 * 40 ** rng.random() * rng.uniform(0.5, 1, length)
    return light


def bad_column(x: float, y: float, rng: Random) -> Array:
    light = np.zeros(FRAME.shape)
    light[int(y) : int(y) + rng.integers(8, 40), int(x)] = rng.choice([-3, 3]) * 20 ** rng.random()
    return light


def dip(x: float, y: float, rng: Random) -> Array:
    return -3 * 60 ** rng.random() * np.exp(-np.square(FRAME.radius(x, y) / rng.uniform(2, 5)))


def noisy_patch(x: float, y: float, rng: Random) -> Array:
    return (FRAME.radius(x, y) < rng.uniform(6, 22)) * ndimage.gaussian_filter(rng.normal(0, 6, FRAME.shape), 0.7)


FAULTS: dict[str, Callable[[float, float, Random], Array]] = {  # each in units of the read noise
    "A cluster of hot pixels": cluster,
    "A cosmic ray": cosmic_ray,
    "Part of a bad column": bad_column,
    "A star in the subtracted sky": dip,
    "A patch of correlated noise": noisy_patch,
}
RESAMPLINGS: dict[str, Callable[[Array, Random], Array]] = {
    "As taken": lambda image, _: image,
    "Rotated": lambda image, rng: ndimage.rotate(image, rng.uniform(3, 20), order=1, reshape=False, mode="reflect"),
    "Smoothed": lambda image, rng: ndimage.gaussian_filter(image, rng.uniform(0.6, 1.1)),
}


def spoilt_frame(fault: str, resampling: str, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    scene = Scene.of(CAMERA, make_body(CAMERA.body_radius, seed), make_psf(CAMERA, seed, rng))
    faults = sum(FAULTS[fault](x, y, rng) for x, y in CORNERS + rng.uniform(-6, 6, CORNERS.shape))
    return RESAMPLINGS[resampling](add_noise(scene.render(), CAMERA, rng) + CAMERA.read_noise * faults, rng)
