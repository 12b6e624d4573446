"""Step 3 of the paper: the PSF, positive and smooth in its logarithm, under a fixed object.

The background and the point sources are fitted with it, by Gauss-Newton steps and conjugate gradients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dehalo._deconvolve.preconditioner import Preconditioner
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import Grid, gradient, gradient_adjoint
from dehalo._numerics.points import Source, Stamp

LARGEST_MOVE = 0.7  # pixels per step: a source's image is linear in its position no further


@dataclass(frozen=True)
class Scene:
    """What the PSF step varies. Each source is drawn out to its entry in `reaches`, in pixels."""

    psf: Array
    background: float
    sources: tuple[Source, ...] = ()
    reaches: tuple[int, ...] = ()

    def stamps(self, plane: Box, offsets: Box) -> list[Stamp]:
        return [
            Stamp(source.x, source.y, Box.around(source.x, source.y, reach) & plane, offsets)
            for source, reach in zip(self.sources, self.reaches, strict=True)
        ]


@dataclass(frozen=True)
class SmoothPrior:
    """Equation 5 about a trend: `sum mu |grad(ln p - trend)|^2`, where `stiffness` is `2 mu` at each offset."""

    stiffness: Array
    trend: Array

    def cost(self, psf: Array) -> float:
        return 0.5 * float((self.stiffness * np.square(gradient(np.log(psf) - self.trend))).sum(dtype=float))

    def hessian(self, change: Array) -> Array:
        slopes = gradient(change)
        slopes *= self.stiffness
        return gradient_adjoint(slopes)

    def gradient(self, psf: Array) -> Array:
        """With respect to `ln p`."""
        return self.hessian(np.log(psf) - self.trend)


@dataclass(frozen=True)
class PsfProblem:
    """`data` and `weight` cover `plane`. The body's light is modelled in the grid's window, which the plane holds."""

    grid: Grid
    plane: Box
    body: Array
    data: Array
    weight: Array
    prior: SmoothPrior
    fit_background: bool

    @cached_property
    def transfer(self) -> Array:
        return self.grid.spectrum(self.body)

    def image(self, psf: Array, sources: tuple[Source, ...], stamps: list[Stamp]) -> Array:
        out = self.grid.convolve(self.transfer, psf)
        if self.plane != self.grid.window:
            halo, out = out, np.zeros(self.plane.shape, out.dtype)
            out[self.grid.window.within(self.plane)] = halo
        for source, stamp in zip(sources, stamps, strict=True):
            out[stamp.box.within(self.plane)] += source.flux * stamp.image(psf)
        return out

    def residual(self, scene: Scene) -> Array:
        stamps = scene.stamps(self.plane, self.grid.offsets)
        return self.data - self.image(scene.psf, scene.sources, stamps) - scene.background

    def cost(self, scene: Scene, residual: Array) -> float:
        """Equations 2 and 3, without the object's penalty: `1/2 sum w r^2 + mu R(p)`."""
        return 0.5 * float((self.weight * np.square(residual)).sum(dtype=float)) + self.prior.cost(scene.psf)


