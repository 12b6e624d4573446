"""How well a source's position and brightness are known."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dehalo._numerics.arrays import Array

# The photocentre's error in FWHM per axis, however bright the moon. Light that the PSF's core may or may not hold moves
# it, so it grows with the core's doubt. That does not hold for a point, which has the same core as its moons,
# nor where the frame hides the body's limb, or a soft terminator takes its place.
SHIFT_PER_DOUBT = 0.3
CENTRE_ERRORS = {"unresolved": 0.02, "saturated": 0.07, "lopsided": 0.1, "core_hidden": 0.3}
SMALL = frozenset({"unresolved", "barely_resolved"})  # the flags of a primary whose speckles look like moons
LEAST_DOUBT = 0.04  # of a moon's flux: the scatter of the fitted PSF's peak about the true one, under real speckles
BLUR_ERROR = 0.08, 0.3  # of the PSF's variance: under a large body, and under a point
DISC_ERROR = 0.1  # of the flux and the size of a resolved moon: how far real shapes fall from the oval that is fitted
LIMB_LIGHT = 0.3  # mag at one FWHM from the limb, where a moon takes up some of the light of the body


def position_covariance(response: Array) -> Array:
    """The covariance in (x, y) of a peak of unit S/N: the inverse curvature of the filter's response."""
    centre = response.shape[0] // 2
    top = np.log(np.maximum(response[centre - 1 : centre + 2, centre - 1 : centre + 2], 1e-3), dtype=float)
    mixed = (top[0, 0] + top[2, 2] - top[0, 2] - top[2, 0]) / 4
    curvatures, axes = np.linalg.eigh(-np.array([[np.diff(top[1], 2)[0], mixed], [mixed, np.diff(top[:, 1], 2)[0]]]))
    return axes / np.maximum(curvatures, centre**-2.0) @ axes.T  # no peak is wider than its stamp


def photocentre_variance(width: float, flags: Iterable[str], doubt: float) -> float:
    """Per axis, in the square of the unit of `width`, the PSF's FWHM. `doubt` is as `core_doubt` gives it."""
    listed = [CENTRE_ERRORS[flag] for flag in flags if flag in CENTRE_ERRORS]
    return (width * max(listed, default=SHIFT_PER_DOUBT * doubt)) ** 2


def blur_error(width: float, diameter: float) -> float:
    """The relative error of the variance of a PSF of this FWHM, as a body of this diameter measures it."""
    return float(np.interp(width / max(diameter, width), (0.2, 1), BLUR_ERROR))


def core_doubt(fitted: float) -> float:
    """The relative error that a frame's PSF leaves in a moon's flux, given what its fit says of it."""
    return float(np.hypot(fitted, LEAST_DOUBT))


def dmag_error(snr: float, doubt: float, limb: float = np.inf) -> float:
    """`sqrt(1.086^2 (1 / snr^2 + doubt^2) + (0.3 / limb^2)^2)`, in magnitudes.

    `doubt` is as `core_doubt` gives it, and `limb` the distance from the body in FWHM.
    """
    relative = np.hypot(1 / snr, doubt)
    return float(np.hypot(2.5 / np.log(10) * relative, LIMB_LIGHT / max(limb, 1.0) ** 2))
