"""How well a source's position and brightness are known."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dehalo._numerics.arrays import Array

# What the blind fit leaves uncertain however bright the moon, measured on simulations: the photocentre in FWHM per
# axis, and dmag. A flag raises both. Saturation hides the body's flux, and a small body hides the PSF's core.
FLOORS = {
    "": (0.018, 0.06),
    "barely_resolved": (0.025, 0.14),
    "unresolved": (0.04, 0.2),
    "saturated": (0.07, 0.22),
    "core_hidden": (0.3, 0.7),
}
LIMB_LIGHT = 0.3  # mag at one FWHM from the limb, where a moon takes up some of the light of the body


def position_covariance(response: Array) -> Array:
    """The covariance in (x, y) of a peak of unit S/N: the inverse curvature of the filter's response."""
    centre = response.shape[0] // 2
    top = np.log(np.maximum(response[centre - 1 : centre + 2, centre - 1 : centre + 2], 1e-3), dtype=float)
    mixed = (top[0, 0] + top[2, 2] - top[0, 2] - top[2, 0]) / 4
    return -np.linalg.inv([[np.diff(top[1], 2)[0], mixed], [mixed, np.diff(top[:, 1], 2)[0]]])


def photocentre_variance(width: float, flags: Iterable[str]) -> float:
    """Per axis, in the square of the unit of `width`, the PSF's FWHM."""
    return (width * max(FLOORS.get(flag, FLOORS[""])[0] for flag in ("", *flags))) ** 2


def dmag_error(snr: float, flags: Iterable[str], limb: float = np.inf) -> float:
    """`limb` is the distance from the body, in FWHM."""
    floor = max(FLOORS.get(flag, FLOORS[""])[1] for flag in ("", *flags))
    return float(np.linalg.norm([2.5 / np.log(10) / snr, floor, LIMB_LIGHT / max(limb, 1.0) ** 2]))
