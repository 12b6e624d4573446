"""How well a source's position and brightness are known."""

from __future__ import annotations

import numpy as np

from dehalo._numerics.arrays import Array

# What the blind fit leaves uncertain however bright the moon, measured on simulations.
PHOTOCENTRE_ERROR = 0.018  # FWHM per axis
DMAG_ERROR = 0.06
UNRESOLVED_FACTOR = 3.0  # on both, for a primary that barely constrains the PSF


def position_covariance(response: Array) -> Array:
    """The covariance in (x, y) of a peak of unit S/N: the inverse curvature of the filter's response."""
    centre = response.shape[0] // 2
    top = np.log(np.maximum(response[centre - 1 : centre + 2, centre - 1 : centre + 2], 1e-3), dtype=float)
    mixed = (top[0, 0] + top[2, 2] - top[0, 2] - top[2, 0]) / 4
    return -np.linalg.inv([[np.diff(top[1], 2)[0], mixed], [mixed, np.diff(top[:, 1], 2)[0]]])


def photocentre_variance(width: float, *, barely_resolved: bool) -> float:
    """Per axis, in the square of the unit of `width`, the PSF's FWHM."""
    return (PHOTOCENTRE_ERROR * width * (UNRESOLVED_FACTOR if barely_resolved else 1)) ** 2


def dmag_error(snr: float, *, barely_resolved: bool) -> float:
    return float(np.hypot(2.5 / np.log(10) / snr, DMAG_ERROR * (UNRESOLVED_FACTOR if barely_resolved else 1)))
