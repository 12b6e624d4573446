"""Pixels too sharp to have come through the telescope."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.points import fwhm, local_peaks, peak_position
from dehalo._numerics.robust import median3

OUTLIER_SIGMA = 4.5
STRONG_SIGMA = 15.0
SHARPNESS_MARGIN = 2.0  # a moon may be this much sharper than the fitted PSF, which is least sure of its peak
LEAST_SPILL = 0.03
BLOT_SIGMA = 8.0  # in a fainter peak, noise hides whether the flanks are there
SKIRT_SIGMA = 1.5
LEAST_FLANK = 0.3  # of what the PSF has beside its peak
MOST_BLOTS = 300


def sharpness(core: Array) -> float:
    """How far the PSF's peak stands above the median of its 3 x 3 neighbourhood, relative to that median."""
    return float(core.max() / median3(core).flat[core.argmax()] - 1)


def _top(image: Array, x: float, y: float) -> float:
    """The second highest pixel round (x, y), so that one hot pixel on a moon does not count."""
    return float(np.sort(image[(Box.around(x, y, 1) & Box.of(image.shape)).slices], axis=None)[-2])


def _flank(image: Array, smooth: Array, x: float, y: float, reach: float) -> float:
    """The light on both sides of a peak, `reach` px and twice that away in its narrowest direction, over its height."""
    steps = reach * np.array([[1, -1], [2, -2]])[..., None] * np.exp(1j * np.pi * np.arange(12) / 12)
    around = ndimage.map_coordinates(smooth, [y + steps.imag, x + steps.real], order=1, mode="nearest")
    sides, top = around.mean(1), _top(image, x, y)
    level = float(np.median(sides[1]))
    if top - level <= 2 * max(float(np.percentile(around[1], 70)) - level, 0):  # a slope, not a peak
        return np.inf
    return float(np.abs(sides - level).max(0).min()) / (top - level)


def too_thin(image: Array, smooth: Array, points: Sequence[tuple[float, float]], core: Array) -> list[bool]:
    """Which peaks end more abruptly than the PSF's `core` allows. `smooth` is the 3 x 3 median of `image`."""
    if not points:
        return []
    reach, (row, column) = max(0.55 * fwhm(core, Box.centred(core.shape)), 2.0), np.array(core.shape) // 2
    least = LEAST_FLANK * _flank(core, median3(core), column, row, reach)
    return [_flank(image, smooth, x, y, reach) < least for x, y in points]


def _blots(whitened: Array, smooth: Array, core: Array, bright: Array | float, spill: float) -> Array:
    """Thick or blurred cosmic rays, whole. What a median leaves of one looks like a moon."""
    peaks = local_peaks(np.where(smooth > 0.25 * bright, smooth, 0), SKIRT_SIGMA, 2.0)[:MOST_BLOTS]
    # The second highest pixel may only hold what an interpolation spilt from a hot one, with a moon beneath.
    spilt = 2 * spill * ndimage.maximum_filter(whitened, 3) if spill >= LEAST_SPILL else np.zeros_like(whitened)
    peaks = [(row, column) for row, column in peaks if _top(whitened, column, row) > BLOT_SIGMA + spilt[row, column]]
    blots, points = np.zeros(whitened.shape, bool), [peak_position(smooth, *peak) for peak in peaks]
    for peak, thin in zip(peaks, too_thin(whitened, smooth, points, core), strict=True):
        blots[peak] = thin
    if not blots.any():
        return blots
    return ndimage.binary_dilation(blots, np.ones((3, 3)), 4, mask=whitened > SKIRT_SIGMA + 0.15 * bright)


def sharp_outliers(whitened: Array, core: Array, *, bright: Array | float = 0.0) -> Array:
    """Hot and dead pixels, clusters and cosmic rays, with the neighbours that an earlier interpolation spilt them into.

    A moon is spared however bright, as the allowance grows with its own light. `bright` is the light of the sources
    that were already subtracted, in the same units: their misfit is spared too.
    """
    outliers, margin = np.zeros(whitened.shape, bool), SHARPNESS_MARGIN * max(sharpness(core), 0.25)
    first = median3(whitened)
    for _ in range(2):  # a cluster of five or more shields its middle until its rim is masked
        smooth = median3(np.where(outliers, median3(first), whitened)) if outliers.any() else first
        outliers |= np.abs(whitened - smooth) > OUTLIER_SIGMA + margin * np.abs(smooth) + 0.15 * bright
    spill = measure_spill(outliers, whitened)
    return with_spill(outliers, whitened, spill) | _blots(whitened, first, core, bright, spill)


def measure_spill(outliers: Array, whitened: Array) -> float:
    """The share of a strong outlier that an earlier interpolation left in each of its four neighbours."""
    size = np.abs(whitened) * outliers
    rows, columns = np.nonzero((size > STRONG_SIGMA) & (size == ndimage.maximum_filter(size, 3)))
    if rows.size < 3:
        return 0.0
    padded = np.pad(whitened, 1)
    sides = np.stack([padded[rows + 1 + dy, columns + 1 + dx] for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0))])
    return float(np.clip(np.median(sides / whitened[rows, columns]), 0, 0.5))


def with_spill(outliers: Array, whitened: Array, spill: float) -> Array:
    """Add the neighbours that took more than one sigma from an outlier."""
    if spill < LEAST_SPILL:
        return outliers
    size = np.abs(whitened) * outliers
    outliers = outliers | ndimage.binary_closing(spill * size > 1, np.ones((3, 3)))  # gaps in a smeared track
    return (
        outliers
        | ndimage.binary_dilation(spill * size > 1)
        | ndimage.binary_dilation(spill**2 * size > 1, np.ones((3, 3)))
    )
