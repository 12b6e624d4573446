"""What a deconvolution gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._core_fit.result import Limb, Nature
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import Grid
from dehalo._numerics.noise import Noise
from dehalo._numerics.points import Source
from dehalo._numerics.robust import cauchy_weight


@dataclass(frozen=True)
class Soundness:
    """`failure` is the cause and the remedy, if the fit is of no use."""

    failure: str
    flags: tuple[str, ...]


@dataclass(frozen=True)
class Deconvolved:
    """The fit in the frame's units. `psf` covers the grid's offsets, and sums to one within a frame of its origin.

    `mu` is the weight of the PSF's prior in each of its rings. `nature`, `offset`, `limb`, `diffraction`, `doubt` and
    `hidden` are as in `Core`.
    """

    body: Array
    psf: Array
    grid: Grid
    model: Array
    background: Array
    moons: Array
    residual: Array
    weight: Array
    sources: tuple[Source, ...]
    noise: Noise
    correlation: float
    mu_obj: float
    mu: Array
    nature: Nature
    offset: tuple[float, float]
    limb: Limb | None
    diameter: float
    diffraction: float
    doubt: float
    hidden: bool
    alternations: int
    converged: bool
    soundness: Soundness

    @property
    def robust(self) -> Array:
        """Equation 9 on the whitened residuals, in which the moons are outliers."""
        return cauchy_weight(np.nan_to_num(self.residual * np.sqrt(self.weight))) * (self.weight > 0)

    @property
    def object(self) -> Array:
        """The body as an image. A point is shared between the four pixels round it, so that its centroid is right."""
        return (
            ndimage.shift(self.body, self.offset[::-1], order=1, mode="grid-constant")
            if any(self.offset)
            else self.body
        )

    @property
    def psf_on_frame(self) -> Array:
        return reframe(self.psf, self.grid.offsets, Box.centred(self.body.shape))
