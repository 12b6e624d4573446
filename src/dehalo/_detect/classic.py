"""The two maps for comparison: the paper's Algorithm 1, and the median filter that it improves on."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dehalo._calibrate.quality import fill_holes
from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import correlate

PAPER_REJECTION = 0.1
MEDIAN_WINDOW = 4.0  # FWHM
MEDIAN_SAMPLES = 7  # per side of the window


def paper_weight(weight: Array, robust: Array, vicinity: Array) -> Array:
    """Lines 3 to 5 of Algorithm 1: no weight for outliers that are isolated, or in the body's `vicinity`.

    An outlier is isolated if dilating and then eroding the map of valid pixels by one pixel fills it in.
    """
    valid = robust >= PAPER_REJECTION
    closed = ndimage.binary_erosion(ndimage.binary_dilation(valid), border_value=1)
    return weight * (valid | ~(closed | vicinity))


def paper_significance(residual: Array, weight: Array, psf: Array) -> Array:
    """Equation 11: `sigma = (p (*) [w (d - d_mod)]) / sqrt(p^2 (*) w)`, where (*) is the correlation."""
    psf, weight = psf / psf.sum(dtype=float), weight.astype(float)
    numerator = correlate(np.where(weight > 0, residual, 0) * weight, psf.astype(float))
    variance = correlate(weight, np.square(psf, dtype=float))
    return (numerator / np.sqrt(np.maximum(variance, 1e-14 * variance.max()))).astype(np.float32)


def median_subtracted(image: Array, good: Array, width: float) -> Array:
    """The image minus its running median. The window is sampled on a lattice, so a wide one costs no more."""
    step = max(round(MEDIAN_WINDOW * width / MEDIAN_SAMPLES), 1)
    half, (height, length) = step * (MEDIAN_SAMPLES // 2), image.shape
    padded, median = np.pad(fill_holes(image, good), half, mode="reflect"), np.empty_like(image)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * half + 1,) * 2)[..., ::step, ::step]
    for row in range(0, height, 16):
        median[row : row + 16] = np.sort(windows[row : row + 16].reshape(-1, length, MEDIAN_SAMPLES**2))[
            ..., MEDIAN_SAMPLES**2 // 2
        ]
    return np.where(good, image - median, np.nan)
