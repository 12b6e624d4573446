"""The body of an epoch: the order of the steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dehalo._body import errors
from dehalo._body.joint import Solid, Term, fit_outline, fit_surface
from dehalo._body.outline import ellipse_of, traced, with_night_side
from dehalo._body.turning import steady_runs, turns_on_sky
from dehalo._body.views import Shot, View, mostly_featured, on_one_grid, photocentre_of, turned_back
from dehalo._core_fit.result import Nature
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.robust import spread

NO_BODY = "the frames could not be fitted with one body. Look at their pictures in the report, and exclude spoilt ones"
SPOILT = frozenset({"saturated", "core_hidden", "cut_by_edge", "poor_fit"})  # such a frame does not show the whole limb
NIGHT_ERROR = 1 / 3  # relative, of the night side's width where the Sun is known
SHADING_ERROR_RAD = 0.11  # of a phase angle that is read from the shading, for known bodies under real stars
APART = 3.0  # times the frames' scatter


@dataclass(frozen=True)
class Body:
    """`image` sums to one, and `outline` is from its photocentre. A point has no outline, but an upper `limit`.

    Lengths are in the grid's px. `flags` are those that at least half of the `views` have.
    """

    views: list[View]
    nature: Nature
    image: Array
    outline: Array | None
    errors: errors.Errors | None
    limit: float | None
    width: float
    flags: tuple[str, ...]


@dataclass(frozen=True)
class Bodies:
    """The `whole` epoch, its `parts` in time if the outline changes, and its `bands` if it has several filters."""

    whole: Body
    parts: list[Body]
    bands: list[Body]
    scale: float


def _usable(shots: list[Shot]) -> list[Shot]:
    """The sound frames, if there are any; and of those, the points or the resolved, whichever are more."""
    sound = [shot for shot in shots if SPOILT.isdisjoint(shot.flags)] or shots
    points = [shot for shot in sound if shot.nature == Nature.POINT]
    return points if 2 * len(points) >= len(sound) else [shot for shot in sound if shot.nature != Nature.POINT]


def _free_solid(lit: Array, own: Array, sun: complex) -> Solid:
    """A traced outline, with its scatter from the frames' `own` outlines."""
    limb = with_night_side(lit, sun)
    return Solid(limb, [limb + (own.mean(0) - one) / (len(own) - 1) for one in own if len(own) > 1], sun)


def _agreeing(views: list[View]) -> list[View]:
    """Without the frames whose own size stands apart. Such a frame's PSF is wrong, and the joint fit would hold it."""
    misses = np.array([ellipse_of(view.outline).diameter for view in views])
    misses -= np.median(misses)
    allowed = max(APART * spread(misses), errors.FEATURED.diameter * np.median([view.width for view in views]))
    return [view for view, miss in zip(views, misses, strict=True) if abs(miss) <= allowed]


def _night_error(solid: Solid, *, sun_known: bool) -> complex:
    """How far the centre may be off. A sphere's night side is `R (1 - cos(phase))` wide, and moves it by half that."""
    phase, radius = abs(solid.sun), ellipse_of(solid.outline).diameter / 2
    share = NIGHT_ERROR * (1 - np.cos(phase)) if sun_known else np.cos(phase) - np.cos(phase + SHADING_ERROR_RAD)
    return complex(radius * share / 2 * np.exp(1j * np.angle(solid.sun)))


def _radii(outline: Array) -> Array:
    return np.abs(outline - outline.mean())


def _at_mean_time(views: list[View]) -> list[View]:
    if views[0].shot.nature == Nature.POINT or len(views) < 2:
        return views
    radii, dates = np.array([_radii(view.outline) for view in views]), np.array([view.shot.mjd or 0 for view in views])
    return [turned_back(view, angle) for view, angle in zip(views, turns_on_sky(radii, dates), strict=True)]


def _fit(every: list[View], sun: complex | None) -> Body:
    views = _at_mean_time(seen := every if every[0].shot.nature == Nature.POINT else _agreeing(every))
    width, mean = float(np.median([view.width for view in views])), np.mean([view.body for view in views], 0)
    counts = Counter(flag for view in views for flag in view.shot.flags)
    flags = tuple(sorted(flag for flag, count in counts.items() if 2 * count >= len(views)))
    terms, place = [Term(view, mean) for view in views], photocentre_of(views)
    if views[0].shot.nature == Nature.POINT:
        y, x = Box.centred(mean.shape).coordinates()
        image = np.maximum(1 - abs(y - place.imag), 0) * np.maximum(1 - abs(x - place.real), 0)
        limit = float(np.median([view.shot.size * view.width / view.shot.width for view in views]))
        return Body(seen, Nature.POINT, image, None, None, limit, width, flags)
    image = fit_surface(terms, mean)
    if mostly_featured([view.shot for view in views]):
        own = np.array([view.outline for view in views])
        nature, floor, solid = Nature.FEATURED, errors.FEATURED, _free_solid(traced(image), own, sun or 0j)
    else:
        nature, floor, solid = Nature.AIRLESS, errors.AIRLESS, fit_outline(terms, mean, sun)
    apart = errors.disagreement(np.array([view.outline for view in every]))
    doubts = errors.errors_of(solid, floor, width, _night_error(solid, sun_known=sun is not None), apart)
    return Body(seen, nature, image, solid.outline - place, doubts, None, width, flags)


def _runs(whole: Body) -> list[list[View]]:
    """Frames that were taken at once, in several bands, stay together."""
    dates = sorted({view.shot.mjd or 0.0 for view in whole.views})
    if whole.outline is None or len(dates) < 2:
        return [whole.views]
    moments = [[view for view in whole.views if (view.shot.mjd or 0.0) == date] for date in dates]
    radii = np.array([_radii(traced(np.mean([view.body for view in views], 0))) for views in moments])
    return [[view for views in moments[run] for view in views] for run in steady_runs(radii, whole.width)]


def _sized_by(whole: Body, parts: list[Body]) -> Body:
    """One outline that must cover a changing body comes out too large, so it takes the mean size of the parts.

    That it had to be rescaled is an error of each of its points.
    """
    own = [(ellipse_of(part.outline).diameter, len(part.views)) for part in parts if part.outline is not None]
    if not own or whole.outline is None or whole.errors is None:
        return whole
    (sizes, counts), ellipse = np.transpose(own), ellipse_of(whole.outline)
    size, old = float(np.average(sizes, weights=counts)), whole.errors
    miss = size - ellipse.diameter
    wider = {name: np.hypot(getattr(old, name), miss) for name in ("major", "minor", "limb")}
    outline = ellipse.centre + (whole.outline - ellipse.centre) * size / ellipse.diameter
    return replace(whole, outline=outline, errors=replace(old, **wider))


@breaking_down(NO_BODY)
def measure_bodies(shots: list[Shot], phase_deg: float | None = None, sun_pa_deg: float | None = None) -> Bodies:
    """`sun_pa_deg` points from the body towards the Sun, east of north. The phase is held only if both are given."""
    views, scale = on_one_grid(_usable(shots))
    sun = None
    if phase_deg is not None and sun_pa_deg is not None:
        sun = complex(np.radians(phase_deg) * 1j * np.exp(1j * np.radians(sun_pa_deg)))  # east is -x
    whole = _fit(views, sun)
    bands = [[view for view in views if view.shot.band == name] for name in sorted({v.shot.band for v in views})]
    parts, bands_fitted = ([_fit(own, sun) for own in groups if len(groups) > 1] for groups in (_runs(whole), bands))
    return Bodies(_sized_by(whole, parts), parts, bands_fitted, scale)