class Linearised:
    """The problem near one scene. A step is one vector: `d ln p`, the background, then (flux, x, y) per source."""

    def __init__(self, problem: PsfProblem, scene: Scene) -> None:
        self.problem, self.scene = problem, scene
        self._stamps = scene.stamps(problem.plane, problem.grid.offsets)
        self._parts = [stamp.box.within(problem.plane) for stamp in self._stamps]
        self._bases = [stamp.basis(scene.psf).reshape(3, -1) for stamp in self._stamps]
        self._blocks = [
            np.linalg.pinv(((basis * problem.weight[part].ravel()) @ basis.T).astype(float))
            for basis, part in zip(self._bases, self._parts, strict=True)
        ]
        self._background_block = problem.fit_background / float(problem.weight.sum(dtype=float))
        self.preconditioner = Preconditioner(
            problem.grid,
            problem.body,
            scene.psf,
            problem.weight[problem.grid.window.within(problem.plane)],
            problem.prior.stiffness,
            2 * sum(source.flux**2 for source in scene.sources),
        )

    def split(self, step: Array) -> tuple[Array, float, Array]:
        size = self.scene.psf.size
        return step[:size].reshape(self.scene.psf.shape), float(step[size]), step[size + 1 :].reshape(-1, 3)

    def forward(self, step: Array) -> Array:
        change, background, moves = self.split(step)
        out = self.problem.image(self.scene.psf * change, self.scene.sources, self._stamps) + background
        for basis, part, move in zip(self._bases, self._parts, moves, strict=True):
            out[part] += (move @ basis).reshape(out[part].shape)
        return out

    def adjoint(self, image: Array) -> Array:
        problem = self.problem
        change = problem.grid.correlate(problem.transfer, image[problem.grid.window.within(problem.plane)])
        for source, stamp, part in zip(self.scene.sources, self._stamps, self._parts, strict=True):
            stamp.add_adjoint(source.flux * image[part], change)
        change *= self.scene.psf
        moves = [basis @ image[part].ravel() for basis, part in zip(self._bases, self._parts, strict=True)]
        return np.concatenate([change.ravel(), image.sum()[None], *moves])

    def descent(self, residual: Array) -> Array:
        """Minus the gradient of the cost."""
        out = self.adjoint(self.problem.weight * residual)
        self.split(out)[0][...] -= self.problem.prior.gradient(self.scene.psf)
        return out

    def _hessian(self, step: Array) -> Array:
        image = self.forward(step)
        image *= self.problem.weight
        out = self.adjoint(image)
        self.split(out)[0][...] += self.problem.prior.hessian(self.split(step)[0])
        return out

    def _precondition(self, vector: Array) -> Array:
        change, background, moves = self.split(vector)
        rest = [
            [background * self._background_block],
            *(block @ move for block, move in zip(self._blocks, moves, strict=True)),
        ]
        return np.concatenate([self.preconditioner(change).ravel(), *rest], dtype=vector.dtype)

    def solve(self, right: Array, steps: int, enough: float = 0.0) -> Array:
        """Conjugate gradients. Unlike scipy's, they stop once a step lowers the cost by less than `enough`."""
        step, left = np.zeros_like(right), right.copy()
        direction = self._precondition(left)
        size = float(left @ direction)
        for done in range(1, steps + 1):
            curved = self._hessian(direction)
            curvature = float(direction @ curved)
            if not curvature > 0:
                break
            step += size / curvature * direction
            if done == steps or (done > 3 and size**2 / (2 * curvature) < enough):
                break
            left -= size / curvature * curved
            turned = self._precondition(left)
            size, previous = float(left @ turned), size
            direction *= size / previous
            direction += turned
        return step

    def moved(self, step: Array) -> Scene:
        change, background, moves = self.split(step)
        sources = []
        for source, (gain, *shift) in zip(self.scene.sources, moves.tolist(), strict=True):
            flux = max(source.flux + gain, 0.1 * source.flux)
            dx, dy = np.clip(np.divide(shift, max(flux, source.flux)), -LARGEST_MOVE, LARGEST_MOVE).tolist()
            sources.append(Source(source.x + dx, source.y + dy, flux))
        return replace(
            self.scene,
            psf=scaled(self.scene.psf, change),
            background=self.scene.background + background,
            sources=tuple(sources),
        )


def scaled(psf: Array, change: Array) -> Array:
    """`p (1 + change)`, which is exact for the data term, bent below one half so that it stays positive."""
    factor = 1 + change
    low = change < -0.5
    factor[low] = 0.25 / -change[low]
    return np.maximum(psf * factor, 1e-12 * psf.max())


def psf_step(problem: PsfProblem, scene: Scene, steps: int, enough: float = 0.0) -> tuple[Scene, Linearised]:
    """One Gauss-Newton step, shortened until it lowers the cost."""
    residual = problem.residual(scene)
    cost, local = problem.cost(scene, residual), Linearised(problem, scene)
    step = local.solve(local.descent(residual), steps, enough)
    for length in (1.0, 0.5, 0.2, 0.05):
        trial = local.moved(length * step)
        if problem.cost(trial, problem.residual(trial)) < cost:
            return trial, local
    return scene, local
