"""The scatter of a flux map, measured on the map itself: round each contour and in patches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import smoothed
from dehalo._numerics.robust import FREEDOM, MAD_TO_SIGMA, STANDS_OUT, Zones, clipped_spread, median3

# Lengths are in FWHM of the PSF.
SAMPLES_PER_AREA = 3.0  # independent samples of a filtered map's variance, in a square FWHM
LEAST_AREA = 25.0  # of a zone
LOCAL_WINDOW = 3.5  # the Gaussian sigma over which a local excess of noise is measured
LOCAL_CHANCE = 1.17  # a local spread up to this is chance
ROUGH_CHANCE = 1.5  # a local variance of the pixels up to this is chance


@dataclass(frozen=True)
class Scatter:
    """A map's `spread`, and the degrees of `freedom` of that spread, at each pixel.

    The spread is that of the contour, times the `excess` of the patch.
    """

    spread: Array
    freedom: Array
    excess: Array


def local_excess(sigma: Array, width: float) -> Array:
    """A factor of at least one where a patch is noisier than its zone: smeared columns, an edge, a misfit limb."""
    known = np.isfinite(sigma)
    values = np.where(known, sigma, 0)
    # A moon must not raise its own noise, so the surroundings of each high peak are left out.
    known &= ~ndimage.maximum_filter(values > STANDS_OUT, 2 * int(width) + 1) | (values < -STANDS_OUT)
    square, spread = np.square(values) * known, np.ones(values.shape, np.float32)
    count = smoothed(known.astype(np.float32), LOCAL_WINDOW * width) + 0.02
    for _ in range(3):
        total = smoothed(np.minimum(square, 9 * spread**2), LOCAL_WINDOW * width) + 0.02
        spread = np.maximum(np.sqrt(total / count), 1)
    return np.clip(1 + 2 * (spread - LOCAL_CHANCE), 1, spread * LOCAL_CHANCE)


def rough_patches(whitened: Array, use: Array, width: float) -> Array:
    """A factor of at least one where the pixels scatter more than elsewhere."""
    grain = np.abs(whitened - median3(whitened * use)) * use
    usual = MAD_TO_SIGMA * float(np.median(grain[grain > 0])) if grain.any() else 1.0
    local = smoothed(np.square(np.minimum(grain / np.float32(usual), STANDS_OUT)), 0.7 * width)
    return np.sqrt(np.maximum(local / ROUGH_CHANCE, 1))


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
