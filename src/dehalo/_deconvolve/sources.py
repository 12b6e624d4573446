"""The point sources that belong in the model. Left out, a moon would end up in the halo, and bend the PSF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dehalo._deconvolve.alternation import MARGIN, Window
from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._deconvolve.weights import weigh
from dehalo._deconvolve.wings import first_mu
from dehalo._moons.field import Field
from dehalo._moons.survey import survey, worth_modelling
from dehalo._numerics.arrays import Array
from dehalo._numerics.points import FWHM_PER_SIGMA
from dehalo._psf.prior import Rings

NEIGHBOUR_SIGMA = 6.0  # before the PSF is fitted, a weaker peak may be its error
SURE_THROUGHPUT = 0.3
MOON_WIDTH_ERROR = 0.03  # relative, however bright the moon


def find_sources(data: Data, model: Model, weights: Weights, mu: Array, least: float, most: int) -> Model:
    """The model with the sources that stand out from the speckles by `least` sigma, and no others."""
    weight = data.good / (weights.noise.variance(model.halo) * np.float32(weights.correlation))
    stiffness = Rings.of(model.grid.offsets).paint(2 * mu)
    field = Field(
        data.signal - model.sky,
        weight,
        weights.outliers,
        model.body,
        model.box,
        model.grid,
        model.psf,
        stiffness,
        weights.noise.eta * weights.correlation,
    )
    found = survey(field, model.sources, least)
    sources = worth_modelling(field, found, least, most, on_trial=True)
    # The flux of a source that the speckles leave little of is only as good as a fit of both together.
    unsure = (
        found.matched.throughput[field.grid.window.nearest(source.x, source.y)] < SURE_THROUGHPUT for source in sources
    )
    if any(unsure) or sources != worth_modelling(field, found, least, most, on_trial=False):
        sources = worth_modelling(field, survey(field, sources, least, found), least, most, on_trial=False)
    return replace(model, sources=sources)


def find_neighbours(data: Data, model: Model, weights: Weights, settings: Settings) -> Model:
    """The bright sources beside the body, which would spoil the first alternations."""
    window = Window.of(data, model, 3 * MARGIN)
    weights = weigh(window.data, window.model, weights.noise, weights.correlation)
    mu = first_mu(Rings.of(window.model.grid.offsets), model, settings)
    found = find_sources(window.data, window.model, weights, mu, NEIGHBOUR_SIGMA, settings.max_sources).sources
    return replace(model, sources=(*(source.moved(window.box.x0, window.box.y0) for source in found), *model.sources))


def width_of_moons(model: Model, weights: Weights) -> float:
    """The least FWHM that the brightest source allows the PSF. It shows the core itself, where a soft limb may not."""
    source = max(model.sources, key=lambda source: source.flux, default=None)
    if source is None:
        return 0.0
    variance = weights.noise.variance(model.halo[model.grid.window.nearest(source.x, source.y)]) * weights.correlation
    snr = source.flux * float(model.psf.max()) * model.width / float(np.sqrt(variance))
    return float(np.sqrt(max(model.width**2 + FWHM_PER_SIGMA**2 * source.blur, 0))) * (1 - MOON_WIDTH_ERROR - 2 / snr)
