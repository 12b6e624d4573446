"""The choice between the models of the primary. Each is fitted to the same pixels, and the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._core_fit.airless import Airless
from dehalo._core_fit.joint import Body, Joint, Pixels, Point, moon_height
from dehalo._core_fit.result import Limb, Nature
from dehalo._core_fit.solve import MISFIT_COST, Solution, solve
from dehalo._core_fit.spots import Spotted, holding
from dehalo._core_fit.telescope import Telescope
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.points import Source, fwhm

# Lengths are in lambda/D.
RESOLVED = 1.75  # long. A shorter body's transform has no zero below 0.7 D/lambda, so its blur might be jitter.
WIDEST_POINT = 2 * RESOLVED  # long: no PSF with a core passes for a longer body
BLUNTEST_CORE = 2.0  # FWHM: a wider PSF has no core
DECISIVE = 20.0  # the logarithm of the evidence changes by this much with the way that a frame is cut
OVERWHELMING = 100.0  # by taking up halo, Hertha gains up to about half of the bar that this sets
FIRST_MOON = 0.01  # of the body's flux, to start from
UNEXPLAINED = 0.03  # the share of the pixels that moons and defects may spoil
MARKED = 0.2  # the albedo's contrast. Titan has 0.26, and a plain body under a spoilt PSF at most 0.14.
LIMB_ANGLES = 72

Start = tuple[Airless, Array]  # a family of outlines, and the values that a fit of it starts from


def _limb(family: Airless, solution: Solution) -> Limb:
    angles = np.linspace(0, 2 * np.pi, LIMB_ANGLES, endpoint=False)
    series, radii = family.series(angles), family.limb(solution.body, angles)
    variance = np.einsum("ia,ij,ja->a", series, solution.covariance[: family.terms, : family.terms], series)
    return Limb(family.x, family.y, radii, radii * np.sqrt(variance), float(np.sqrt(solution.covariance[0, 0])))


@dataclass(frozen=True)
class Window:
    """What every model is fitted to: the `pixels` round the body, their possible PSFs, and about their `flux`.

    `sharpness` says how sharply the light peaks at each of those pixels. Every model has the same `moons`, each with
    about its share of the body's flux. A `plain` body is barely marked.
    """

    whole: Box
    pixels: Pixels
    sharpness: Array
    telescope: Telescope
    flux: float
    moons: tuple[Source, ...] = ()
    plain: bool = False


@dataclass(frozen=True)
class Fitted:
    """One model of the primary. `body` is on the frame's grid, with a flux of one."""

    nature: Nature
    body: Array
    solution: Solution
    doubt: float
    limb: Limb | None = None
    offset: tuple[float, float] = (0.0, 0.0)
    spots: tuple[Source, ...] = ()  # in `body`
    moons: tuple[Source, ...] = ()  # not in it
    contrast: float = 0.0  # of the albedo


def _with_spots(
    window: Window, body: Body, box: Box, first: Array, spots: Sequence[Source]
) -> tuple[Solution, Array, list[Source]]:
    """A body's solution, its image with these `spots`, and the fitted spots followed by the window's moons."""
    spotted = Spotted(body, tuple(spots), window.moons, box)
    own, flux = spotted.own, window.flux / (1 + sum(spot.flux for spot in (*spots, *window.moons)))
    joint = Joint(spotted, window.telescope, window.pixels)
    both = solve(joint, np.r_[np.zeros(own), first], flux, sharp_first=isinstance(body, Airless), plain=window.plain)
    solution = replace(both, body=both.body[own:], covariance=both.covariance[own:, own:])
    return solution, reframe(spotted.image(both.body, with_moons=False), box, window.whole), spotted.fitted(both.body)


def _as_airless(window: Window, family: Airless, first: Array, spots: Sequence[Source] = ()) -> Fitted:
    """The outline with its `spots`."""
    box = holding(family.box, (*spots, *window.moons), family.width)
    solution, body, fitted = _with_spots(window, family, box, first, spots)
    doubt, limb = moon_height(window.telescope, solution.psf, solution.covariance)[1], _limb(family, solution)
    body *= body > 1e-6 * family.image(solution.body).max()
    own, moons = tuple(fitted[: len(spots)]), tuple(fitted[len(spots) :])
    return Fitted(
        Nature.AIRLESS, body, solution, doubt, limb, spots=own, moons=moons, contrast=family.contrast(solution.body)
    )


def _doubt_between(telescope: Telescope, solution: Solution, other: Array) -> float:
    """The relative error of a moon's flux, if the PSF may be a solution's, one with `other` values, or any between."""
    (own, error), (rival, _) = (moon_height(telescope, psf, solution.covariance) for psf in (solution.psf, other))
    return float(np.hypot(error, min(abs(np.log(abs(rival / own))), 1) / np.sqrt(3)))


