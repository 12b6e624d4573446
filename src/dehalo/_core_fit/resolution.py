"""How sharp the frame is, from the frequency at which its power spectrum meets the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.points import NARROWEST

RINGS = 32
MARGIN = 20  # px over which the window falls, round the body
FAINT, STRONG = 3.0, 300.0  # times the noise's power
CORE_RANGE = 1.0, 1.4  # in lambda/D: the FWHM to start from


@dataclass(frozen=True)
class Resolution:
    """The FWHM in px that the PSF's core probably has, and the least that it can have."""

    width: float
    least: float


def _radial_power(image: Array) -> Array:
    ring = np.rint(2 * RINGS * np.hypot(*frequencies(image.shape))).astype(int).ravel()
    power = np.bincount(ring, np.abs(fft.rfft2(image.astype(float))).ravel() ** 2) / np.maximum(np.bincount(ring), 1)
    return np.maximum(power[1 : RINGS + 1], 1e-30)


def _crossing(ratio: Array, level: float) -> float:
    """The frequency, in cycles per pixel, at which `ratio` first falls to `level`."""
    falling = np.minimum.accumulate(np.log(ratio))
    return float(np.interp(-np.log(level), -falling, np.arange(1, ratio.size + 1))) / (2 * RINGS)


def measure_resolution(signal: Array, sigma: Array, mask: Array, diffraction_px: float | None) -> Resolution:
    """`signal` has no spikes, `sigma` is its noise and `mask` the body. `diffraction_px` is lambda/D, if known.

    A telescope passes nothing beyond D/lambda. A bright, sharp source shows power nearly up to there, and then loses
    it at once. The spectrum of a faint or soft one meets the noise early and gently, so the cut-off is extrapolated.
    """
    box = Box.holding(mask).grown(MARGIN + 4)
    box = box.grown(max(2 * RINGS - min(box.shape) + 1, 0) // 2)
    inside = reframe(np.ones(signal.shape, np.float32), Box.of(signal.shape), box)
    rim = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    window = np.sin(np.pi / 2 * np.minimum(rim / MARGIN, 1)) ** 2
    # Interpolation colours the noise, so its spectrum is taken from the faintest part of the frame.
    grain = np.clip((signal - ndimage.uniform_filter(signal, 15)) / sigma, -4, 4) * (sigma <= np.median(sigma))
    colour = _radial_power(grain[:512, :512])[:RINGS]
    power = _radial_power(reframe(signal, Box.of(signal.shape), box) * window)
    ratio = power / colour
    ratio /= ndimage.uniform_filter1d(ratio, 5).min()
    faint, strong = _crossing(ratio, FAINT), _crossing(ratio, STRONG)
    width, least = max(1 / faint, NARROWEST), max(1.1 / (2 * faint - strong), NARROWEST)
    if diffraction_px and width > 0.8 * diffraction_px:  # otherwise the frame's own detail contradicts the header
        low, high = (max(share * diffraction_px, NARROWEST) for share in CORE_RANGE)
        return Resolution(float(np.clip(width, low, high)), low)
    return Resolution(width, min(least, width))
