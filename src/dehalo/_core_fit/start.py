"""Step 1 of the paper: what the primary is, and the core of the PSF. Each model is fitted, and the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy import ndimage
from scipy.spatial import distance

from dehalo._calibrate.frame import Frame, sight
from dehalo._calibrate.primary import NO_BODY, outermost_limb, radial_profile
from dehalo._core_fit.airless import Airless
from dehalo._core_fit.joint import Joint, Pixels, Point, moon_height
from dehalo._core_fit.resolution import measure_resolution
from dehalo._core_fit.solve import Solution, solve
from dehalo._core_fit.spots import Spotted, above_surface, bright_spots
from dehalo._core_fit.telescope import Telescope, wings
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.convolve import Grid, fast_shape
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import Source, fwhm
from dehalo._numerics.robust import median3

# Lengths are in lambda/D.
MARGIN = 4.0  # of data beyond the silhouette. With less, Hertha's size changes by 5% with the way that it is cut.
WRAP = 10.0  # of padding. The halo that wraps round from further away is smooth, and joins the background.
MOST_PIXELS = 2000  # that are fitted: with more, the errors of the model outweigh the noise
RESOLVED = 1.75  # long. A shorter body's transform has no zero below 0.7 D/lambda, so its blur might be jitter.
WIDEST_POINT = 3.5  # long: no PSF with a core passes for a longer body
BLUNTEST_CORE = 2.0  # FWHM: a point that needs a wider PSF is a body, however well that fits
FEATURELESS = 6.0  # across: the outline's albedo holds all the detail that a smaller body can show
DECISIVE = 20.0  # the logarithm of the evidence changes by this much with the way that a frame is cut
DIFFRACTION_ERROR = 0.03, 0.15  # relative: from the header, and from the frame's spectrum
BRIGHT_MOON = 0.1  # of the plateau: a peak so high beside the body is left out of the fit
FIRST_MOON = 0.01  # of the body's flux, to start from
UNEXPLAINED = 0.03  # the share of the pixels that moons and defects may spoil
MARKED = 0.2  # the albedo's contrast. Titan has 0.26, and a plain body under a spoilt PSF at most 0.14.
WIDEST_CORE = 1.1  # times the lambda/D that the frame's finest detail gives
SLID_PX = 2.5  # the top of a flat or holed core may lie this far from its middle
LIMB_ANGLES = 72


class Nature(StrEnum):
    """The models of the primary."""

    POINT = "point"  # the frame is its own PSF
    AIRLESS = "airless"  # a sunlit surface within one sharp limb
    FEATURED = "featured"  # the same, with bright or soft features that only a free image can hold


@dataclass(frozen=True)
class Limb:
    """The `radii` of an outline in px, at even angles from +x towards +y round the pixel position (x, y).

    It includes the night side. `errors` are those of the radii, and `size_error` is that of their mean, relative.
    """

    x: float
    y: float
    radii: Array
    errors: Array
    size_error: float


@dataclass(frozen=True)
class Core:
    """`body` is on the frame's grid; it, `threshold` and the `stars`, which may be moons, are in the frame's units.

    A point is one pixel, and lies at `offset` (x, y) from its centre.  `psf` is centred on `shape // 2`, and
    `shares` are its light in the core and in each halo. `diffraction` is lambda/D in px. `doubt` is the relative
    error that the core leaves in a moon's flux. A `hidden` body lies wholly within saturated pixels.
    """

    nature: Nature
    body: Array
    offset: tuple[float, float]
    limb: Limb | None
    threshold: float
    psf: Array
    shares: tuple[float, ...]
    diffraction: float
    doubt: float
    stars: tuple[Source, ...]
    hidden: bool

    def psf_on(self, offsets: Box) -> Array:
        """The fitted core, in the mean halo where the fit did not reach."""
        radius = offsets.radius()
        mean = wings(radius, self.diffraction, np.array(self.shares))
        fitted = np.maximum(reframe(self.psf, Box.centred(self.psf.shape), offsets), mean / 10)
        return mean + taper(radius, min(self.psf.shape) / 2) * (fitted - mean)


def _pixels(frame: Frame, signal: Array, variance: Array, use: Array) -> Pixels:
    """An even scatter of the pixels in `use`. The plastic number's lattice has no rows to beat against an edge."""
    rows, columns = np.nonzero(use)
    kept = (0.7548777 * columns + 0.5698403 * rows) % 1 < MOST_PIXELS / max(rows.size, 1)
    at = rows[kept], columns[kept]
    return Pixels(*at, signal[at], variance[at], frame.saturated[at])


