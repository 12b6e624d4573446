"""The object and PSF steps in turn, in a window round the body, until the PSF's core stops changing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._deconvolve.object_step import Duals, edge_prior, object_step
from dehalo._deconvolve.weights import weigh
from dehalo._moons.field import stray_variance
from dehalo._numerics.arrays import Array, Box, extended
from dehalo._numerics.convolve import Grid
from dehalo._numerics.points import core_of
from dehalo._psf.prior import CORE_RADIUS, SmoothPrior
from dehalo._psf.step import psf_step

MARGIN = int(CORE_RADIUS)  # px of data round the body's box
OBJECT_STEPS, PSF_STEPS = 12, 8
SUPPORT_LEVEL = 0.2  # of the plateau: fainter light beyond the limb is halo, and belongs to the PSF
CALM = 3  # alternations in a row within the tolerance


def lit_parts(model: Model, outline: Array) -> Array:
    """The pixels of a free object that are the body. An island outside the `outline` is a moon, a speckle or noise."""
    lit = model.body > SUPPORT_LEVEL
    return ndimage.binary_propagation(lit & outline, np.ones((3, 3)), lit)


@dataclass(frozen=True)
class Expected:
    """The `body` that costs nothing, and the `room` where the object may have light. Both cover the model's box."""

    body: Array
    room: Array


@dataclass(frozen=True)
class Window:
    """A model and its data cut to the `box` round the body.

    The light that the cut leaves out, the sources' too, is held in its sky, and their speckles are noise.
    """

    box: Box
    data: Data
    model: Model

    @staticmethod
    def of(data: Data, model: Model) -> Window:
        box = model.box.grown(MARGIN) & model.grid.window
        body, old = model.box.moved(-box.y0, -box.x0), model.grid.offsets
        grid = Grid.of(Box.of(box.shape), body)
        psf = extended(model.psf, old, grid.offsets)
        cut, part = Model(grid, body, model.body, psf, (), np.zeros(box.shape, np.float32)), box.slices
        doubt = data.doubt + stray_variance(model.grid, model.psf, model.width, model.sources)
        doubt = np.broadcast_to(doubt, data.good.shape)[part]
        return Window(
            box,
            Data(data.signal[part], data.good[part], data.saturated[part], data.points[part], doubt),
            replace(cut, sky=model.sky[part] + model.light[part] - cut.light),
        )

    def pasted(self, cut: Model, model: Model) -> Model:
        """`model` with the body and the PSF's core of `cut`."""
        psf, shared = model.psf.copy(), cut.grid.offsets & model.grid.offsets
        # The corners of the cut were barely seen, so the old wings take over towards them.
        trust = np.clip(3 - 3 * shared.radius() / (min(shared.shape) / 2), 0, 1)
        part = psf[shared.within(model.grid.offsets)]
        part *= (cut.psf[shared.within(cut.grid.offsets)] / part) ** trust
        return replace(model, body=cut.body, psf=psf)


def _change(new: Array, old: Array, offsets: Box, width: float) -> float:
    new, old = (core_of(psf, offsets, int(2 * width)) for psf in (new, old))
    return float(np.linalg.norm(new / new.sum() - old / old.sum()) / np.linalg.norm(new / new.sum()))


def _object(
    data: Data, model: Model, weights: Weights, settings: Settings, expected: Expected, duals: Duals | None, steps: int
) -> tuple[Model, Duals]:
    alone, prior = (
        model.halo + model.residual(data),
        edge_prior(model, weights, expected.body, settings),
    )
    body, duals = object_step(
        model.grid, model.body, model.psf, alone, weights.weight, expected.room, prior, steps, duals
    )
    return (replace(model, body=body) if body.any() else model), duals


def fit_object(
    data: Data, model: Model, weights: Weights, settings: Settings, expected: Expected, steps: int = 2 * OBJECT_STEPS
) -> Model:
    """The object step alone."""
    window = Window.of(data, model)
    weights = weigh(window.data, window.model, weights.noise, weights.correlation)
    return replace(model, body=_object(window.data, window.model, weights, settings, expected, None, steps)[0].body)


def alternate(
    data: Data, whole: Model, weights: Weights, settings: Settings, expected: Expected, stiffness: Array
) -> tuple[Model, int, bool]:
    """Steps 2 and 3 of the paper in turn. Returns the model, the count of alternations, and whether they converged.

    The PSF pays for its departures from the one that it starts as, by its prior's `stiffness`. A change of its core
    that is over the tolerance and larger than the last is not taken: the two have begun to pass blur to and fro.
    """
    window = Window.of(data, whole)
    data, model, offsets = window.data, window.model, window.model.grid.offsets
    prior = SmoothPrior(extended(stiffness, whole.grid.offsets, offsets), np.log(model.psf))
    weights, duals, changes = weigh(data, model, weights.noise, weights.correlation), None, list[float]()
    while len(changes) < settings.max_alternations:
        model, duals = _object(data, model, weights, settings, expected, duals, OBJECT_STEPS)
        psf = psf_step(model.psf_problem(data, weights, prior, fit_background=False), PSF_STEPS).psf
        changes.append(_change(psf, model.psf, offsets, model.width))
        if changes[-1] > max(min(changes), settings.tolerance):
            break
        model = replace(model, psf=psf)
        if len(changes) >= CALM and max(changes[-CALM:]) <= settings.tolerance:
            return window.pasted(model, whole), len(changes), True
    return window.pasted(model, whole), len(changes), False
