"""The PSF step on the whole frame, with a smoothness that sets itself in rings of the PSF."""

from __future__ import annotations

import numpy as np

from dehalo._deconvolve.alternation import MU_PSF_CORE, REFERENCE_RADIUS, mu_psf_core
from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._numerics.arrays import Array
from dehalo._psf.optics import Optics
from dehalo._psf.prior import CORE_RADIUS, Rings, SmoothPrior, most_probable_mu
from dehalo._psf.step import SETTLED, psf_step

WING_STEPS = 11


def first_mu(rings: Rings, model: Model, settings: Settings) -> Array:
    """The halo is smoother the further out."""
    rising = np.maximum(MU_PSF_CORE * (rings.middles / REFERENCE_RADIUS) ** 1.5, mu_psf_core(model, settings))
    return np.full(rising.shape, settings.mu_psf) if settings.mu_psf else rising


def fit_wings(
    data: Data, model: Model, weights: Weights, settings: Settings, rings: Rings, mu: Array, optics: Optics
) -> tuple[Model, Array]:
    """One step of the PSF and the background. Returns the model, and a better `mu` for each ring."""
    grid = model.grid
    seen = grid.correlate(model.transform, data.good.astype(np.float32)) > 1e-2 * model.body.sum()
    prior = optics.anchored(SmoothPrior(grid.offsets, rings.paint(2 * mu), rings.trend(model.psf, seen)))
    problem = model.psf_problem(data, weights, prior, fit_background=True)
    model = model.with_estimate(psf_step(problem, WING_STEPS, SETTLED))
    if not settings.mu_psf:
        freedom = problem.preconditioner.freedom() * seen
        mu = most_probable_mu(rings, mu, np.log(model.psf) - rings.trend(model.psf, seen), freedom)
        mu = np.where(rings.middles < CORE_RADIUS, mu_psf_core(model, settings), mu)
    return model, mu
