"""Step 1 of the paper: what the primary is, and the core of the PSF, from the pixels round its limb."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, sight
from dehalo._calibrate.primary import NO_BODY, SMOOTHING_PX, Sighting, radial_profile
from dehalo._core_fit.airless import Airless
from dehalo._core_fit.choice import FEATURELESS, Fitted, Window, best_model, is_hidden
from dehalo._core_fit.companions import companions, fitted_alone, lobes_or_moons
from dehalo._core_fit.ground import lobes_as_discs, with_hills
from dehalo._core_fit.joint import Pixels
from dehalo._core_fit.limb import outermost_limb
from dehalo._core_fit.resolution import measure_resolution
from dehalo._core_fit.result import Core, Nature
from dehalo._core_fit.spots import bright_spots, holding
from dehalo._core_fit.telescope import Telescope
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.convolve import Grid, fast_shape, smoothed
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import Source
from dehalo._numerics.robust import median3

# Lengths are in lambda/D.
MARGIN = 4.0  # of data beyond the silhouette. With less, Hertha's size changes by 5% with the way that it is cut.
WRAP = 10.0  # of padding. The halo that wraps round from further away is smooth, and joins the background.
DOMINANT = 0.5, 0.1  # of the flux of a body and of a point: the search cannot part such a source from its speckles
MOST_PIXELS = 2000  # that are fitted: with more, the errors of the model outweigh the noise
DIFFRACTION_ERROR = 0.03, 0.15  # relative: from the header, and from the frame's spectrum


def _pixels(frame: Frame, signal: Array, variance: Array, use: Array) -> Pixels:
    """An even scatter of the pixels in `use`. The plastic number's lattice has no rows to beat against an edge."""
    rows, columns = np.nonzero(use)
    kept = (0.7548777 * columns + 0.5698403 * rows) % 1 < MOST_PIXELS / max(rows.size, 1)
    at = rows[kept], columns[kept]
    return Pixels(*at, signal[at], variance[at], frame.saturated[at])


def _largest_part(mask: Array) -> Array:
    labels = segments(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def _parts(
    primary: Sighting, signal: Array, width: float, noise: float
) -> tuple[float, Array, Array, list[Source], list[Source]]:
    """The level of the limb, the masks of the body and of its other lobes, and the near and the far companions."""
    smooth, first = smoothed(median3(signal), SMOOTHING_PX), _largest_part(primary.mask)
    (near, far), discs = companions(smooth, first, width), np.zeros(first.shape, bool)
    for moon in (*near, *far):
        discs |= Box.of(discs.shape).radius(moon.x, moon.y) < moon.radius + width
    level, silhouette = outermost_limb(replace(primary, smooth=smooth), discs, width, noise)
    if ((mask := _largest_part(silhouette)) != first).any():
        near, far = companions(smooth, mask, width)
    return level, mask, *lobes_or_moons(silhouette & ~mask, near, far, width)


def _wider(smooth: Array, mask: Array, width: float) -> Array:
    """The silhouette at half the light of this one's rim, as far as the pixels that are fitted reach."""
    rim = np.median(smooth[mask & ~ndimage.binary_erosion(mask)])
    return ndimage.binary_dilation(mask, iterations=int(MARGIN * width), mask=smooth > rim / 2)


def _near_limb(mask: Array, lobes: Array, spots: list[Source], box: Box, width: float) -> Array:
    """The pixels that show the limb of `mask` and the `spots`, less those of any other lobe."""
    outside, inside = (ndimage.distance_transform_edt(side[box.slices]) for side in (~mask, mask))
    others = ndimage.binary_dilation(lobes[box.slices], iterations=int(2 * width))
    near = outside + inside / 2 < MARGIN * width
    for spot in spots:
        near |= box.radius(spot.x, spot.y) < MARGIN * width + spot.radius
    return reframe(near & ~others, box, Box.of(mask.shape))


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
    level, mask, lobes, moons, distant = _parts(primary, signal, width, float(np.sqrt(noise.read_variance)))

    starts = [Airless.around(one, width) for one in (mask, _wider(primary.smooth, mask, width))]
    family, widest = starts[0][0], holding(starts[1][0].box, moons, width)
    box, alone = holding(family.box, moons, width).grown(int(MARGIN * width)) & whole, signal.copy()
    far = [star for star in primary.stars if all(math.dist(star, (moon.x, moon.y)) > width for moon in moons)]
    for star in far:
        alone -= radial_profile(signal, *star)
    spots = bright_spots(primary.smooth, mask, width) if 2 * family.radius > FEATURELESS * width else []
    near = _near_limb(mask, lobes, [*spots, *moons], box, width)
    others = lobes_as_discs(lobes, mask, primary.smooth)
    scene = holding(family.box, [*spots, *others, *moons], width)
    variance = variance + frame.excess_variance()
    pixels = _pixels(frame, alone, variance, near & (frame.good | frame.saturated) & ~spikes)
    exact = Grid.of(Box.holding(near), scene)
    shape = np.maximum(np.minimum(exact.shape, np.add(exact.window.shape, int(WRAP * width))), (scene | widest).shape)
    telescope = Telescope(fast_shape(*shape), width, DIFFRACTION_ERROR[not stated])
    flux = float(np.maximum(alone[(holding(box, others, width) & whole).slices], 0).sum())
    blinded = bool(frame.saturated[mask].mean() > 0.5)  # unseen markings would fit anything
    window = Window(whole, pixels, telescope, flux, (*others, *moons), plain=blinded)
    best = best_model(window, starts, lobes, spots, frame.saturated)
    best = with_hills(replace(best, moons=best.moons[len(others) :]), width)

    fluxes, (best, psf) = telescope.fluxes(best.solution.psf), _centred(best, telescope.image(best.solution.psf), width)
    unit = float(fluxes.sum()) * frame.plateau
    stars = [Source(x, y, float(signal[whole.nearest(x, y)] / psf.max())) for x, y in far]
    least = DOMINANT[best.nature == Nature.POINT] * float(best.body.sum())
    distant = [moon for moon in distant if all(moon.distance(star) > width for star in stars)]
    discs = (fitted_alone(moon, signal, frame.good, psf, width) for moon in distant)
    sources = [_as_source(one, least, width) for one in (*stars, *best.moons)]
    sources += [_as_source(disc, np.inf, width) for disc in discs if disc]
    return Core(
        nature=best.nature,
        body=best.body * np.float32(unit),
        offset=best.offset,
        limb=best.limb,
        threshold=level * frame.plateau,
        psf=psf / fluxes.sum(),
        shares=tuple((fluxes / fluxes.sum()).tolist()),
        diffraction=float(width * np.exp(best.solution.psf[0])),
        doubt=min(best.doubt, 1.0),
        stars=tuple(source.scaled(unit) for source in sources),
        hidden=is_hidden(best.body, frame.saturated),
    )
