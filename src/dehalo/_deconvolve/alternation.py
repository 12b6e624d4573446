"""Alternate the object and PSF steps in a window round the body, where the two are told apart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._deconvolve.object_step import Duals, edge_prior, object_step
from dehalo._deconvolve.weights import MODEL_ERROR, weigh
from dehalo._moons.outliers import PSF_ERROR
from dehalo._numerics.arrays import Array, Box, extended
from dehalo._numerics.body import plateau
from dehalo._numerics.convolve import Grid
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import FWHM_PER_SIGMA, Source, core_of
from dehalo._psf.optics import Optics, centred, no_narrower
from dehalo._psf.prior import CORE_RADIUS, SmoothPrior
from dehalo._psf.step import psf_step, scaled

MARGIN = int(CORE_RADIUS)  # px of data round the body's box
MU_PSF_CORE = 7.0
REFERENCE_RADIUS = 25.0  # px
SUPPORT_LEVEL = 0.2  # of the plateau: fainter light outside the body is halo, and belongs to the PSF
MOMENTUM = 0.8
OVERSHOOT = 1.5  # times the least change so far: the momentum is dropped
RUNAWAY = 2.0  # times the least change so far: the alternation stops, and goes back there
OBJECT_STEPS, PSF_STEPS = 10, 8
STRANGER = 2.0  # times the usual chi-squared beside the body
CALM = 3  # alternations in a row within the tolerance


def mu_psf_core(model: Model, settings: Settings) -> float:
    """The limb's pull on the PSF's core grows with its length, and the prior keeps pace."""
    return settings.mu_psf or MU_PSF_CORE * max(model.diameter / 2 / REFERENCE_RADIUS, 1.0)


def support_of(model: Model) -> Array:
    """Where the object may be: its lit pixels and one more. A compact island apart from it is a moon, or a speckle."""
    labels = segments(model.body > SUPPORT_LEVEL * plateau(model.body))
    fluxes, areas = np.bincount(labels.ravel(), model.body.ravel())[1:], np.bincount(labels.ravel())[1:]
    lobes = (areas > np.pi * model.width**2) | (fluxes == fluxes.max())
    return ndimage.binary_dilation(ndimage.binary_fill_holes(np.isin(labels, 1 + np.flatnonzero(lobes))))


def _as_sharp(source: Source, width: float) -> Source:
    """The source of the same height with no blur of its own: that was measured against a core that has now changed."""
    return replace(source, blur=0.0).scaled(1 / (1 + source.blur * (FWHM_PER_SIGMA / width) ** 2))


@dataclass(frozen=True)
class Window:
    """A model and its data cut to the `box` round the body.

    The light that the cut leaves out, the sources' too, is held in its sky.
    """

    box: Box
    data: Data
    model: Model

    @staticmethod
    def of(data: Data, model: Model, margin: int = MARGIN) -> Window:
        box = model.box.grown(margin) & model.grid.window
        body, old = model.box.moved(-box.y0, -box.x0), model.grid.offsets
        grid = Grid.of(Box.of(box.shape), body)
        psf = extended(model.psf, old, grid.offsets)
        cut, part = Model(grid, body, model.body, psf, (), np.zeros(box.shape, np.float32)), box.slices
        halo, light = model.halo[part], model.light[part]
        doubt = np.square(MODEL_ERROR * halo) + np.square(PSF_ERROR * (light - halo))
        return Window(
            box,
            Data(data.signal[part], data.good[part], data.saturated[part], doubt),
            replace(cut, sky=model.sky[part] + light - cut.light),
        )

    def pasted(self, cut: Model, model: Model) -> Model:
        """`model` with the body and the PSF's core of `cut`. Its sources keep their height."""
        psf, shared = model.psf.copy(), cut.grid.offsets & model.grid.offsets
        # The corners of the cut were barely seen, so the old wings take over towards them.
        trust = np.clip(3 - 3 * shared.radius() / (min(shared.shape) / 2), 0, 1)
        part = psf[shared.within(model.grid.offsets)]
        part *= (cut.psf[shared.within(cut.grid.offsets)] / part) ** trust
        scale = float(model.psf.max() / psf.max())
        sources = tuple(_as_sharp(source, model.width).scaled(scale) for source in model.sources)
        return replace(model, body=cut.body, psf=psf, sources=sources)


def _core_prior(model: Model, settings: Settings, *, wings_known: bool) -> SmoothPrior:
    """The window sees little of the wings, so once the whole frame has set them they are held."""
    offsets, logarithm = model.grid.offsets, np.log(model.psf)
    held = np.clip((offsets.radius() - MARGIN - 4) / 10, 0, 1) * np.float32(wings_known)
    level = np.average(logarithm, weights=held * (1 - held) + 1e-9)
    stiffness = np.float32(2 * mu_psf_core(model, settings)) * (1 + 4 * held)
    return SmoothPrior(offsets, stiffness, (held * (logarithm - level)).astype(np.float32))


