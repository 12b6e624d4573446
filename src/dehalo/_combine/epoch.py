"""Find the moons of one epoch: subtract the speckles that its frames share, and search what is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.chance import Trials
from dehalo._combine.found import Found
from dehalo._combine.plain import Blend, PlainSpeckles, plain_views
from dehalo._combine.search import KEPT_SNR, SOURCE_SNR, Search, Settings
from dehalo._combine.speckles import Hidden, Speckles
from dehalo._combine.stack import Stack
from dehalo._combine.verdict import PARTED, Verdict, single_frame_chance
from dehalo._combine.views import Path, View, pupil_matrices
from dehalo._detect.limits import Limits, detection_limits
from dehalo._numerics.arrays import Array

MINUTES_PER_DAY = 1440
LEAST_FRAMES = 4  # for motion alone to part moons from speckles
FIRST_CLIP = 5.0  # sigma: the pattern takes no more of a bright source, so that even one that keeps still is found
LAST_CLIP = 30.0  # above the brightest speckles, which would otherwise stay in every frame
TYPICAL_SEPARATION = 15.0  # FWHM


@dataclass(frozen=True)
class Epoch:
    """`sigma` is the highest stack over all velocities. `rest` has the bright tracks taken out."""

    views: list[View]
    mjd: float | None
    minutes: Array
    moving: bool
    found: list[Found]
    sigma: Array
    velocity: Array
    rest: Stack
    limits: Limits
    limits_5_sigma: Limits
    trials: Trials
    threshold: float
    null_snr: float
    peak_covariance: Array  # on the sky, of a peak of unit S/N
    psf_stars: list[str]


def _has_diversity(views: list[View], stars: Sequence[View], minutes: Array, settings: Settings) -> bool:
    """Whether some frame shows the speckles of a moon's place without the moon."""
    width = views[0].width_mas
    places = np.array(
        [
            np.linalg.solve(view.geometry.matrix @ matrix, [TYPICAL_SEPARATION * width, 0])
            for view, matrix in zip(views, pupil_matrices(views), strict=True)
        ]
    )
    moves = len(views) >= LEAST_FRAMES and np.ptp(minutes) * settings.max_speed_mas_min > 0.5 * width
    return views[0].on_sky and bool(stars or moves or np.hypot(*np.ptp(places, axis=0)) > 0.7 * width)


def _flux_to_hide(views: list[View], found: Found) -> float:
    """No more than the maps held there, with room for a dark speckle. A faint track is only kept out of statistics."""
    path = Path(views, found.verdict.track.pixels)
    most = np.inf  # a fixed source's path may have been moved off the searched pixels
    if path.weight.any():
        most = float(np.average(path.flux(), weights=path.weight) + path.weight.max() ** -0.5)
    return min(found.contrast, most) * (found.snr > KEPT_SNR)


def _without_speckles(
    views: list[View], stars: Sequence[View], minutes: Array, settings: Settings, star_velocity: Array | None
) -> Search:
    """A search of the cleaned maps. Bright sources are found first, so that the pattern can be fitted without them."""
    plain = plain_views([*views, *stars])  # before the guard, whose edge would ring in their pattern
    for view in views if len(views) >= LEAST_FRAMES else ():
        view.guard_limb()

    def cleaned(hidden: Hidden, clip: float) -> Search:
        count, fitted = len(views), Speckles(views, stars, hidden, clip)
        speckles = (
            Blend(fitted, PlainSpeckles(plain[:count], plain[count:], hidden, clip), views, hidden) if plain else fitted
        )
        maps = [speckles.subtracted(index) for index in range(count)]
        return Search(maps, minutes, settings, star_velocity, speckles, hidden)

    first = cleaned((), FIRST_CLIP)
    first.follow_fast_sources()
    first.follow_all(*first.stack.extremes(first.velocities), least=SOURCE_SNR, rounds=1)
    hidden = [
        (found.verdict.track.pixels, _flux_to_hide(views, found))
        for found in first.found
        if found.verdict.kind in ("moon", "ambiguous", "star", "detector")
    ]
    speckles = [found for found in first.found if found.verdict.kind == "speckle" and found.snr > KEPT_SNR]
    del first
    search = cleaned(hidden, LAST_CLIP)
    search.found += speckles  # they are subtracted now, and the user should still see why they are no moons
    return search


def combine(
    views: list[View], settings: Settings, star_velocity: Array | None = None, stars: Sequence[View] = ()
) -> Epoch:
    """`star_velocity` is that of the background relative to the primary, in mas/min. `stars` are frames of PSF stars.

    The views' maps are used up.
    """
    views = sorted(views, key=lambda view: (view.mjd or 0, view.name))
    dates = np.array([view.mjd for view in views], float)
    mjd = float(dates.mean()) if np.isfinite(dates).all() else None
    minutes = np.zeros(len(views)) if mjd is None else (dates - mjd) * MINUTES_PER_DAY
    if _has_diversity(views, stars, minutes, settings):
        search = _without_speckles(views, stars, minutes, settings, star_velocity)
    else:
        search = Search(views, minutes, settings, star_velocity)
    search.follow_fast_sources()
    shown = best, which = search.stack.extremes(search.velocities)
    spread, retained, weight = search.typical_noise()
    error = spread / retained / np.sqrt(np.where(weight > 0, weight, np.nan))
    sigma = np.where(weight > 0, shown[0][0] - (0 if search.moving else shown[0][1]), np.nan) / spread
    velocity = search.velocities[shown[1][0]]
    best, which = search.follow_all(best, which, least=0.0)
    nulls = search.null_peaks(best, which)
    tracks = [search.remeasured(item) for item in search.found]
    search.stack.planes *= np.array([retained, retained**2]) / spread**2
    trials, found = search.trials.checked_against(nulls), []
    for item in sorted(tracks, key=lambda item: -item.snr):
        chance, verdict = trials.false_alarm(search.tails.gaussian(item.snr, item.verdict.track)), item.verdict
        if item.retained < PARTED and views[0].barely_resolved:  # a speckle would be in every frame too
            chance = max(chance, single_frame_chance(views, verdict.track))
        if (verdict.kind in ("moon", "ambiguous") or verdict.like_a_speckle) and chance > settings.false_alarm:
            verdict = Verdict("marginal", "noise could have made it", verdict.track)
        elif verdict.kind == "moon" and search.left_the_grid(item):
            verdict = Verdict("marginal", "faint, and faster than the speeds that were searched", verdict.track)
        found.append(replace(item, verdict=verdict, false_alarm=chance))
    threshold = trials.level(-np.log1p(-settings.false_alarm))
    needed = search.tails.level(threshold, search.separation, len(views))
    return Epoch(
        views=search.views,
        mjd=mjd,
        minutes=minutes,
        moving=search.moving,
        found=found,
        sigma=sigma,
        velocity=velocity,
        rest=search.stack,
        limits=detection_limits(error, search.separation, search.width, needed),
        limits_5_sigma=detection_limits(error, search.separation, search.width, 5.0),
        trials=trials,
        threshold=threshold,
        null_snr=max(nulls, default=np.nan),
        peak_covariance=search.covariance,
        psf_stars=[star.name for star in stars],
    )
