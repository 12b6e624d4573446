"""Blind deconvolution of one frame: the order of the steps, and their result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._calibrate.frame import Frame
from dehalo._core_fit.moffat import Core
from dehalo._deconvolve import near, wide
from dehalo._deconvolve.moons import Search
from dehalo._deconvolve.seeds import seed_bright_moons
from dehalo._deconvolve.state import Fit, Settings
from dehalo._errors import DataError
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.noise import Noise
from dehalo._numerics.points import Source
from dehalo._numerics.robust import cauchy_weight
from dehalo._sources.matched import FULL_THROUGHPUT, Throughput

FIRST_ALTERNATIONS = 12
FIRST_STIFFNESS = 10.0  # a flat, sharp object at first lets the PSF find its width quickly
CALM = 3  # alternations in a row within the tolerance
SEARCH_ROUNDS = 3
DIVERGED = "the fit diverged. Look at the frame; if it is sound, set deconvolve.mu_obj and deconvolve.mu_psf"


@dataclass(frozen=True)
class Deconvolved:
    """The fit in the frame's units. `psf` covers `offsets`, and sums to one within a frame's size of its origin."""

    body: Array
    psf: Array
    offsets: Box
    model: Array
    background: Array
    moons: Array
    residual: Array
    weight: Array
    sources: tuple[Source, ...]
    throughput: Throughput
    noise: Noise
    mu_obj: float
    mu_psf: float
    alternations: int
    converged: bool

    @property
    def robust(self) -> Array:
        """Equation 9 on the whitened residuals, in which the moons are outliers."""
        return cauchy_weight(np.nan_to_num(self.residual * np.sqrt(self.weight))) * (self.weight > 0)

    @property
    def psf_on_frame(self) -> Array:
        return reframe(self.psf, self.offsets, Box.centred(self.body.shape))


def _first_guess(fit: Fit) -> int:
    """Part the body from the PSF's core, before any outlier or moon is known."""
    count = min(FIRST_ALTERNATIONS, fit.settings.max_alternations)
    alternation = near.Alternation(fit, wings_known=False)
    alternation.reweight()
    for done in range(count):
        stiffer = FIRST_STIFFNESS ** (1 - done / count)
        alternation.alternate(stiffer=stiffer, momentum=2 < done < count - 1)
    alternation.finish()
    near.recentre(fit)
    return count


def _refine(fit: Fit, done: int) -> tuple[int, bool]:
    """Alternate until the PSF's core stops changing."""
    alternation, changes = near.Alternation(fit, wings_known=True), [np.inf]
    alternation.follow_moons()
    while done < fit.settings.max_alternations and max(changes[-CALM:]) > fit.settings.tolerance:
        changes.append(alternation.alternate(stiffer=1.0, momentum=len(changes) > 2))
        done += 1
    alternation.finish()
    return done, max(changes[-CALM:]) <= fit.settings.tolerance


def _object_step(fit: Fit) -> None:
    if np.count_nonzero(fit.body) > 1:
        near.Alternation(fit, wings_known=True).object_step(steps=2 * near.OBJECT_STEPS)


def deconvolve(frame: Frame, core: Core, settings: Settings) -> Deconvolved:
    """Recover the object, the PSF, the background and the point sources of one frame."""
    try:
        return _deconvolve(frame, core, settings)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise DataError(DIVERGED) from error


def _deconvolve(frame: Frame, core: Core, settings: Settings) -> Deconvolved:
    fit = Fit(frame, core, settings)
    wide.guess_wings(fit)
    seed_bright_moons(fit, resolved=core.resolved)
    done, converged = _first_guess(fit) if core.resolved else 0, True
    if not fit.body.any():
        raise DataError(DIVERGED)
    fit.measure_shapes()
    wings = wide.Wings(fit)
    wings.step(10)
    _object_step(fit)
    wide.reweight(fit, surface=False)
    wings.step(12, adapt=True)
    wide.reweight(fit)
    if Search(fit).update_sources(FULL_THROUGHPUT):
        wide.reweight(fit)
    wings.step(12, adapt=True)
    if core.resolved:
        done, converged = _refine(fit, done)
    fit.measure_shapes()
    wings.step(12, adapt=True)
    _object_step(fit)
    wide.reweight(fit)
    wings.step(15)
    search = Search(fit)
    assert wings.local is not None
    throughput = search.throughput(wings.local, 15)
    for round_ in range(SEARCH_ROUNDS):
        if not search.update_sources(throughput):
            break
        wide.reweight(fit)
        wings.step(12)
        if round_ < SEARCH_ROUNDS - 1:
            search = Search(fit)
    return _result(fit, frame, throughput, float(np.median(wings.mu)), done, converged)


def _result(
    fit: Fit, frame: Frame, throughput: Throughput, mu_psf: float, alternations: int, converged: bool
) -> Deconvolved:
    unit, halo, moons = np.float32(fit.unit), fit.halo(), fit.moons()
    if not np.isfinite(halo).all():
        raise DataError(DIVERGED)
    total = float(reframe(fit.scene.psf, fit.grid.offsets, Box.centred(frame.image.shape)).sum(dtype=float))
    background = (fit.surface + np.float32(fit.scene.background)) * unit + np.float32(frame.background)
    model = halo * unit + background
    return Deconvolved(
        body=reframe(fit.body, fit.grid.body, fit.whole) * np.float32(total * fit.unit),
        psf=fit.scene.psf / np.float32(total),
        offsets=fit.grid.offsets,
        model=model,
        background=background,
        moons=moons * unit,
        residual=frame.image - model,
        weight=frame.good / fit.noise.variance(halo).astype(float) / fit.unit**2,
        sources=tuple(Source(source.x, source.y, source.flux * total * fit.unit) for source in fit.scene.sources),
        throughput=throughput,
        noise=fit.noise.scaled(fit.unit),
        mu_obj=near.mu_obj(fit),
        mu_psf=mu_psf,
        alternations=alternations,
        converged=converged,
    )
