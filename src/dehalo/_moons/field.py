"""A frame as the search for moons sees it, and its speckles as a Gaussian field.

The frame is `body * (p (1 + s)) + moons + noise`, where `p` is the PSF without its speckles and `s` has the PSF's
prior. So a speckle is an image of the body, and its variance follows the halo. The best linear estimate of a moon's
flux is then equation 11, applied to what the most probable `s` leaves of the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import diameter, limb_distance
from dehalo._numerics.convolve import Grid
from dehalo._numerics.points import Source, fwhm
from dehalo._psf.prior import SmoothPrior, without_speckles
from dehalo._psf.step import SETTLED, Estimate, PsfProblem

PAIRING = 0.25
STIFFER = 1.0
STRAY_CONTRAST = 0.6  # of a point's speckles over its halo, as white noise of the same power
CORE_ERROR = 0.007
BODY_ERROR = 0.02
MOST_STEPS = 25


@dataclass(frozen=True)
class Field:
    """`data` has no background. `weight` is its inverse variance, zero on bad pixels; `outliers` are suspect too.

    `body` covers `box`. `psf` and its prior's `stiffness` cover the grid's offsets. Everything is in units of order
    one.
    """

    data: Array
    weight: Array
    outliers: Array
    body: Array
    box: Box
    grid: Grid
    psf: Array
    stiffness: Array

    @cached_property
    def width(self) -> float:
        return fwhm(self.psf, self.grid.offsets)

    @cached_property
    def limb(self) -> Array:
        return limb_distance(reframe(self.body, self.box, self.grid.window))

    @cached_property
    def smooth_psf(self) -> Array:
        return without_speckles(self.psf, self.grid.offsets, self.width)

    @cached_property
    def diameter(self) -> float:
        return diameter(self.body)

    @cached_property
    def model_variance(self) -> Array:
        """The body is not known exactly, and so a little of each speckle is no image of it. That counts as noise."""
        halo = self.grid.convolve(self.grid.placed(self.body, self.box), self.smooth_psf)
        return np.square(np.float32(BODY_ERROR * min(self.width / self.diameter, 1) ** 2) * halo)

    @cached_property
    def prior(self) -> SmoothPrior:
        return SmoothPrior(self.grid.offsets, self.stiffness * np.float32(STIFFER), pairing=PAIRING)


@dataclass(frozen=True)
class Cleaned:
    """The data less the halo, the `sources` and the most probable `speckles`; and the `weight` that it was fitted with."""

    residual: Array
    weight: Array
    sources: tuple[Source, ...]
    speckles: Array


def stray_variance(grid: Grid, psf: Array, width: float, sources: tuple[Source, ...]) -> Array | float:
    """Point sources have speckles of their own, and no core is known to better than a percent. Both count as noise."""
    if not sources:
        return 0.0
    doubt = np.clip(grid.offsets.radius() / np.float32(width) - 1.5, CORE_ERROR / STRAY_CONTRAST, 1) * np.float32(
        STRAY_CONTRAST
    )
    return np.square(grid.convolve(grid.with_sources(np.zeros(1, np.complex64), sources), psf * doubt))


def _problem(field: Field, weight: Array, sources: tuple[Source, ...]) -> PsfProblem:
    start = Estimate(field.smooth_psf, sources)
    return PsfProblem(
        field.grid,
        field.grid.placed(field.body, field.box),
        start,
        field.data,
        weight,
        field.prior,
        sources_inform=False,
    )


def left_of(field: Field, weight: Array, image: Array) -> Array:
    """What the speckles' fit leaves of an image."""
    problem = _problem(field, weight, ())
    return image - problem.forward(problem.solve(problem.adjoint(weight * image), MOST_STEPS, SETTLED))


def remove_speckles(
    field: Field, outliers: Array, sources: tuple[Source, ...], speckles: Array | None = None
) -> Cleaned:
    """Fit the speckles and the sources' fluxes and places together, starting from these `speckles`."""
    weight = field.weight * ~outliers
    weight /= 1 + weight * (field.model_variance + stray_variance(field.grid, field.smooth_psf, field.width, sources))
    problem = _problem(field, weight, sources)
    rest = problem.residual(problem.start)
    right = problem.adjoint(weight * rest)
    step = np.zeros_like(right)
    if speckles is not None:
        step[: speckles.size] = speckles
        right -= problem.hessian(step)
    step += problem.solve(right, MOST_STEPS, SETTLED)
    sources = problem.moved(step).sources
    step[field.psf.size + 1 :] = 0
    residual = problem.residual(Estimate(field.smooth_psf, sources)) - problem.forward(step)
    return Cleaned(residual, weight, sources, step[: field.psf.size + 1])