def _largest_part(mask: Array) -> Array:
    labels = segments(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def _limb(family: Airless, solution: Solution) -> Limb:
    angles = np.linspace(0, 2 * np.pi, LIMB_ANGLES, endpoint=False)
    series, radii = family.series(angles), family.limb(solution.body, angles)
    variance = np.einsum("ia,ij,ja->a", series, solution.covariance[: family.terms, : family.terms], series)
    return Limb(family.x, family.y, radii, radii * np.sqrt(variance), float(np.sqrt(solution.covariance[0, 0])))


@dataclass(frozen=True)
class _Window:
    """What every model is fitted to: the `pixels` round the body, their possible PSFs, and about their `flux`."""

    whole: Box
    pixels: Pixels
    telescope: Telescope
    flux: float


@dataclass(frozen=True)
class _Fitted:
    """One model of the primary. `body` is on the frame's grid, with a flux of one."""

    nature: Nature
    body: Array
    solution: Solution
    doubt: float
    limb: Limb | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    spots: tuple[Source, ...] = ()  # in `body`
    moons: tuple[Source, ...] = ()  # not in it


def _near_limb(smooth: Array, silhouette: Array, mask: Array, spots: list[Source], box: Box, width: float) -> Array:
    """The pixels that show the limb of `mask` and the `spots`, less those of any bright moon or other lobe."""
    whole, part = Box.of(mask.shape), smooth[box.slices]
    outside, inside = (ndimage.distance_transform_edt(side[box.slices]) for side in (~mask, mask))
    moons = (above_surface(part, width) > BRIGHT_MOON) & (outside > 2 * width)
    others = ndimage.binary_dilation((silhouette & ~mask)[box.slices] | moons, iterations=int(2 * width))
    near = outside + inside / 2 < MARGIN * width
    for spot in spots:
        near |= box.radius(spot.x, spot.y) < MARGIN * width
    return reframe(near & ~others, box, whole)


def _as_airless(window: _Window, family: Airless, first: Array, spots: Sequence[Source] = ()) -> _Fitted:
    """The outline with its `spots`."""
    spotted, flux = Spotted(family, tuple(spots)), window.flux / (1 + sum(spot.flux for spot in spots))
    own, telescope = spotted.own, window.telescope
    both = solve(Joint(spotted, telescope, window.pixels), np.r_[np.zeros(own), first], flux, sharp_first=True)
    solution = replace(both, body=both.body[own:], covariance=both.covariance[own:, own:])
    body = reframe(spotted.image(both.body), spotted.box, window.whole)
    doubt, limb = moon_height(telescope, both.psf, both.covariance)[1], _limb(family, solution)
    lit = body > 1e-6 * family.image(solution.body).max()
    return _Fitted(Nature.AIRLESS, body * lit, solution, doubt, limb, spots=tuple(spotted.fitted(both.body)))


def _doubt_between(telescope: Telescope, solution: Solution, other: Array) -> float:
    """The relative error of a moon's flux, if the PSF may be a solution's, one with `other` values, or any between."""
    (own, error), (rival, _) = (moon_height(telescope, psf, solution.covariance) for psf in (solution.psf, other))
    return float(np.hypot(error, min(abs(np.log(abs(rival / own))), 1) / np.sqrt(3)))


def _as_point(window: _Window, family: Airless, rival: _Fitted) -> _Fitted:
    """The point may be as large as the `rival` body that fits best, or anything less, and its doubt says so."""
    telescope, body = window.telescope, np.zeros(window.whole.shape, np.float32)
    place = Point(family.x, family.y, Box.of(telescope.shape).moved(family.box.y0, family.box.x0))
    solution = solve(Joint(place, telescope, window.pixels), np.zeros(2), window.flux, sharp_first=False)
    x, y = np.add(solution.body, (family.x, family.y)).tolist()
    row, column = window.whole.nearest(x, y)
    body[row, column] = 1
    doubt = _doubt_between(telescope, solution, rival.solution.psf)
    return _Fitted(Nature.POINT, body, solution, doubt, offset=(x - column, y - row))


def _as_featured(telescope: Telescope, outline: _Fitted, lobes: Array) -> _Fitted:
    """The start of a free image. Unless a spot shows the PSF, the outline's speckles have taken up the features,
    and its core any haze. So the true core may be as sharp as the telescope allows, and the doubt says so.
    """
    psf = outline.solution.psf.copy()
    if not outline.spots:
        psf[Telescope.SMOOTH :], psf[0] = 0, min(psf[0], np.log(WIDEST_CORE))
    body = outline.body + lobes * np.median(outline.body[outline.body > 0])
    solution, sharpest = replace(outline.solution, psf=psf), psf.copy()
    sharpest[0], sharpest[Telescope.JITTER] = min(psf[0], 0), (np.log(1e-6), 0, 0)
    doubt = _doubt_between(telescope, solution, sharpest)
    return replace(outline, nature=Nature.FEATURED, body=body, solution=solution, doubt=doubt)


def _is_hidden(body: Array, saturated: Array) -> bool:
    return bool(saturated[body > 0.1 * body.max()].all())


def _sharpest_spot(window: _Window, alone: _Fitted) -> tuple[float, float]:
    """The (x, y) beyond the limb where the light peaks most sharply. A speckle is as broad as the body."""
    pixels, width = window.pixels, window.telescope.diffraction
    places = np.c_[pixels.columns, pixels.rows]
    outside = ndimage.distance_transform_edt(alone.body < 0.1 * alone.body.max())[pixels.rows, pixels.columns]
    signal = np.log(np.hypot(pixels.signal, 3 * np.sqrt(pixels.variance)))
    apart = distance.cdist(places, places, "sqeuclidean") / width**2
    narrow, wide = (np.exp(-sharpness * apart) for sharpness in (6, 1.5))
    whole = wide.sum(1) > 0.8 * wide.sum(1).max()  # not at the rim of the pixels
    height = narrow @ signal / narrow.sum(1) - wide @ signal / wide.sum(1)
    x, y = places[np.argmax(np.where(whole & (outside > width), height, -np.inf))].tolist()
    return x, y


def _with_moon(window: _Window, family: Airless, first: Array, alone: _Fitted) -> _Fitted:
    """The outline fitted again, with a moon at the sharpest spot beside it, if that is better.

    A point's PSF can hold a moon and a body's cannot, so a moon that was left out would decide between the two.
    """
    both = _as_airless(window, family, first, [Source(*_sharpest_spot(window, alone), FIRST_MOON)])
    if both.solution.evidence < alone.solution.evidence + 2 * DECISIVE:  # on Hertha, a speckle gains up to 30
        return alone
    body = reframe(family.image(both.solution.body), family.box, window.whole)
    moons = tuple(replace(spot, blur=0.0) for spot in both.spots)
    return replace(both, body=body * (body > 1e-6 * body.max()), spots=(), moons=moons)


def _length(family: Airless, outline: _Fitted, width: float) -> float:
    """The outline's longest chord through its centre, in lambda/D."""
    radii = family.limb(outline.solution.body, np.linspace(0, 2 * np.pi, LIMB_ANGLES, endpoint=False))
    return float(radii.reshape(2, -1).sum(0).max() / (width * np.exp(outline.solution.psf[0])))


def _best_model(
    window: _Window, family: Airless, first: Array, lobes: Array, spots: list[Source], saturated: Array
) -> _Fitted:
    outline, width = _as_airless(window, family, first, spots), window.telescope.diffraction
    if RESOLVED < _length(family, outline, width) < WIDEST_POINT:
        outline = _with_moon(window, family, first, outline)
    length = _length(family, outline, width)
    if (hidden := _is_hidden(outline.body, saturated)) or length < WIDEST_POINT:
        point = _as_point(window, family, outline)
        psf = window.telescope.image(point.solution.psf)
        has_core = fwhm(psf, Box.centred(psf.shape)) < BLUNTEST_CORE * width or hidden
        if length < RESOLVED or (has_core and point.solution.evidence > outline.solution.evidence + DECISIVE):
            return point
    # A misfit that comes with a plain surface is the PSF's, and a free object would only take it up.
    marked = 2 * family.radius > FEATURELESS * width and outline.solution.body[-family.markings :].std() > MARKED
    if spots or lobes.any() or (marked and outline.solution.unexplained > UNEXPLAINED):
        return _as_featured(window.telescope, outline, lobes)
    return outline


def _centred(best: _Fitted, psf: Array, width: float) -> tuple[_Fitted, Array]:
    """Under a lopsided halo the fit can build the PSF's core from speckles, far from its origin. Move both back."""
    smooth, offsets, whole = ndimage.gaussian_filter(psf, width / 2), Box.centred(psf.shape), Box.of(best.body.shape)
    dy, dx = np.add(np.unravel_index(smooth.argmax(), psf.shape), (offsets.y0, offsets.x0)).tolist()
    if np.hypot(dy, dx) <= max(width, SLID_PX):
        return best, psf
    body, moons = reframe(best.body, whole.moved(dy, dx), whole), tuple(moon.moved(dx, dy) for moon in best.moons)
    limb = best.limb and replace(best.limb, x=best.limb.x + dx, y=best.limb.y + dy)
    return replace(best, body=body, limb=limb, moons=moons), np.roll(psf, (-dy, -dx), (0, 1))


@breaking_down(NO_BODY)
def fit_core(frame: Frame, *, diffraction_px: float | None = None) -> Core:
    """The start of the deconvolution. `diffraction_px` is lambda/D, if the header gives it."""
    signal, noise, whole = frame.signal(), frame.noise.scaled(1 / frame.plateau), Box.of(frame.image.shape)
    primary, spikes = sight(signal, noise, (frame.x, frame.y))
    signal = np.where(spikes, median3(median3(signal)), signal)
    variance = noise.variance(ndimage.uniform_filter(signal, 3))
    width, stated = measure_resolution(signal, np.sqrt(variance), primary.mask, frame.saturated, diffraction_px)
    level, silhouette = outermost_limb(primary, width, np.sqrt(noise.read_variance))

    mask = _largest_part(silhouette)
    family, first = Airless.around(mask, width)
    box, alone = family.box.grown(int(MARGIN * width)) & whole, signal.copy()
    for star in primary.stars:
        alone -= radial_profile(signal, *star)
    spots = bright_spots(primary.smooth, mask, width) if 2 * family.radius > FEATURELESS * width else []
    near = _near_limb(primary.smooth, silhouette, mask, spots, box, width)
    pixels = _pixels(frame, alone, variance + frame.excess_variance(), near & (frame.good | frame.saturated) & ~spikes)
    exact = Grid.of(Box.holding(near), family.box)
    shape = np.maximum(
        np.minimum(exact.shape, np.add(exact.window.shape, int(WRAP * width))), Spotted(family, tuple(spots)).box.shape
    )
    telescope = Telescope(fast_shape(*shape), width, DIFFRACTION_ERROR[not stated])
    window = _Window(whole, pixels, telescope, float(np.maximum(alone[box.slices], 0).sum()))
    best = _best_model(window, family, first, silhouette & ~mask, spots, frame.saturated)

    fluxes, (best, psf) = telescope.fluxes(best.solution.psf), _centred(best, telescope.image(best.solution.psf), width)
    unit = float(fluxes.sum()) * frame.plateau
    stars = [Source(x, y, float(signal[whole.nearest(x, y)] / psf.max())) for x, y in primary.stars]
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
        stars=tuple(source.scaled(unit) for source in (*stars, *best.moons)),
        hidden=_is_hidden(best.body, frame.saturated),
    )
