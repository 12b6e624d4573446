"""The scatter of a flux map, measured on the map itself: round each contour and in patches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import correlate, smoothed
from dehalo._numerics.robust import FREEDOM, STANDS_OUT, Zones, clipped_spread

# Lengths are in FWHM of the PSF.
SAMPLES_PER_AREA = 3.0  # independent samples of a filtered map's variance, in a square FWHM
LEAST_AREA = 25.0  # of a zone
LOCAL_WINDOW = 2.0  # the Gaussian sigma over which a local excess of noise is measured
LOCAL_HOLE = 1.4  # holds a source's peak, and the dark ring that the filter gives it among a point's speckles
LOCAL_CHANCE = 4 / 3  # a local spread up to this is chance: pure noise reaches it about once in a frame of 256 px


@dataclass(frozen=True)
class Scatter:
    """A map's `spread`, and the degrees of `freedom` of that spread, at each pixel.

    The spread is that of the contour, times the `excess` of the patch.
    """

    spread: Array
    freedom: Array
    excess: Array


def local_excess(sigma: Array, width: float) -> Array:
    """A factor of at least one where a pixel's surroundings scatter more than its zone does.

    That may be by a noisy patch, a misfit limb, or a dip below the sky, which the filter gives a bright ring. A moon
    must not raise its own noise, so the window is hollow. Values are clipped, or one defect would blind it.
    """
    radius = Box.around(0, 0, int(3 * LOCAL_WINDOW * width)).radius() / np.float32(width)
    window, known = np.exp(-np.square(radius / LOCAL_WINDOW) / 2) * (radius > LOCAL_HOLE), np.isfinite(sigma)
    # Where the data end the window has fewer samples, so their excess is scaled to be as likely by chance.
    count = np.sqrt(np.maximum(correlate(known.astype(np.float32), window), 1) * window.sum())
    square, spread = np.square(np.nan_to_num(sigma)), np.ones(sigma.shape, np.float32)
    for _ in range(2):
        excess = correlate(np.minimum(square, np.square(STANDS_OUT * spread)) - known, window) / count
        spread = np.sqrt(1 + np.maximum(excess, 0))
    return np.clip(1 + 3 * (spread - LOCAL_CHANCE), 1, spread * LOCAL_CHANCE)


def _contours(limb: Array, use: Array, width: float) -> Zones:
    return Zones.of(limb, use, least=int(LEAST_AREA * width**2), width=width)


def bright_speckles(contrast: Array, limb: Array, width: float, diameter: float, use: Array) -> Array:
    """The variance of the speckles at each pixel over its usual value, given the `contrast` that was fitted to them.

    Speckles follow Student's distribution. Where one is far brighter than the rest, as a ghost is, so is what its fit
    leaves: `(nu + P / <P>) / (nu + 1)`. P is the contrast's power over the area of a speckle, which is that of the
    body, and <P> is the median on the contour.
    """
    known, window = use.astype(np.float32), max(diameter / 4, width)  # the rms extent of a disc along one axis
    power = smoothed(np.square(contrast) * known, window) / (smoothed(known, window) + 1e-3)
    if not (zones := _contours(limb, use, width)).members:
        return np.ones_like(power)
    usual = zones.paint([max(np.median(values), 1e-12) for values in zones.samples(power)])
    return np.maximum((FREEDOM + power / usual) / (FREEDOM + 1), 1)


def measure_scatter(sigma: Array, limb: Array, width: float, use: Array) -> Scatter:
    """`sigma` is NaN where nothing was searched. Only the pixels in `use` are counted."""
    use = use & np.isfinite(sigma)
    ones = np.ones(sigma.shape, np.float32)
    if use.sum() < LEAST_AREA * width**2:
        return Scatter(ones, ones, ones)
    zones = _contours(limb, use, width)
    samples = SAMPLES_PER_AREA / width**2 * np.array([pixels.size for pixels in zones.members])
    # Neighbouring zones share their samples.
    near = np.exp(-np.square(np.subtract.outer(*[np.arange(samples.size)] * 2)))
    near /= near.sum(1, keepdims=True)

    spreads = [max(clipped_spread(values), 1e-6) for values in zones.samples(sigma)]
    spread = zones.paint(np.exp(near @ np.log(spreads)))
    excess = local_excess(np.where(use, sigma / spread, np.nan), width)
    return Scatter(spread * excess, zones.paint(1 / (np.square(near) @ (1 / samples))), excess)
