"""One body fitted to the pixels of many frames, each under its own PSF: `d_j = o * p_j`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from dehalo._body.outline import ANGLES
from dehalo._body.views import View
from dehalo._core_fit.airless import Airless
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import outline
from dehalo._numerics.convolve import frequencies

# The priors, each a standard deviation.
FLUX = 0.1  # relative
SHIFT = 0.1  # FWHM, of a frame's photocentre on the body
ALBEDO = 0.1  # of its logarithm, in broad patches
TEXTURE = 0.02  # relative, of each pixel: what the mean of the frames' own bodies has still to gain
KNOWN_PHASE_RAD = 0.02  # the Sun is known far better, but the surface's slopes are not
HELD_LAMBERT = 1e-3  # left free, the limb's darkening takes up the misfit of a concave body, and moves its outline
MOST_STEPS, SURFACE_STEPS = 12, 15
SETTLED_FWHM = 0.003  # the fit ends when a step moves the limb by less


@dataclass(frozen=True)
class Term:
    """A frame's share of the misfit, once its flux, background and position have taken up what they can."""

    view: View
    mean: Array  # of all the frames' own bodies

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.view.weight)

    @cached_property
    def _freedom(self) -> tuple[Array, Array]:
        """The whitened change of the frame for one sigma of each of its own values, and what solves for those."""
        view = self.view
        ky, kx = frequencies(view.body.shape)
        halfway = fft.rfft2((view.body + self.mean) / 2)  # slopes taken there hold to the second order of the shift
        along, down = (fft.irfft2(2j * np.pi * k * halfway, view.body.shape) for k in (kx, ky))
        shifts = -SHIFT * view.width * np.array([along, down])
        changes = view.blurred(np.array([*shifts, FLUX * view.body]))
        changes = np.array([*changes, np.full(view.body.shape, changes[-1].max())]) * self._root
        changes = changes.reshape(len(changes), -1).astype(float)
        solver = linalg.solve(changes @ changes.T + np.eye(len(changes)), changes, assume_a="pos")
        return changes, solver

    def _whitened(self, body: Array) -> Array:
        return ((self.view.data - self.view.blurred(body)) * self._root).ravel()

    def _left(self, whitened: Array) -> Array:
        changes, solver = self._freedom
        return whitened - whitened @ solver.T @ changes

    def misfit(self, body: Array) -> float:
        whitened = self._whitened(body)
        return float(whitened @ self._left(whitened))

    def shift(self, body: Array) -> complex:
        """Where the body's origin lies in this frame, from its photocentre."""
        return complex(*(SHIFT * self.view.width * self._freedom[1][:2] @ self._whitened(body)))

    def normal_equations(self, body: Array, derivatives: Array) -> tuple[Array, Array]:
        design = (self.view.blurred(derivatives) * self._root).reshape(len(derivatives), -1).astype(float)
        changes, solver = self._freedom
        hessian = design @ design.T - (design @ solver.T) @ (changes @ design.T)
        return hessian, design @ self._left(self._whitened(body))

    def _pulled(self, whitened: Array) -> Array:
        return self.view.gathered(self._left(whitened).reshape(self._root.shape) * self._root)

    def descent(self, body: Array) -> Array:
        return self._pulled(self._whitened(body))

    def curvature(self, change: Array) -> Array:
        return self._pulled((self.view.blurred(change) * self._root).ravel())


@dataclass(frozen=True)
class Solid:
    """A fitted limb. `replicas` are its `outline` with each frame left out in turn. `sun` is as the fit found it."""

    outline: Array
    replicas: list[Array]
    sun: complex


def fit_outline(terms: list[Term], start: Array, sun: complex | None) -> Solid:
    """An airless body, by Levenberg and Marquardt's method from the image `start`.

    `sun` points towards the Sun, and its length is the phase angle in radians. If None, the shading must tell it.
    """
    grid, width = Box.of(start.shape), float(np.median([term.view.width for term in terms]))
    family, values = Airless.around(outline(start), width)
    mean, errors = (np.array(part, float) for part in family.prior)
    lighting = slice(family.terms, family.terms + 2)
    errors[errors.size - family.markings :] = ALBEDO
    errors[lighting.stop] = HELD_LAMBERT
    if sun is not None:
        values[lighting] = mean[lighting] = sun.real, sun.imag
        errors[lighting] = KNOWN_PHASE_RAD

    def image(values: Array) -> Array:
        return reframe(family.image(values), family.box, grid)

    def cost(values: Array) -> float:
        body = image(values)
        return sum(term.misfit(body) for term in terms) + float(np.square((values - mean) / errors).sum())

    def limb(values: Array) -> Array:
        return complex(family.x, family.y) - len(start) // 2 * (1 + 1j) + family.limb(values, ANGLES) * turns

    turns, damping, least = np.exp(1j * ANGLES), 1e-3, cost(values)
    for _ in range(MOST_STEPS):
        scaled = family.derivatives(values) * errors[:, None, None].astype(np.float32)
        body, derivatives, before = image(values), np.array([reframe(one, family.box, grid) for one in scaled]), values
        shares = [term.normal_equations(body, derivatives) for term in terms]
        hessian = np.eye(values.size) + sum(share[0] for share in shares)
        descent = (mean - values) / errors + sum(share[1] for share in shares)
        while values is before and damping < 1e2:
            step = linalg.solve(hessian + damping * np.diag(np.diag(hessian)), descent, assume_a="pos")
            trial = values + errors * step / max(np.abs(step).max() / 3, 1)
            if (tried := cost(trial)) < least:
                values, least, damping = trial, tried, damping / 100
            damping *= 10
        if np.abs(limb(values) - limb(before)).mean() < SETTLED_FWHM * width:
            break
    body, best = image(values), linalg.solve(hessian, descent, assume_a="pos")
    shift = np.mean([term.shift(body) for term in terms])
    steps = [linalg.solve(hessian - own, descent - pull, assume_a="pos") for own, pull in shares if len(shares) > 1]
    replicas = [limb(values + errors * (step - best)) + shift for step in steps]
    return Solid(limb(values) + shift, replicas, complex(*values[lighting]))


def fit_surface(terms: list[Term], smooth: Array) -> Array:
    """The image `smooth (1 + TEXTURE u)` that fits the frames best, with a unit Gaussian prior on each pixel of `u`."""
    lit = smooth > 1e-6 * smooth.max()
    sigma = TEXTURE * smooth[lit].astype(float)

    def spread(texture: Array) -> Array:
        image = np.zeros(smooth.shape)
        image[lit] = sigma * texture
        return image

    def curvature(texture: Array) -> Array:
        change = spread(texture)
        return texture + sigma * sum(term.curvature(change)[lit] for term in terms)

    descent = sigma * sum(term.descent(smooth)[lit] for term in terms)
    texture = cg(LinearOperator((sigma.size,) * 2, curvature, dtype=float), descent, maxiter=SURFACE_STEPS)[0]
    image = np.maximum(smooth * lit + spread(texture), 0)
    return image / image.sum()
