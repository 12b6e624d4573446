"""Blind deconvolution of one frame: the order of the steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame
from dehalo._core_fit.result import Core, Nature
from dehalo._deconvolve.alternation import Expected, alternate, fit_object, lit_parts
from dehalo._deconvolve.model import Data, Model, Settings, Weights
from dehalo._deconvolve.object_step import edge_prior
from dehalo._deconvolve.result import Deconvolved
from dehalo._deconvolve.soundness import DIVERGED, judge
from dehalo._deconvolve.sources import find_sources
from dehalo._deconvolve.weights import fit_sky, measure_noise, weigh
from dehalo._deconvolve.wings import core_shape, first_mu, fit_halos, fit_wings
from dehalo._moons.outliers import point_light
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.body import plateau
from dehalo._numerics.convolve import Grid, smoothed
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.noise import Noise
from dehalo._numerics.robust import median3
from dehalo._psf.prior import Rings, band_limited

# On a soft edge the best fit is no blur at all. So under a free object the peak of the PSF keeps its first shape.
# Left free, Neptune's PSF comes out a third to a half wider than its moons.
HELD_CORE, HELD_RADIUS = np.float32(1e4), 1.2  # the stiffness, and the radius in FWHM at which it has faded
BRIGHT = 0.1  # of the disc's light: a free object is sought wherever the frame is brighter
FREE_STEPS = 40  # for a free object to grow from the outline
MOST_STARTS = 4  # a ring shows first where the halo is faint, and then nearer to the limb


@dataclass(frozen=True)
class Task:
    """What no step changes. `noise` is the frame's own, from before any fit. A point has no `expected` body."""

    data: Data
    noise: Noise
    settings: Settings
    rings: Rings
    expected: Expected | None
    core_shape: Array
    held: Array
    diffraction: float


@dataclass(frozen=True)
class Fit:
    """What the steps refine in turn. `mu` is the weight of the PSF's prior in each ring."""

    model: Model
    weights: Weights
    mu: Array
    alternations: int = 0
    converged: bool = True


def _first_model(frame: Frame, data: Data, noise: Noise, core: Core, box: Box) -> Model:
    whole, spanned = Box.of(core.body.shape), box
    for star in core.stars:  # its halo must not wrap round the frame
        spanned |= Box.around(star.x, star.y, 0) & whole
    grid, level = Grid.of(whole, spanned), np.float32(plateau(core.body))
    stars, scale = tuple(star.scaled(1 / float(level)) for star in core.stars), level / np.float32(frame.plateau)
    sky, psf = np.zeros(whole.shape, np.float32), core.psf_on(grid.offsets) * scale
    return fit_halos(
        data, Model(grid, box, core.body[box.slices] / level, psf, stars, sky, core.offset), noise, core, float(scale)
    )


def _freed(frame: Frame, data: Data, noise: Noise, core: Core, settings: Settings) -> Core:
    """A featured body: a free image wherever the frame is bright, less the faint light that is its halo.

    The PSF keeps to the telescope's form meanwhile. Were both free, a bright spot's PSF could take up the disc.
    """
    lit, smooth = core.body > 0, median3(data.signal)
    wide = ndimage.binary_propagation(lit, mask=lit | (smoothed(smooth, 1.5) > BRIGHT * np.median(smooth[lit])))
    box = Box.holding(wide).grown(2) & Box.of(lit.shape)
    model, level = _first_model(frame, data, noise, core, box), np.float32(plateau(core.body))
    expected = Expected(model.body, wide[box.slices])
    model = replace(model, body=model.body + np.float32(1e-6) * wide[box.slices])
    model = fit_object(data, model, weigh(data, model, noise, 1.0), settings, expected, FREE_STEPS)
    kept = ndimage.binary_dilation(lit_parts(model, lit[box.slices]))
    body = model.body * kept + np.float32(1e-6) * (kept | lit[box.slices])  # a dark band may yet show light
    return replace(core, body=reframe(body * level, box, Box.of(lit.shape)))


def _start(frame: Frame, data: Data, noise: Noise, core: Core, rings: Array, settings: Settings) -> tuple[Task, Fit]:
    box = Box.holding((core.body > 0) | rings).grown(2) & Box.of(rings.shape)
    model = _first_model(frame, data, noise, core, box)
    if core.nature == Nature.AIRLESS:  # it holds no points, so what is sharp on it is a defect
        data = replace(data, points=point_light(data.signal - model.halo, core.diffraction))
    lit = ndimage.binary_dilation(model.body > 0) if core.nature == Nature.FEATURED else model.body > 0
    expected = None if core.nature == Nature.POINT else Expected(model.body, lit | rings[box.slices])
    model, zones = replace(model, body=model.body + np.float32(1e-6) * rings[box.slices]), Rings.of(model.grid.offsets)
    held = HELD_CORE * taper(model.grid.offsets.radius(), HELD_RADIUS * model.width) * (core.nature == Nature.FEATURED)
    shape = core_shape(model.psf, zones, model.grid.offsets)
    task = Task(data, noise, settings, zones, expected, shape, held, core.diffraction)
    weights = weigh(data, model, noise, 1.0)
    if expected and rings.any():  # the rings first, or the PSF would take them up
        model = fit_object(data, model, weights, settings, expected)
        weights = weigh(data, model, noise, 1.0)
    return task, Fit(model, weights, first_mu(zones, settings))