def _fit_object(
    data: Data, model: Model, weights: Weights, settings: Settings, stiffer: float, duals: Duals | None, steps: int
) -> tuple[Model, Duals]:
    alone = model.halo + model.residual(data)
    prior = edge_prior(model, weights, settings, stiffer)
    body, duals = object_step(
        model.grid, model.body, model.psf, alone, weights.weight, support_of(model), prior, steps, duals
    )
    return (replace(model, body=body) if body.any() else model), duals


def _filled(data: Data, model: Model) -> Model:
    """No pixel says that a saturated middle is darker than its rim, and the prior would take hundreds of steps to fill
    it.
    """
    body = model.body
    unseen = data.saturated[model.box.slices] & ndimage.binary_erosion(body > 0, iterations=2)
    if not unseen.any():
        return model
    rim = body[(body > 0) & ndimage.binary_dilation(unseen, iterations=2)]
    return replace(model, body=np.where(unseen, np.maximum(body, np.percentile(rim, 75)), body))


def fit_object(data: Data, model: Model, weights: Weights, settings: Settings, stiffer: float = 1.0) -> Model:
    """The object step alone, run to its end."""
    window = Window.of(data, model)
    weights = weigh(window.data, window.model, weights.noise, weights.correlation)
    cut, _ = _fit_object(window.data, window.model, weights, settings, stiffer, None, 2 * OBJECT_STEPS)
    return replace(model, body=cut.body)


def _off_strangers(data: Data, model: Model, weights: Weights) -> Weights:
    """Less weight on patches beside a small body that fit far worse than the rest.

    A moon that is not in the model yet would take up all the steps of the PSF, and its core would stay where it is.
    Beside a large body such a patch is more often a dim part of it.
    """
    beside = model.limb > model.width / 2
    near = beside & (model.limb < 3 * model.width)
    if not near.any():
        return weights
    misfit = ndimage.gaussian_filter(np.square(model.residual(data)) * weights.weight, model.width / 2) * beside
    excess = np.maximum(misfit / np.float32(STRANGER * max(np.median(misfit[near]), 1)), 1)
    return replace(weights, weight=weights.weight / np.square(excess))


def _change(new: Array, old: Array, offsets: Box, width: float) -> float:
    new, old = (core_of(psf, offsets, int(2 * width)) for psf in (new, old))
    return float(np.linalg.norm(new / new.sum() - old / old.sum()) / np.linalg.norm(new / new.sum()))


def alternate(
    data: Data, whole: Model, weights: Weights, settings: Settings, optics: Optics, stiffness: Array
) -> tuple[Model, int, bool]:
    """Steps 2 and 3 of the paper in turn, with the object's prior times each `stiffness`, until the core is calm.

    Returns the model, the count of alternations, and whether they converged.
    """
    window = Window.of(data, whole)
    data, model, offsets = window.data, window.model, window.model.grid.offsets
    prior = optics.anchored(_core_prior(model, settings, wings_known=bool(np.all(stiffness == 1))))
    previous, duals, changes, calmest = model.psf, None, [np.inf], (np.inf, model)
    for stiffer in stiffness.tolist():
        model = _filled(data, model)
        weights = weigh(data, model, weights.noise, weights.correlation)
        if optics.pull and optics.firmness == 1 and len(changes) > 1:  # a core that is held firmly is not meant to move
            weights = _off_strangers(data, model, weights)
        psf = psf_step(model.psf_problem(data, weights, prior, fit_background=False), PSF_STEPS).psf
        changes.append(_change(psf, previous, offsets, model.width))
        # Blur can move between the object and the PSF at almost no cost, and plain alternation creeps that way.
        creeping = not data.saturated.any() and len(changes) > 3 and changes[-1] < OVERSHOOT * min(changes[:-1])
        ahead = scaled(psf, MOMENTUM * creeping * np.clip(1 - previous / psf, -0.5, 0.5))
        ahead = centred(ahead, offsets, model.width) if optics.pull < 1 else ahead
        model = replace(model, psf=no_narrower(ahead, offsets, optics.least))
        model, duals = _fit_object(data, model, weights, settings, stiffer, duals, OBJECT_STEPS)
        # The body keeps its flux, which ties the PSF's core to the wings outside the window.
        level = float(model.body.sum() / whole.body.sum())
        model, previous = model.rescaled(level), psf * np.float32(level)
        calmest = min(calmest, (max(changes[-2:]), model), key=lambda pair: pair[0])
        if stiffer == 1 and max(changes[-CALM:]) <= settings.tolerance:
            return window.pasted(model, whole), len(changes) - 1, True
        if min(changes[-CALM:]) > RUNAWAY * calmest[0]:  # the steps have begun to chase each other
            model = calmest[1]
            break
    return (
        window.pasted(model, whole),
        len(changes) - 1,
        len(changes) > CALM and calmest[0] <= RUNAWAY * settings.tolerance,
    )
