"""Peaks, segments and centroids, through photutils. Only the jobs that look for sources pay for its import."""

from __future__ import annotations

import warnings

import numpy as np
from photutils.centroids import centroid_quadratic
from photutils.detection import find_peaks
from photutils.segmentation import detect_sources
from photutils.utils import NoDetectionsWarning

from dehalo._numerics.arrays import Array, Box

MOST_PEAKS = 2000  # a frame with more is no star field, and thinning them takes the square of their number


def segments(mask: Array) -> Array:
    """The patches of a mask, numbered from one. Pixels that touch at a corner are joined."""
    if not mask.any():
        return np.zeros(mask.shape, np.int32)
    return detect_sources(mask.view(np.uint8), 0, 1).data


def local_peaks(image: Array, threshold: float, separation: float) -> list[tuple[int, int]]:
    """(row, column) of the maxima above `threshold`, highest first, at least `separation` apart. NaN is no peak."""
    high = image > threshold
    if not high.any():
        return []
    box = Box.holding(high).grown(1) & Box.of(image.shape)
    floor = np.float32(threshold - abs(threshold) - 1)
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        table = find_peaks(np.where(high[box.slices], image[box.slices], floor), threshold, n_peaks=MOST_PEAKS)
    if table is None:
        return []
    order = np.argsort(-np.asarray(table["peak_value"]), kind="stable")
    rows, columns = np.asarray(table["y_peak"])[order] + box.y0, np.asarray(table["x_peak"])[order] + box.x0
    alive = np.ones(rows.size, bool)
    for i in range(rows.size):
        if alive[i]:
            alive[i + 1 :] &= np.hypot(rows[i + 1 :] - rows[i], columns[i + 1 :] - columns[i]) >= separation
    return list(zip(rows[alive].tolist(), columns[alive].tolist(), strict=True))


def peak_position(image: Array, row: int, column: int) -> tuple[float, float]:
    """The (x, y) top of the paraboloid through a peak pixel and its neighbours, or the pixel if there is none."""
    part = image[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    if part.shape == (3, 3) and np.isfinite(part).all() and part.argmax() == 4:
        with warnings.catch_warnings(action="ignore"):
            x, y = centroid_quadratic(part, fit_boxsize=3)
        if np.isfinite(x + y):
            return column + float(x) - 1, row + float(y) - 1
    return float(column), float(row)
