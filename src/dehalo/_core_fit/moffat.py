"""A PSF made of round Moffat functions: a core of the frame's resolution, and wider ones for the halo."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array, Box

CORE_BETA = 3.0  # the closest to an Airy pattern's core and first ring
HALO_BETA = 11 / 6  # Kolmogorov turbulence leaves wings that fall as r^(-11/3)
HALO_WIDTHS = (3.0, 7.0, 16.0, 40.0)  # in core widths


def moffat(radius: Array, fwhm: float, beta: float) -> Array:
    """`(1 + (2^(1/beta) - 1) (2 r / fwhm)^2)^-beta`, scaled to a unit integral over the plane."""
    sharpness = np.float32(4 * (2 ** (1 / beta) - 1) / fwhm**2)
    return np.float32(sharpness * (beta - 1) / np.pi) * (1 + sharpness * np.square(radius)) ** np.float32(-beta)


def components(width: float, offsets: Box) -> list[Array]:
    radius = offsets.radius()
    return [moffat(radius, width, CORE_BETA), *(moffat(radius, width * times, HALO_BETA) for times in HALO_WIDTHS)]


@dataclass(frozen=True)
class Mixture:
    """`width` is the core's FWHM in px. `shares` sum to one: the core's share of the light, then the halos'."""

    width: float
    shares: tuple[float, ...]

    @property
    def halo_width(self) -> float:
        return self.width * float(np.average(HALO_WIDTHS, weights=self.shares[1:]))

    def image(self, offsets: Box) -> Array:
        return np.tensordot(np.array(self.shares, np.float32), components(self.width, offsets), 1)
