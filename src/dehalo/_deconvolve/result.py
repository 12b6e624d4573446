"""What a deconvolution gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import Grid
from dehalo._numerics.noise import Noise
from dehalo._numerics.points import Source
from dehalo._numerics.robust import cauchy_weight


@dataclass(frozen=True)
class Verdict:
    """`failure` is the cause and the remedy, if the fit is of no use. `misfit` is relative, on and near the body."""

    failure: str
    flags: tuple[str, ...]
    misfit: float

    @property
    def rank(self) -> tuple[bool, int, float]:
        """The lower, the better the evidence for this fit."""
        return bool(self.failure), len(self.flags), self.misfit


@dataclass(frozen=True)
class Deconvolved:
    """The fit in the frame's units. `psf` covers the grid's offsets, and sums to one within a frame of its origin.

    `mu` is the weight of the PSF's prior in each of its rings. `hidden` says that saturation hides the whole body.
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
    hidden: bool
    alternations: int
    converged: bool
    verdict: Verdict

    @property
    def robust(self) -> Array:
        """Equation 9 on the whitened residuals, in which the moons are outliers."""
        return cauchy_weight(np.nan_to_num(self.residual * np.sqrt(self.weight))) * (self.weight > 0)

    @property
    def psf_on_frame(self) -> Array:
        return reframe(self.psf, self.grid.offsets, Box.centred(self.body.shape))
