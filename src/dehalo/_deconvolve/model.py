"""What the steps pass to each other. Everything is in plateaus: the level of the blurred body is about one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import diameter, limb_distance
from dehalo._numerics.convolve import Grid
from dehalo._numerics.noise import Noise
from dehalo._numerics.points import Source, fwhm
from dehalo._psf.prior import SmoothPrior
from dehalo._psf.step import Estimate, PsfProblem


@dataclass(frozen=True)
class Settings:
    """The `deconvolve` section of the config. A `mu` of None is set from the data."""

    mu_obj: float | None
    mu_psf: float | None
    epsilon: float
    max_alternations: int
    tolerance: float
    source_threshold: float
    max_sources: int


@dataclass(frozen=True)
class Data:
    """`signal` is the frame less its first background. Where `saturated`, it is only a lower bound.

    `points` is the `point_light` that may be moons or speckles, and `doubt` a variance to add to the noise.
    """

    signal: Array
    good: Array
    saturated: Array
    points: Array
    doubt: Array | float = 0.0


@dataclass(frozen=True)
class Weights:
    """`weight` is the inverse variance times the robust weight, over the `correlation`: pixels that share a draw."""

    noise: Noise
    correlation: float
    weight: Array
    outliers: Array


@dataclass(frozen=True)
class Model:
    """`(body + sources) * psf + sky`. `body` covers `box`, `psf` the grid's offsets and `sky` its window.

    The body's plateau is about one, so the PSF carries the frame's level and does not sum to one. A point is one pixel,
    moved by `offset` (x, y).
    """

    grid: Grid
    box: Box
    body: Array
    psf: Array
    sources: tuple[Source, ...]
    sky: Array
    offset: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def transform(self) -> Array:
        return self.grid.placed(self.body, self.box, self.offset)

    @cached_property
    def halo(self) -> Array:
        """Equation 6: `d_mod = o * p`."""
        return self.grid.convolve(self.transform, self.psf)

    @cached_property
    def light(self) -> Array:
        """`(o + sum f delta) * p`: the frame without its background and its noise."""
        return (
            self.grid.convolve(self.grid.with_sources(self.transform, self.sources), self.psf)
            if self.sources
            else self.halo
        )

    @cached_property
    def width(self) -> float:
        return fwhm(self.psf, self.grid.offsets)

    @cached_property
    def diameter(self) -> float:
        return diameter(self.body)

    @cached_property
    def limb(self) -> Array:
        return limb_distance(reframe(self.body, self.box, self.grid.window))

    def residual(self, data: Data) -> Array:
        """A saturated pixel has none once the model is above it."""
        residual = data.signal - self.sky - self.light
        return np.where(data.saturated, np.maximum(residual, 0), residual)

    def psf_problem(self, data: Data, weights: Weights, prior: SmoothPrior, *, fit_background: bool) -> PsfProblem:
        start, target = Estimate(self.psf, self.sources), self.light + self.residual(data)
        terms = self.grid, self.transform, start, target, weights.weight, prior
        return PsfProblem(*terms, fit_background, width=self.width)

    def with_estimate(self, estimate: Estimate) -> Model:
        return replace(self, psf=estimate.psf, sources=estimate.sources, sky=self.sky + np.float32(estimate.background))
