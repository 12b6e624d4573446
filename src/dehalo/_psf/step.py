"""Step 3 of the paper: the PSF, positive and smooth in its logarithm, under a fixed scene.

It is found by Gauss-Newton steps in `ln p`, each solved by conjugate gradients, with a constant background and the
flux and place of each point source.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from dehalo._numerics.arrays import Array, Box, positive_factor, reframe, taper
from dehalo._numerics.convolve import Grid, frequencies
from dehalo._numerics.points import Source
from dehalo._numerics.robust import weighted_squares
from dehalo._psf.preconditioner import Preconditioner
from dehalo._psf.prior import SmoothPrior

STAMP_PX = 96  # the side of the square within which a source's own terms are fitted
LARGEST_MOVE = 0.7  # px per step: a source's image is linear in its position no further
SETTLED = 0.5  # chi-squared: conjugate gradients may stop at a step that gains less


@dataclass(frozen=True)
class Estimate:
    """What the PSF step varies."""

    psf: Array
    sources: tuple[Source, ...]
    background: float = 0.0


@dataclass(frozen=True)
class PsfProblem:
    """Equation 2 as a function of an estimate, and its linear form round `start`.

    `body` is the transform of the object; `data` and `weight` cover the grid's window. A step is one vector: `d ln p`,
    the background, then (flux, x, y) per source. Unless `sources_inform`, their light does not follow the PSF's change.
    A dominant source that a PSF of this `width` resolves keeps its flux, which the misfit of its halo would decide.
    """

    grid: Grid
    body: Array
    start: Estimate
    data: Array
    weight: Array
    prior: SmoothPrior
    fit_background: bool = True
    sources_inform: bool = True
    width: float = np.inf

    @cached_property
    def scene(self) -> Array:
        return self.grid.with_sources(self.body, self.start.sources) if self.sources_inform else self.body

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.grid, self.scene, self.start.psf, self.weight, self.prior.stiffness)

    @cached_property
    def _bases(self) -> list[tuple[tuple[slice, slice], Array]]:
        """Where each source lies, and how its image there changes with its flux, x and y."""
        if not self.start.sources:
            return []
        stamp, bases = Box.centred((STAMP_PX, STAMP_PX)), []
        core = reframe(self.start.psf, self.grid.offsets, stamp) * taper(stamp.radius(), STAMP_PX / 2)
        spectrum, (ky, kx) = fft.rfft2(core), frequencies(stamp.shape)
        for source in self.start.sources:
            row, column = round(source.y), round(source.x)
            image = spectrum * source.moved(-column, -row).scaled(1 / source.flux).spectrum(ky, kx)
            free = not (source.dominant and source.is_resolved(self.width))
            basis = fft.irfft2(np.stack([image * free, image * -2j * np.pi * kx, image * -2j * np.pi * ky]))
            box = stamp.moved(row, column) & self.grid.window
            bases.append(
                (
                    box.within(self.grid.window),
                    basis[:, *box.within(stamp.moved(row, column))].reshape(3, -1).astype(core.dtype),
                )
            )
        return bases

    def residual(self, estimate: Estimate) -> Array:
        light = self.grid.convolve(self.grid.with_sources(self.body, estimate.sources), estimate.psf)
        return self.data - light - np.float32(estimate.background)

    def cost(self, estimate: Estimate, residual: Array) -> float:
        return weighted_squares(residual, self.weight) + self.prior.cost(estimate.psf)

    def split(self, step: Array) -> tuple[Array, float, Array]:
        size = self.start.psf.size
        return step[:size].reshape(self.start.psf.shape), float(step[size]), step[size + 1 :].reshape(-1, 3)

    def add_sources(self, image: Array, step: Array) -> None:
        """Add what a step changes in the sources' light."""
        for (part, basis), move in zip(self._bases, self.split(step)[2], strict=True):
            image[part] += (move @ basis).reshape(image[part].shape)

    def forward(self, step: Array) -> Array:
        change, background, _ = self.split(step)
        out = self.grid.convolve(self.scene, self.start.psf * change) + background
        self.add_sources(out, step)
        return out

    def adjoint(self, image: Array) -> Array:
        change = self.start.psf * self.grid.correlate(self.scene, image)
        return np.concatenate(
            [change.ravel(), image.sum()[None], *(basis @ image[part].ravel() for part, basis in self._bases)]
        )

    def moved(self, step: Array) -> Estimate:
        change, background, moves = self.split(step)
        sources = []
        for source, (gain, *shift) in zip(self.start.sources, moves.tolist(), strict=True):
            flux = max(source.flux + gain, source.flux / 10)
            dx, dy = np.clip(np.divide(shift, max(flux, source.flux)), -LARGEST_MOVE, LARGEST_MOVE).tolist()
            sources.append(replace(source.moved(dx, dy), flux=flux))
        return Estimate(scaled(self.start.psf, change), tuple(sources), self.start.background + background)

    def descent(self, residual: Array) -> Array:
        """Minus the gradient of the cost."""
        out = self.adjoint(self.weight * residual)
        self.split(out)[0][...] -= self.prior.gradient(self.start.psf)
        return out

    def hessian(self, step: Array) -> Array:
        image = self.forward(step)
        image *= self.weight
        out = self.adjoint(image)
        self.split(out)[0][...] += self.prior.hessian(self.split(step)[0])
        return out

    def solve(self, right: Array, steps: int, enough: float = 0.0) -> Array:
        """Conjugate gradients. Unlike scipy's, they stop once a step lowers the cost by less than `enough`."""
        share = self.fit_background / float(self.weight.sum(dtype=float))
        blocks = [
            np.linalg.pinv(((basis * self.weight[part].ravel()) @ basis.T).astype(float), 1e-6)
            for part, basis in self._bases
        ]

        def precondition(vector: Array) -> Array:
            change, background, moves = self.split(vector)
            rest = [[background * share], *(block @ move for block, move in zip(blocks, moves, strict=True))]
            return np.concatenate([self.preconditioner(change).ravel(), *rest], dtype=vector.dtype)

        step, left = np.zeros_like(right), right.copy()
        direction = precondition(left)
        size = float(left @ direction)
        for done in range(1, steps + 1):
            curved = self.hessian(direction)
            curvature = float(direction @ curved)
            if not (curvature > 0 and size > 0):
                break
            step += size / curvature * direction
            if done == steps or (done > 3 and size**2 / (2 * curvature) < enough):
                break
            left -= size / curvature * curved
            turned = precondition(left)
            size, previous = float(left @ turned), size
            direction *= size / previous
            direction += turned
        return step


def scaled(psf: Array, change: Array) -> Array:
    """`p (1 + change)`, which is exact for the data term, and stays positive."""
    return np.maximum(psf * positive_factor(change), 1e-12 * psf.max())


def psf_step(problem: PsfProblem, steps: int, enough: float = 0.0) -> Estimate:
    """One Gauss-Newton step, shortened until it lowers the cost."""
    residual = problem.residual(problem.start)
    cost, step = problem.cost(problem.start, residual), problem.solve(problem.descent(residual), steps, enough)
    for length in (1.0, 0.5, 0.2, 0.05):
        trial = problem.moved(length * step)
        if problem.cost(trial, problem.residual(trial)) < cost:
            return trial
    return problem.start