def _as_point(window: Window, family: Airless, rival: Fitted) -> Fitted:
    """The point may be as large as the `rival` body that fits best, or anything less, and its doubt says so."""
    telescope, body = window.telescope, np.zeros(window.whole.shape, np.float32)
    corner = holding(family.box, window.moons, family.width)
    box = Box.of(telescope.shape).moved(corner.y0, corner.x0)
    solution, _, moons = _with_spots(window, Point(family.x, family.y, box), box, np.zeros(2), ())
    x, y = np.add(solution.body, (family.x, family.y)).tolist()
    row, column = window.whole.nearest(x, y)
    body[row, column] = 1
    doubt = _doubt_between(telescope, solution, rival.solution.psf)
    return Fitted(Nature.POINT, body, solution, doubt, offset=(x - column, y - row), moons=tuple(moons))


def _as_featured(telescope: Telescope, outline: Fitted, lobes: Array) -> Fitted:
    """The start of a free image. The outline's PSF has taken up any haze.

    So the true core may be as sharp as the telescope allows, and the doubt says so.
    """
    sharpest = outline.solution.psf.copy()
    sharpest[0], sharpest[Telescope.JITTER] = min(sharpest[0], 0), (np.log(1e-6), 0, 0)
    body = outline.body + lobes * np.median(outline.body[outline.body > 0])
    doubt = _doubt_between(telescope, outline.solution, sharpest)
    return replace(outline, nature=Nature.FEATURED, body=body, doubt=doubt)


def is_hidden(body: Array, saturated: Array) -> bool:
    return bool(saturated[body > 0.1 * body.max()].all())


def _sharpest_spot(window: Window, alone: Fitted) -> tuple[float, float]:
    """The (x, y) beyond the limb where the light peaks most sharply. A speckle is as broad as the body."""
    pixels, width = window.pixels, window.telescope.diffraction
    outside = ndimage.distance_transform_edt(alone.body < 0.1 * alone.body.max())[pixels.rows, pixels.columns]
    free = outside > width
    for moon in alone.moons:
        free &= np.hypot(pixels.columns - moon.x, pixels.rows - moon.y) > 2 * width
    best = np.argmax(np.where(free, window.sharpness, -np.inf))
    return float(pixels.columns[best]), float(pixels.rows[best])


def _gain(window: Window, free: Fitted, plain: Fitted) -> float:
    """The logarithm of the evidence for a `free` model over a `plain` one.

    Where both misfit alike, as under a poorly corrected PSF, any freedom gains about what the unexplained pixels cost.
    That much does not count, unless the free model explains as many pixels as it leaves.
    """
    left, explained = free.solution.unexplained, max(plain.solution.unexplained - free.solution.unexplained, 0)
    misfit = MISFIT_COST * max(left - explained, 0) * window.pixels.rows.size
    return free.solution.evidence - plain.solution.evidence - misfit


def _with_moon(window: Window, family: Airless, first: Array, alone: Fitted) -> Fitted:
    """The outline fitted again, with a moon at the sharpest spot beside it, if that is better.

    A point's PSF can hold a moon and a body's cannot, so a moon that was left out would decide between the two.
    One that grows into a disc has left its spot, and stands for the halo. One that lies too far out for the PSF's
    grid to hold it with the body is left to the search.
    """
    moons = (*window.moons, Source(*_sharpest_spot(window, alone), FIRST_MOON))
    if np.greater(holding(family.box, moons, family.width).shape, window.telescope.shape).any():
        return alone
    both = _as_airless(replace(window, moons=moons), family, first)
    better = both.solution.evidence - alone.solution.evidence > 2 * DECISIVE  # on Hertha, a speckle gains up to 30
    return both if better and not both.moons[-1].is_resolved(window.telescope.diffraction) else alone


def _chord(family: Airless, outline: Fitted) -> float:
    """The outline's longest chord through its centre, in px."""
    radii = family.limb(outline.solution.body, np.linspace(0, 2 * np.pi, LIMB_ANGLES, endpoint=False))
    return float(radii.reshape(2, -1).sum(0).max())


def _length(family: Airless, outline: Fitted, width: float) -> float:
    """That chord in the lambda/D that was fitted."""
    return _chord(family, outline) / float(width * np.exp(outline.solution.psf[0]))


def _psf_width(window: Window, fitted: Fitted) -> float:
    psf = window.telescope.image(fitted.solution.psf)
    return fwhm(psf, Box.centred(psf.shape))