def _fit_whole_frame(task: Task, fit: Fit) -> Fit:
    """The PSF's wings and the background; then the object under them, the sky and the noise."""
    weights = fit.weights
    model, mu = fit_wings(task.data, fit.model, weights, task.settings, task.rings, fit.mu, task.core_shape, task.held)
    if task.expected:
        model = replace(model, psf=band_limited(model.psf, task.diffraction))
        model = fit_object(task.data, model, weights, task.settings, task.expected)
    model = fit_sky(task.data, model, weights)
    return replace(fit, model=model, weights=measure_noise(task.data, model, weights, task.noise), mu=mu)


def _alternate(task: Task, fit: Fit) -> Fit:
    if task.expected is None:
        return fit
    stiffness = task.rings.paint(2 * fit.mu) + task.held
    model, count, converged = alternate(task.data, fit.model, fit.weights, task.settings, task.expected, stiffness)
    return replace(fit, model=model, alternations=count, converged=converged)


def _look_round(task: Task, fit: Fit, room: Array) -> tuple[Fit, Array]:
    """Fit the wings, and find the moons and the `room` that the object needs for rings."""
    fit = _fit_whole_frame(task, fit)
    fit = _fit_whole_frame(task, fit)
    least, most = task.settings.source_threshold, task.settings.max_sources
    model, rings = find_sources(task.data, fit.model, fit.weights, fit.mu, least, most, room)
    return replace(fit, model=model), rings


def _result(frame: Frame, core: Core, task: Task, fit: Fit) -> Deconvolved:
    model, weights, unit, whole = fit.model, fit.weights, np.float32(frame.plateau), fit.model.grid.window
    total = float(reframe(model.psf, model.grid.offsets, Box.centred(whole.shape)).sum(dtype=float))
    background = model.sky * unit + np.float32(frame.background)
    variance = (weights.noise.variance(model.halo) + task.data.doubt).astype(float)
    # The weight needs a double's range. It keeps only the digits that its file holds, so both lead to the same moons.
    digits, powers = np.frexp(frame.good / variance / frame.plateau**2)
    return Deconvolved(
        body=reframe(model.body, model.box, whole) * np.float32(total * frame.plateau),
        psf=model.psf / np.float32(total),
        grid=model.grid,
        model=model.halo * unit + background,
        background=background,
        moons=(model.light - model.halo) * unit,
        residual=frame.image - (model.halo * unit + background),
        weight=np.ldexp(digits.astype(np.float32), powers, dtype=float),
        sources=tuple(source.scaled(total * frame.plateau) for source in model.sources),
        noise=weights.noise.scaled(frame.plateau),
        correlation=weights.correlation,
        mu_obj=edge_prior(model, weights, 0.0, task.settings).mu,
        mu=fit.mu,
        nature=core.nature,
        offset=core.offset,
        limb=core.limb,
        diameter=model.diameter,
        diffraction=core.diffraction,
        doubt=core.doubt,
        hidden=core.hidden,
        alternations=fit.alternations,
        converged=fit.converged,
        soundness=judge(task.data, model, weights, core.diffraction, task.noise),
    )


@breaking_down(DIVERGED)
def deconvolve(frame: Frame, core: Core, settings: Settings) -> Deconvolved:
    """Recover the object, the PSF, the background and the point sources of one frame. See the result's `soundness`.

    The object has no light beyond its limb, unless what the fit leaves shows that it must: then the fit starts again.
    """
    signal, noise = frame.signal(), frame.noise.scaled(1 / frame.plateau)
    data = Data(signal, frame.good, frame.saturated, point_light(signal, core.diffraction), frame.excess_variance())
    core = _freed(frame, data, noise, core, settings) if core.nature == Nature.FEATURED else core
    room = np.zeros(data.good.shape, bool)
    for _ in range(MOST_STARTS):
        task, fit = _start(frame, data, noise, core, room, settings)
        fit, rings = _look_round(task, fit, room)
        if not (task.expected and (rings & ~room).any()):
            break
        room = rings
    fit = _alternate(task, fit)
    weights = weigh(task.data, fit.model, fit.weights.noise, fit.weights.correlation)
    return _result(frame, core, task, _fit_whole_frame(task, replace(fit, weights=weights)))
