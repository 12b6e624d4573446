"""Cameras, and the PSF that each gives through a partly corrected atmosphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from dehalo._numerics.arrays import Array

SNAPSHOTS = 10  # frozen wavefronts per exposure: they leave the speckle that a finite exposure does not average out


@dataclass(frozen=True)
class Camera:
    """`sampling` is pixels per lambda/D, `control_radius` is in lambda/D, and the wavefront errors are rms radians."""

    size: int
    scale_mas: float
    sampling: float
    control_radius: float
    residual_rad: float
    static_rad: float
    segmented: bool
    body_radius: float
    peak: float
    electrons_per_adu: float
    read_noise: float


VISIBLE = Camera(320, 3.6, 4.8, 20.0, 1.1, 0.35, False, 24.0, 1.5e4, 10.5, 2.0)
INFRARED = Camera(224, 9.971, 3.5, 9.0, 0.85, 0.55, True, 14.0, 1.2e4, 4.0, 10.0)


def _pupil(camera: Camera, side: int) -> Array:
    y, x = (np.indices((side, side)) - side // 2) * (camera.sampling / side)
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    arms = 6 if camera.segmented else 4
    rim = 0.46 / np.cos(angle % (np.pi / 3) - np.pi / 6) if camera.segmented else 0.5
    from_arm = radius * np.abs(np.sin((angle + 0.4 + np.pi / arms) % (2 * np.pi / arms) - np.pi / arms))
    shadow = 1 - 0.35 * np.exp(-((from_arm * side / camera.sampling) ** 2))  # the arms are thinner than a sample
    return ((radius < rim) & (radius > 0.09)) * shadow


def _wavefront(rng: np.random.Generator, power: Array, pupil: Array, rms: float) -> Array:
    phase = fft.ifft2(np.sqrt(power) * np.exp(2j * np.pi * rng.random(power.shape))).real
    return (phase - phase[pupil > 0].mean()) * rms / phase[pupil > 0].std()


def make_psf(camera: Camera, telescope_seed: int, rng: np.random.Generator) -> Array:
    """An exposure's PSF on a grid 1.5 times the frame, with unit sum and its origin at `shape // 2`.

    The static speckles follow `telescope_seed`; the seeing, the wind and the residual speckles are drawn from `rng`.
    """
    side = fft.next_fast_len(int(1.5 * camera.size))
    pupil, axis = _pupil(camera, side), fft.fftfreq(side) * side / camera.sampling
    frequency, direction = np.hypot(axis[:, None], axis), np.arctan2(axis[:, None], axis)
    static = _wavefront(
        np.random.default_rng(telescope_seed), (frequency > 1.5) / (2 + frequency) ** 2.2, pupil, camera.static_rad
    )
    # Kolmogorov turbulence beyond the control radius; inside it, what the loop's lag leaves along the wind.
    corrected = 1 / (1 + (frequency / camera.control_radius) ** 16)
    lag = (1 + 0.6 * np.cos(2 * (direction - telescope_seed - rng.normal(0, 0.2)))) * (
        (1.5 + frequency) / camera.control_radius
    ) ** -1.9
    power = (1 - corrected) * (np.maximum(frequency, 1) / camera.control_radius) ** (
        -11 / 3
    ) + 0.35 * corrected * lag * (frequency > 0.7)
    residual = camera.residual_rad * rng.uniform(0.93, 1.07)

    def image(phase: Array) -> Array:
        return np.abs(fft.fft2((pupil * np.exp(1j * phase)).astype(np.complex64))) ** 2

    frozen = sum(image(static + _wavefront(rng, power, pupil, 0.25 * residual)) for _ in range(SNAPSHOTS))
    structure = residual**2 * (1 - fft.ifft2(power).real / power.mean())
    pixel = np.outer(*[np.sinc(fft.fftfreq(side))] * 2)
    psf = np.maximum(fft.fftshift(fft.ifft2(fft.fft2(frozen) * np.exp(-structure) * pixel).real), 0)
    return psf / psf.sum()
