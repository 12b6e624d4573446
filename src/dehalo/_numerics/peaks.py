"""Peaks, segments and centroids.

Photutils takes two seconds to import, and most jobs that import this module never call it. So each function imports it.
"""

from __future__ import annotations

import warnings

import numpy as np

from dehalo._numerics.arrays import Array, round_each

MOST_MAXIMA = 2000  # a frame with more is no star field, and thinning them takes the square of their number


def segments(mask: Array) -> Array:
    """The patches of a mask, numbered from one. Pixels that touch at a corner are joined."""
    from photutils.segmentation import detect_sources

    if not mask.any():
        return np.zeros(mask.shape, np.int32)
    return detect_sources(mask.view(np.uint8), 0, 1).data


def local_peaks(image: Array, threshold: float, separation: float) -> list[tuple[int, int]]:
    """(row, column) of the maxima above `threshold`, highest first, at least `separation` apart. NaN is no peak."""
    # The find_peaks of photutils imports matplotlib, which takes as long as a search for moons.
    high = np.where(image > threshold, image, -np.inf)
    rows, columns = np.nonzero((image > threshold) & (high == round_each(np.maximum, high, corners=True)))
    order = np.argsort(-image[rows, columns], kind="stable")[:MOST_MAXIMA]
    rows, columns = rows[order], columns[order]
    alive = np.ones(rows.size, bool)
    for i in range(rows.size):
        if alive[i]:
            alive[i + 1 :] &= np.hypot(rows[i + 1 :] - rows[i], columns[i + 1 :] - columns[i]) >= separation
    return list(zip(rows[alive].tolist(), columns[alive].tolist(), strict=True))


def peak_position(image: Array, row: int, column: int) -> tuple[float, float]:
    """The (x, y) top of the paraboloid through a peak pixel and its neighbours, or the pixel if there is none."""
    from photutils.centroids import centroid_quadratic

    part = image[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    if part.shape == (3, 3) and np.isfinite(part).all() and part.argmax() == 4:
        with warnings.catch_warnings(action="ignore"):
            x, y = centroid_quadratic(part, fit_boxsize=3)
        if np.isfinite(x + y):
            return column + float(x) - 1, row + float(y) - 1
    return float(column), float(row)