def _from_any_start(window: Window, starts: Sequence[Start], first: Fitted) -> tuple[Airless, Fitted]:
    """The best outline that its own PSF resolves. `first` is the fit from the first start.

    The first edge may be that between a body's two tones, so a wider start is tried. Either may enclose both images
    of a PSF with two peaks, so each is also tried narrower, and plain. Markings can hold the PSF's blur, so they must
    gain decisively. A body that its PSF does not resolve can fit best of all, because that PSF holds the rest of it.
    """

    def is_resolved(fit: tuple[Airless, Fitted]) -> bool:
        return _chord(*fit) > RESOLVED * _psf_width(window, fit[1])

    def merit(fit: tuple[Airless, Fitted]) -> tuple[bool, float]:
        return is_resolved(fit), fit[1].solution.evidence

    bare = replace(window, plain=True)
    marked = max([(starts[0][0], first), (starts[1][0], _as_airless(window, *starts[1]))], key=merit)
    plain = max([(one, _as_airless(bare, one, one.shrunk(values))) for one, values in starts], key=merit)
    if (resolved := is_resolved(marked)) != is_resolved(plain):
        return marked if resolved else plain
    return marked if _gain(window, marked[1], plain[1]) > DECISIVE else plain


def _best_outline(window: Window, starts: Sequence[Start], spots: list[Source]) -> tuple[Airless, Fitted]:
    """Markings can stand in for a close moon or for a wrong limb, so a fit that needs them is tried in other ways too.

    Beside a short body the light left over is a moon, or a speckle, which a wider outline would swallow.
    """
    (family, values), width = starts[0], window.telescope.diffraction

    def is_marked(fit: Fitted) -> bool:
        return not spots and fit.contrast > MARKED and _length(family, fit, width) > WIDEST_POINT

    best = _as_airless(window, family, values, spots)
    if is_marked(best) or RESOLVED < _length(family, best, width) < WIDEST_POINT:
        best = _with_moon(window, family, values, best)
    return _from_any_start(window, starts, best) if is_marked(best) else (family, best)


def _with_finer_markings(window: Window, family: Airless, outline: Fitted, spots: Sequence[Source]) -> Fitted:
    """What the albedo is too coarse to hold goes into the PSF, and a free object would then be fitted under that."""
    finer = finely_marked(window, (family, outline.solution.body), spots)
    return max(outline, finer, key=lambda fit: fit.solution.evidence)


def finely_marked(window: Window, start: Start, spots: Sequence[Source]) -> Fitted:
    """The outline with an albedo twice as fine as that of its `start`."""
    return _as_airless(window, *start[0].finer(start[1]), spots)


def beats(outline: Fitted, window: Window, start: Start, spots: Sequence[Source]) -> bool:
    """Whether an `outline` has far more evidence than that from another `start`, on the same pixels.

    An outline can gain by taking up halo, and more so under an albedo that falls to almost nothing. So the bar is
    high. Taking up halo leaves the PSF's core as it was, so the bar falls with the area of that core. What the
    `outline` took in may also be a close moon, so it must beat its rival with a trial moon too.
    """
    rival = _as_airless(window, *start, spots)
    sharpened = _psf_width(window, outline) / _psf_width(window, rival)
    if _gain(window, outline, rival) <= OVERWHELMING * (max(outline.contrast, 1) * sharpened) ** 2:
        return False
    return bool(spots or _gain(window, outline, _with_moon(window, *start, rival)) > DECISIVE)


def best_model(window: Window, starts: Sequence[Start], lobes: Array, spots: list[Source], saturated: Array) -> Fitted:
    """The `starts` are those of the silhouette and of a fainter isophote."""
    (family, outline), width = _best_outline(window, starts, spots), window.telescope.diffraction
    length = _length(family, outline, width)
    if (hidden := is_hidden(outline.body, saturated)) or length < WIDEST_POINT:
        point = _as_point(window, family, outline)
        better = _gain(window, outline, point) < -DECISIVE
        if length < RESOLVED or (better and (hidden or _psf_width(window, point) < BLUNTEST_CORE * width)):
            return point
        if better:  # only its blunt PSF speaks against the point, and a poor correction can give that
            outline = replace(outline, doubt=_doubt_between(window.telescope, outline.solution, point.solution.psf))
    # A misfit that comes with a plain surface is the PSF's, and a free object would only take it up.
    marked = family.can_show_features and outline.contrast > MARKED
    if marked and outline.solution.unexplained > UNEXPLAINED:
        return _as_featured(window.telescope, _with_finer_markings(window, family, outline, spots), lobes)
    return _as_featured(window.telescope, outline, lobes) if spots or lobes.any() else outline
