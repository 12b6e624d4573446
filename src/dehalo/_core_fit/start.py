"""Step 1 of the paper: what the primary is, and the core of the PSF, from the pixels round its limb."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, sight
from dehalo._calibrate.primary import NO_BODY
from dehalo._core_fit.choice import Fitted, beats, best_model, finely_marked, is_hidden
from dehalo._core_fit.companions import fitted_alone
from dehalo._core_fit.ground import with_hills
from dehalo._core_fit.layout import OUTER_SHARE, Layout, layouts
from dehalo._core_fit.resolution import measure_resolution
from dehalo._core_fit.result import Core, Nature
from dehalo._core_fit.sampling import Sampling
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.points import Source
from dehalo._numerics.robust import median3

DOMINANT = 0.5, 0.1  # of the flux of a body and of a point: the search cannot part such a source from its speckles


def _likeliest(sampling: Sampling, inner: Layout, outer: Layout | None = None) -> Layout:
    """The `outer` edge is the limb if the body that is fitted there both needs its room, and has more evidence.

    Otherwise it is a diffraction ring, or a rim of speckles. What is a moon outside it is a moon in both fits.
    """
    if outer is None:
        return inner
    moons = [moon for moon in outer.moons if all(moon.distance(own) > inner.width for own in inner.moons)]
    narrow, wide = sampling.windows(replace(inner, moons=inner.moons + moons), outer)
    fitted = finely_marked(wide, outer.starts[0], outer.spots)
    lobes = sum(disc.flux for disc in fitted.moons[: len(outer.discs)]) * outer.lobes / max(outer.lobes.sum(), 1)
    needed = inner.share_beyond(fitted.body + lobes) > OUTER_SHARE
    return outer if needed and beats(fitted, narrow, inner.starts[0], inner.spots) else inner


def _centred(best: Fitted, psf: Array, width: float) -> tuple[Fitted, Array]:
    """Under a lopsided halo the fit can build the PSF's core from speckles, far from its origin. Move both back,
    by whole pixels."""
    smooth, whole = ndimage.gaussian_filter(psf, width / 2), Box.of(best.body.shape)
    dx, dy = map(int, centroid(np.maximum(smooth - smooth.max() / 2, 0), Box.centred(psf.shape)))
    body, moons = reframe(best.body, whole.moved(dy, dx), whole), tuple(moon.moved(dx, dy) for moon in best.moons)
    limb = best.limb and replace(best.limb, x=best.limb.x + dx, y=best.limb.y + dy)
    return replace(best, body=body, limb=limb, moons=moons), np.roll(psf, (-dy, -dx), (0, 1))


def _as_source(spot: Source, least: float, width: float) -> Source:
    """A star or a moon for the later fits. It keeps its shape if it is resolved, or has over the `least` flux."""
    dominant = spot.flux > least or spot.is_resolved(width)
    return replace(spot, dominant=True) if dominant else Source(spot.x, spot.y, spot.flux)


@breaking_down(NO_BODY)
def fit_core(frame: Frame, *, diffraction_px: float | None = None) -> Core:
    """The start of the deconvolution. `diffraction_px` is lambda/D, if the header gives it."""
    signal, noise, whole = frame.signal(), frame.noise.scaled(1 / frame.plateau), Box.of(frame.image.shape)
    primary, spikes = sight(signal, noise, (frame.x, frame.y))
    signal = np.where(spikes, median3(median3(signal)), signal)
    variance = noise.variance(ndimage.uniform_filter(signal, 3))
    width, stated = measure_resolution(signal, np.sqrt(variance), primary.mask, frame.saturated, diffraction_px)
    sampling = Sampling(frame, signal, variance + frame.excess_variance(), spikes, primary.stars, stated)
    layout = _likeliest(sampling, *layouts(primary, signal, width, float(np.sqrt(noise.read_variance))))
    (window,), far = sampling.windows(layout), sampling.far_stars(layout)
    best = best_model(window, layout.starts, layout.lobes, layout.spots, frame.saturated)
    best, telescope = with_hills(replace(best, moons=best.moons[len(layout.discs) :]), width), window.telescope

    fluxes, (best, psf) = telescope.fluxes(best.solution.psf), _centred(best, telescope.image(best.solution.psf), width)
    unit = float(fluxes.sum()) * frame.plateau
    stars = [Source(x, y, float(signal[whole.nearest(x, y)] / psf.max())) for x, y in far]
    least = DOMINANT[best.nature == Nature.POINT] * float(best.body.sum())
    distant = [moon for moon in layout.distant if all(moon.distance(star) > width for star in stars)]
    discs = (fitted_alone(moon, signal, frame.good, psf, width) for moon in distant)
    sources = [_as_source(one, least, width) for one in (*stars, *best.moons)]
    sources += [_as_source(disc, np.inf, width) for disc in discs if disc]
    return Core(
        nature=best.nature,
        body=best.body * np.float32(unit),
        offset=best.offset,
        limb=best.limb,
        threshold=layout.level * frame.plateau,
        psf=psf / fluxes.sum(),
        shares=tuple((fluxes / fluxes.sum()).tolist()),
        diffraction=float(width * np.exp(best.solution.psf[0])),
        doubt=min(best.doubt, 1.0),
        stars=tuple(source.scaled(unit) for source in sources),
        hidden=is_hidden(best.body, frame.saturated),
    )
