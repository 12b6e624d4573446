"""Pixels too sharp to have come through the telescope."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dehalo._numerics.arrays import Array, round_each
from dehalo._numerics.points import SHAPE_ERROR
from dehalo._numerics.robust import MAD_TO_SIGMA, median3

OUTLIER_SIGMA = 4.5
STRONG_SIGMA = 15.0
SHARPNESS_MARGIN = 2.0  # a moon may be this much sharper than the fitted PSF, which is least sure of its peak
LEAST_SPILL = 0.03


def sharpness(core: Array) -> float:
    """How far the PSF's peak stands above the median of its 3 x 3 neighbourhood, relative to that median."""
    return float(core.max() / median3(core).flat[core.argmax()] - 1)


def point_light(signal: Array, diffraction: float) -> Array:
    """The light in peaks that are about as narrow as a PSF, and no single pixels. `diffraction` is lambda/D in px.

    The median and the opening leave about half of such a peak's height, so that is doubled.
    """
    smooth = median3(signal)
    return 2 * (smooth - ndimage.grey_opening(smooth, 2 * int(diffraction) + 1))


def sharp_outliers(whitened: Array, core: Array, *, moons: Array | float = 0.0) -> Array:
    """Hot and dead pixels, clusters and cosmic rays, with the neighbours that an earlier interpolation spilt them into.

    A moon is spared however bright, as the allowance grows with its own light. `moons` is the light of points that
    the model may hold already, as sources or as speckles, in the same units. What it leaves of one is the sharp top
    alone, so that is spared too.
    """
    smooth, margin = median3(whitened), SHARPNESS_MARGIN * max(sharpness(core), 0.25)
    detail = whitened - smooth
    grain = np.maximum(MAD_TO_SIGMA * ndimage.uniform_filter(median3(np.abs(detail)), 7), 1)
    outliers = np.abs(detail) > OUTLIER_SIGMA * grain + SHAPE_ERROR * moons + margin * np.abs(smooth)
    return with_spill(outliers, detail, measure_spill(outliers, whitened))


def measure_spill(outliers: Array, whitened: Array) -> float:
    """The share of a strong outlier that an earlier interpolation left in each of its four neighbours."""
    size = np.pad(np.abs(whitened) * outliers, 1)
    rows, columns = np.nonzero(size[1:-1, 1:-1] > STRONG_SIGMA)
    top = size[rows + 1, columns + 1] == sliding_window_view(size, (3, 3))[rows, columns].max((1, 2))
    rows, columns = rows[top], columns[top]
    if rows.size < 3:
        return 0.0
    padded = np.pad(whitened, 1)
    sides = np.stack([padded[rows + 1 + dy, columns + 1 + dx] for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0))])
    return float(np.clip(np.median(sides / whitened[rows, columns]), 0, 0.5))


def with_spill(outliers: Array, whitened: Array, spill: float) -> Array:
    """Add the neighbours that took more than one sigma from an outlier: by the frame's `spill`, or by its own."""
    size = np.abs(whitened) * outliers
    rim = round_each(np.minimum, whitened)
    share = np.maximum(spill, (size > STRONG_SIGMA) * rim / np.maximum(size, 1)).clip(0, 0.5)
    share *= share >= LEAST_SPILL
    spilt, far = share * size > 1, share**2 * size > 1
    return outliers | round_each(np.maximum, spilt) | round_each(np.maximum, far, corners=True)
