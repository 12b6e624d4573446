"""Blind deconvolution of one frame: the order of the steps."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dehalo._calibrate.frame import Frame
from dehalo._core_fit.start import Core, fit_core
from dehalo._deconvolve.alternation import alternate, fit_object
from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._deconvolve.object_step import edge_prior
from dehalo._deconvolve.result import Deconvolved
from dehalo._deconvolve.sources import find_neighbours, find_sources, width_of_moons
from dehalo._deconvolve.verdict import DIVERGED, judge
from dehalo._deconvolve.weights import fit_sky, measure_noise, weigh
from dehalo._deconvolve.wings import first_mu, fit_wings
from dehalo._errors import DataError
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import plateau
from dehalo._numerics.convolve import Grid
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.noise import Noise
from dehalo._psf.optics import Optics
from dehalo._psf.prior import Rings

# Times the object's prior. A flat, sharp object at first lets the PSF find its width quickly.
FIRST_STIFFNESS = np.geomspace(10, 1, 12, endpoint=False)
FIRM = 30.0  # times the pull on the core, in the last start
SELF_SUFFICIENT = 3.0, 6.0  # FWHM across: over these sizes a body comes to show the PSF's core by itself


@dataclass(frozen=True)
class Task:
    """What no step changes. `noise` is the frame's own, from before any fit."""

    data: Data
    noise: Noise
    settings: Settings
    optics: Optics
    rings: Rings
    hidden: bool


@dataclass(frozen=True)
class Fit:
    """What the steps refine in turn. `mu` is the weight of the PSF's prior in each ring."""

    model: Model
    weights: Weights
    mu: Array
    alternations: int = 0
    converged: bool = True


def _start(frame: Frame, core: Core, settings: Settings, firmness: float) -> tuple[Task, Fit]:
    data, noise = Data(frame.signal(), frame.good, frame.saturated), frame.noise.scaled(1 / frame.plateau)
    whole, lit = Box.of(core.body.shape), core.body > 0
    box = spanned = Box.holding(lit).grown(4 + int(0.1 * np.sqrt(lit.sum() / np.pi))) & whole
    for star in core.stars:  # its halo must not wrap round the frame
        spanned |= Box.around(star.x, star.y, 0) & whole
    grid, stars = Grid.of(whole, spanned), tuple(star.scaled(1 / frame.plateau) for star in core.stars)
    body, sky = core.body[box.slices] / np.float32(frame.plateau), np.zeros(whole.shape, np.float32)
    model = Model(grid, box, body, core.psf.image(grid.offsets), stars, sky).rescaled(plateau(body))
    least, width = core.resolution.least, core.resolution.width
    pull = 1.0 if data.saturated[lit].any() else float(np.interp(model.diameter / width, SELF_SUFFICIENT, (1, 0)))
    task = Task(
        data,
        noise,
        settings,
        Optics(least, (least + 2 * width) / 3, pull, firmness),
        Rings.of(grid.offsets),
        core.hidden,
    )
    return task, Fit(model, weigh(data, model, noise, 1.0), first_mu(task.rings, model, settings))


def _part_body_from_core(task: Task, fit: Fit, stiffness: Array) -> Fit:
    if task.hidden:
        return fit
    least = max(task.optics.least, width_of_moons(fit.model, fit.weights) * (fit.alternations > 0))
    optics = replace(task.optics, least=least, width=max(task.optics.width, least))
    stiffness = stiffness[: task.settings.max_alternations - fit.alternations]
    model, count, converged = alternate(task.data, fit.model, fit.weights, task.settings, optics, stiffness)
    return replace(fit, model=model, alternations=fit.alternations + count, converged=converged)


def _fit_whole_frame(task: Task, fit: Fit, rounds: int) -> Fit:
    """The PSF's wings and the background; then the object under them, the noise and the sky."""
    data, model, weights, mu = task.data, fit.model, fit.weights, fit.mu
    weights = weigh(data, model, weights.noise, weights.correlation)
    for _ in range(rounds):
        model, mu = fit_wings(data, model, weights, task.settings, task.rings, mu, task.optics)
        model = model if task.hidden else fit_object(data, model, weights, task.settings)
        weights = measure_noise(data, model, weights, task.noise)
    return replace(fit, model=fit_sky(data, model, weights), weights=weights, mu=mu)


def _solve(task: Task, fit: Fit) -> Fit:
    """Part the body from the PSF's core, fit the wings and find the moons; then do it again, knowing them."""
    data, settings, model = task.data, task.settings, fit.model
    if model.sources:  # a field star's halo lies over the body
        model, _ = fit_wings(data, model, fit.weights, settings, task.rings, fit.mu, task.optics)
    if not task.hidden:
        model = fit_object(data, model, fit.weights, settings, FIRST_STIFFNESS[0])
        model = find_neighbours(data, model, fit.weights, settings)
    fit = _part_body_from_core(task, replace(fit, model=model), FIRST_STIFFNESS)
    fit = _fit_whole_frame(task, fit, 2)
    model = find_sources(data, fit.model, fit.weights, fit.mu, settings.source_threshold, settings.max_sources)
    fit = _fit_whole_frame(task, replace(fit, model=model), int(bool(model.sources)))
    fit = _part_body_from_core(task, fit, np.ones(settings.max_alternations))
    return _fit_whole_frame(task, fit, 1)


def _result(frame: Frame, task: Task, fit: Fit) -> Deconvolved:
    model, weights, unit, whole = fit.model, fit.weights, np.float32(frame.plateau), fit.model.grid.window
    total = float(reframe(model.psf, model.grid.offsets, Box.centred(whole.shape)).sum(dtype=float))
    background = model.sky * unit + np.float32(frame.background)
    return Deconvolved(
        body=reframe(model.body, model.box, whole) * np.float32(total * frame.plateau),
        psf=model.psf / np.float32(total),
        grid=model.grid,
        model=model.halo * unit + background,
        background=background,
        moons=(model.light - model.halo) * unit,
        residual=frame.image - (model.halo * unit + background),
        weight=frame.good / weights.noise.variance(model.halo).astype(float) / frame.plateau**2,
        sources=tuple(source.scaled(total * frame.plateau) for source in model.sources),
        noise=weights.noise.scaled(frame.plateau),
        correlation=weights.correlation,
        mu_obj=edge_prior(model, weights, task.settings).mu,
        mu=fit.mu,
        hidden=task.hidden,
        alternations=fit.alternations,
        converged=fit.converged,
        verdict=judge(task.data, model, weights, task.optics, task.noise),
    )


def deconvolve(frame: Frame, core: Core, settings: Settings) -> Deconvolved:
    """Recover the object, the PSF, the background and the point sources of one frame. See the result's `verdict`.

    If a fit is in doubt, the rival starts are tried too: other outlines, then a core held more firmly. The
    soundest fit is kept.
    """
    fits: list[Deconvolved] = []
    for threshold, firmness in ((None, 1.0), *((rival, 1.0) for rival in core.rivals), (None, FIRM)):
        with suppress(DataError), breaking_down(DIVERGED):
            start = core if threshold is None else fit_core(frame, resolution=core.resolution, threshold=threshold)
            task, fit = _start(frame, start, settings, firmness)
            if firmness > 1 and fits and not task.optics.pull:
                break
            fits.append(_result(frame, task, _solve(task, fit)))
            if not (fits[-1].verdict.failure or fits[-1].verdict.flags):
                break
    if not fits:
        raise DataError(DIVERGED)
    return min(fits, key=lambda fit: fit.verdict.rank)
