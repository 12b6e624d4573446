"""What the first fit gives: the nature of the primary, its image and limb, and the core of the PSF."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from dehalo._core_fit.telescope import wings
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.points import Source


class Nature(StrEnum):
    """The models of the primary."""

    POINT = "point"  # the frame is its own PSF
    AIRLESS = "airless"  # a sunlit surface within one sharp limb
    FEATURED = "featured"  # the same, with bright or soft features that only a free image can hold


@dataclass(frozen=True)
class Limb:
    """The `radii` of an outline in px, at even angles from +x towards +y round the pixel position (x, y).

    It includes the night side. `errors` are those of the radii, and `size_error` is that of their mean, relative.
    """

    x: float
    y: float
    radii: Array
    errors: Array
    size_error: float


@dataclass(frozen=True)
class Core:
    """`body` is on the frame's grid; it, `threshold` and the `stars`, which may be moons, are in the frame's units.

    A point is one pixel, and lies at `offset` (x, y) from its centre.  `psf` is centred on `shape // 2`, and
    `shares` are its light in the core and in each halo. `diffraction` is lambda/D in px. `doubt` is the relative
    error that the core leaves in a moon's flux. A `hidden` body lies wholly within saturated pixels.
    """

    nature: Nature
    body: Array
    offset: tuple[float, float]
    limb: Limb | None
    threshold: float
    psf: Array
    shares: tuple[float, ...]
    diffraction: float
    doubt: float
    stars: tuple[Source, ...]
    hidden: bool

    def psf_on(self, offsets: Box) -> Array:
        """The fitted core, in the mean halo where the fit did not reach."""
        radius = offsets.radius()
        mean = wings(radius, self.diffraction, np.array(self.shares))
        fitted = np.maximum(reframe(self.psf, Box.centred(self.psf.shape), offsets), mean / 10)
        return mean + taper(radius, min(self.psf.shape) / 2) * (fitted - mean)
