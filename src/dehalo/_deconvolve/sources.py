"""The light beside the body that belongs in the scene: moons, and rings. Left out, it would bend the PSF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.model import Data, Model, Weights
from dehalo._moons.field import Field
from dehalo._moons.shapes import LIMB_ZONE, is_ridge
from dehalo._moons.survey import survey, worth_modelling
from dehalo._numerics.arrays import Array, Box, centroid, opposite
from dehalo._numerics.body import cover
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import core_of
from dehalo._numerics.robust import median3
from dehalo._psf.prior import Rings

BRIGHT = 0.1  # of the disc's light: the body is sought wherever the frame is brighter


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
    rings = _with_rings(room, found.crests, model)
    sources = worth_modelling(field, found, least, most, on_trial=True)
    # A bright source that is not subtracted bends the PSF on both sides, and leaves ridges that pass for a ring.
    if (sources and (rings & ~room).any()) or sources != worth_modelling(field, found, least, most, on_trial=False):
        found = survey(field, sources, least, found)
        sources = worth_modelling(field, found, least, most, on_trial=False)
        rings = rings & _with_rings(room, found.crests, model)
    if ((ground := _lit_ground(data, model)) & ~room).any():  # until that is in the object, it bends the PSF too
        rings = room | ground
    return replace(model, sources=sources), rings


def _lit_ground(data: Data, model: Model) -> Array:
    """The bright patches beside the limb that are too broad for moons, such as high ground past the terminator.

    An opening leaves little of a point and most of such a patch. Halfway between the two decides.
    """
    ground, reach = np.zeros(data.good.shape, bool), int(model.width)
    part = (model.box.grown(int(2 * LIMB_ZONE * model.width)) & model.grid.window).slices
    disc = Box.around(0, 0, reach).radius() <= 0.75 * model.width
    excess = median3((model.residual(data) * data.good)[part])
    core = core_of(model.psf, model.grid.offsets, 2 * reach)
    broad, point = (ndimage.grey_opening(image, footprint=disc) for image in (excess, core / core.max()))
    lit = broad > BRIGHT
    seeds = lit & (broad > (1 + point.max()) / 2 * ndimage.maximum_filter(excess, 2 * reach + 1))
    seeds &= (model.limb[part] > model.width) & (model.limb[part] < LIMB_ZONE * model.width)
    ground[part] = ndimage.binary_dilation(ndimage.binary_propagation(seeds, mask=lit), iterations=reach)
    return ground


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
        rings[part] |= crest & ((apart and is_ridge(crest, model.width)) or beside[part][crest].any())
    if not rings.any():
        return room
    rings, (x, y) = room | ndimage.binary_dilation(rings, iterations=reach), centroid(cover(model.body), model.box)
    return rings if (rings & opposite(rings, model.grid.window.moved(-round(y), -round(x)))).any() else room
