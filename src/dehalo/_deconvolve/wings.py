"""The PSF step on the whole frame, with a smoothness that sets itself in rings of the PSF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from dehalo._core_fit.result import Core
from dehalo._core_fit.telescope import HALO_WIDTHS, moffat
from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.noise import Noise
from dehalo._numerics.robust import median3
from dehalo._psf.prior import CORE_RADIUS, Rings, SmoothPrior, most_probable_mu
from dehalo._psf.step import SETTLED, psf_step

WING_STEPS = 9
FIRST_MU, FIRST_RADIUS = 7.0, 25.0  # to start from, within this radius in px. The halo is smoother further out.


def first_mu(rings: Rings, settings: Settings) -> Array:
    rising = FIRST_MU * np.maximum(rings.middles / FIRST_RADIUS, 1) ** 1.5
    return np.full(rising.shape, settings.mu_psf) if settings.mu_psf else rising


def fit_halos(data: Data, model: Model, noise: Noise, core: Core, scale: float) -> Model:
    """The flux of each round halo, and the sky's level and slope, from the far field that the core's fit did not see.

    `scale` is the model's PSF over the core's.
    """
    grid, step = model.grid, 1 + int(np.sqrt(data.signal.size) / 100)
    radius, scene = grid.offsets.radius(), grid.with_sources(model.transform, model.sources)
    use = data.good & (model.limb > 2 * model.width) & (np.indices(data.good.shape) % step == 0).all(0)
    if use.sum() < 10 * len(HALO_WIDTHS):
        return model
    halos = [grid.convolve(scene, moffat(radius, core.diffraction * width))[use] for width in HALO_WIDTHS]
    signal, (rows, columns) = median3(data.signal)[use], np.indices(use.shape, np.float32) / max(use.shape) - 0.5
    plane = np.array([np.ones_like(rows), rows, columns])
    # Each ring counts alike, by its relative error, or the far field's many pixels would decide.
    trust = 1 / np.hypot(np.sqrt(noise.variance(signal)), 0.1 * model.light[use]) / (model.limb[use] + model.diameter)
    design = np.transpose([*halos, *plane[:, use], *-plane[:, use]]) * trust[:, None]
    fluxes, above, below = np.split(optimize.nnls(design, signal * trust)[0], [len(halos), -len(plane)])
    shares = core.shares[0], *np.maximum(np.divide(fluxes, scale), np.divide(core.shares[1:], 100)).tolist()
    psf = replace(core, shares=shares).psf_on(grid.offsets) * np.float32(scale)
    return replace(model, psf=psf, sky=model.sky + np.tensordot((above - below).astype(np.float32), plane, 1))


def core_shape(psf: Array, rings: Rings, offsets: Box) -> Array:
    """The logarithm of a PSF's core over its radial trend, fading out towards the wings."""
    relief = np.log(psf) - rings.trend(psf, np.ones(psf.shape, bool))
    return relief * np.clip(3 - 3 * offsets.radius() / np.float32(CORE_RADIUS), 0, 1)


def fit_wings(
    data: Data, model: Model, weights: Weights, settings: Settings, rings: Rings, mu: Array, core: Array, held: Array
) -> tuple[Model, Array]:
    """One step of the PSF and the background. Returns the model, and a better `mu` for each ring.

    `core` is the shape that costs nothing within the core, as a logarithm, and `held` a stiffness that keeps it.
    """
    grid = model.grid
    seen = grid.correlate(model.transform, data.good.astype(np.float32)) > 1e-2 * model.body.sum()
    trend = rings.trend(model.psf, seen) + core
    prior = SmoothPrior(rings.paint(2 * mu) + held, trend)
    problem = model.psf_problem(data, weights, prior, fit_background=True)
    model = model.with_estimate(psf_step(problem, WING_STEPS, SETTLED))
    if not settings.mu_psf:
        freedom = problem.preconditioner.freedom() * seen
        mu = most_probable_mu(rings, mu, np.log(model.psf) - rings.trend(model.psf, seen) - core, freedom)
    return model, mu
