"""The light beside the body that belongs in the scene: moons, and rings. Left out, it would bend the PSF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.model import Data, Model, Weights
from dehalo._moons.field import Field
from dehalo._moons.survey import survey, worth_modelling
from dehalo._numerics.arrays import Array, centroid, opposite
from dehalo._numerics.body import cover
from dehalo._numerics.peaks import segments
from dehalo._psf.prior import Rings

LIMB_ZONE = 3.0  # FWHM: a ridge that stays this near the limb merely follows it
ARC = 2.5  # FWHM: the diagonal of the box round a ridge. That round the crest of a point is about 2.


def find_sources(
    data: Data, model: Model, weights: Weights, mu: Array, least: float, most: int, room: Array
) -> tuple[Model, Array]:
    """The model with the sources that stand out from the speckles by `least` sigma, and the `room` for rings."""
    weight = data.good / ((weights.noise.variance(model.halo) + data.doubt) * np.float32(weights.correlation))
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
        model.offset,
    )
    found = survey(field, model.sources, least)
    sources = worth_modelling(field, found, least, most, on_trial=True)
    if sources != worth_modelling(field, found, least, most, on_trial=False):
        found = survey(field, sources, least, found)
        sources = worth_modelling(field, found, least, most, on_trial=False)
    return replace(model, sources=sources), _with_rings(room, found.crests, model)


def _with_rings(room: Array, crests: Array, model: Model) -> Array:
    """Add the ridges that lie within a diameter of the limb and do not merely follow it, and what continues a ring.

    A ring shows on both sides of the body. A ridge on one side alone is a defect, or what a speckle has left.
    """
    labels, rings, reach = segments(crests), np.zeros(room.shape, bool), int(model.width)
    beside = ndimage.binary_dilation(room, iterations=reach) if room.any() else room
    for label, part in enumerate(ndimage.find_objects(labels), 1):
        crest = labels[part] == label
        limb = model.limb[part][crest]
        apart = limb.min() < model.diameter and limb.max() > LIMB_ZONE * model.width
        rings[part] |= crest & ((apart and np.hypot(*crest.shape) > ARC * model.width) or beside[part][crest].any())
    if not rings.any():
        return room
    rings, (x, y) = room | ndimage.binary_dilation(rings, iterations=reach), centroid(cover(model.body), model.box)
    return rings if (rings & opposite(rings, model.grid.window.moved(-round(y), -round(x)))).any() else room
