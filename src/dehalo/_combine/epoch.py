"""Find the moons of one epoch: frames in; maps, tracks, measurements and kinds out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.depth import measure_depth
from dehalo._combine.filters import MapBank, through_best_filter
from dehalo._combine.identity import Identity
from dehalo._combine.maps import trusted_maps
from dehalo._combine.nulls import Trials
from dehalo._combine.photometry import measured
from dehalo._combine.point import PointBank, is_point
from dehalo._combine.search import Found, Heights, Plan, Settings, Stage, dips, evident, restored, search
from dehalo._combine.stack import SkyGrid, Stack, velocity_grid
from dehalo._combine.tracks import Reader, linked_moons
from dehalo._combine.views import Frames, View
from dehalo._detect.limits import Limits
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array

MINUTES_PER_DAY = 1440
LEAST_FRAMES = 4  # for motion alone to part moons from speckles
TYPICAL_SEPARATION = 15.0  # FWHM
MOST_PASSES = 3
SETTLED = 0.1  # FWHM that a source may move from one pass to the next, and the share by which its flux may change
KEPT_SNR = 8.0  # weaker tracks stay in the maps, where the orbit search can add them up
SPOILT = 3.0  # times the usual noise of the epoch's frames


@dataclass(frozen=True)
class Epoch:
    """`sigma` is the highest stack over all velocities. `rest` has the bright tracks taken out.

    `threshold` is the Gaussian sigma that a moon needs at a typical separation, and `null_snr` the highest that the
    negated maps reach. `spoilt` names the frames that count for little.
    """

    frames: Frames
    mjd: float | None
    moving: bool
    found: list[Found]
    sigma: Array
    velocity: Array
    rest: Stack
    limits: Limits
    limits_5_sigma: Limits
    tail_scale: float
    threshold: float
    null_snr: float
    null_false_alarm: float
    spoilt: list[str]


def _has_diversity(frames: Frames, settings: Settings) -> bool:
    """Whether some frame shows the speckles of a moon's place without the moon."""
    count, width = len(frames.views), frames.width_mas
    places = frames.places(frames.pixels(np.tile([TYPICAL_SEPARATION * width, 0], (count, 1))))
    moves = count >= LEAST_FRAMES and frames.span * settings.max_speed_mas_min > 0.5 * width
    return frames.views[0].on_sky and bool(frames.stars or moves or np.hypot(*np.ptp(places, axis=0)) > 0.7 * width)


def _plan(frames: Frames, settings: Settings, star_velocity: Array | None) -> Plan:
    diverse = _has_diversity(frames, settings)
    if diverse:
        frames = replace(frames, point=is_point(frames))
        bank = PointBank.of(frames) if frames.point else MapBank()
        frames = through_best_filter(frames, bank, settings.usual_speed)
    width = frames.width_mas
    maps, grid = trusted_maps(frames), SkyGrid.covering(frames.views, settings.radius_mas)
    velocities = velocity_grid(frames.span, width, settings.max_speed_mas_min)
    radii = frames.views[0].diameter_mas / 2 + RESPONSE_RADII * width
    lengths = np.array([np.linalg.det(frames.peak_covariance(radius)) ** 0.25 for radius in radii])
    fastest = np.hypot(*velocities.T).max()
    view, own = frames.views[middle := len(frames.views) // 2], maps[middle]
    separation = view.separation()[own.weight > 0] * view.geometry.scale_mas
    prior = (separation < (settings.radius_mas or np.inf)) / np.maximum(separation, width)
    reach = float(prior.sum()) * view.geometry.scale_mas**2
    trials = Trials(radii, lengths, reach, float(fastest * np.std(frames.minutes)))
    return Plan(frames, maps, settings, star_velocity, grid, velocities, trials, diverse)


def _seeds(plan: Plan) -> list[tuple[Array, Array]]:
    """Tracks that single frames point to: their moons linked at any speed, or moving as the stars do."""
    frames, still = plan.frames, np.zeros(2)
    peaks = [
        (view.geometry.to_sky(np.array([peak["x"], peak["y"]])), minute)
        for view, minute in zip(frames.views, frames.minutes, strict=True)
        for peak in view.peaks
        if len(frames.views) == 1 or peak["kind"] in ("moon", "star")
    ]
    if len(frames.views) < 3:  # any two points lie on a line
        return [(place, still) for place, _ in peaks]
    star = plan.star_velocity
    fast = star is not None and np.hypot(*star) > plan.settings.max_speed_mas_min
    passing = [(place - star * minute, star) for place, minute in peaks[:50]] if star is not None and fast else []
    reader = Reader(frames, plan.maps)
    recurring = [
        line
        for line in passing
        if np.count_nonzero((track := reader.along(*line)).flux * np.sqrt(track.weight) > 3) > 1
    ]
    linked = [
        (place, velocity if plan.moving or np.hypot(*velocity) * frames.span > 0.5 * frames.width_mas else still)
        for place, velocity in linked_moons(frames)
    ]
    return linked + recurring


def _is_settled(frames: Frames, given: Sequence[Found], sources: Sequence[Found]) -> bool:
    """Whether each source is as it was taken out of the maps. One that was measured with itself in them is not."""

    def alike(old: Found, new: Found) -> bool:
        moved = np.hypot(*(new.track.pixels - old.track.pixels).T).max() / frames.views[0].width
        return bool(moved < SETTLED and abs(new.contrast / old.contrast - 1) < SETTLED)

    return all(any(alike(old, new) for old in given) for new in sources)


def _final(plan: Plan, found: Found) -> Found:
    """A track with its flux and its false-alarm probability, and with the kind that this leaves it."""
    expected = plan.trials.expected(found.null.gaussian(found.snr), float(np.hypot(*found.track.position)))
    found = measured(plan, replace(found, false_alarm=float(-np.expm1(-expected))))
    identity = found.identity
    if identity.kind in ("moon", "ambiguous") and found.false_alarm > plan.settings.false_alarm:
        note = "noise could have made it" + (f", and {identity.note}" if identity.note else "")
        identity = Identity("marginal", note, found.track)
    return replace(found, identity=identity)


def _spoilt(frames: Frames, stage: Stage) -> list[str]:
    weights = np.array([np.median(maps.weight[::4, ::4]) for maps in stage.maps])
    return [
        view.name for view, weight in zip(frames.views, weights, strict=True) if weight * SPOILT**2 < np.median(weights)
    ]


def combine(
    views: Sequence[View], settings: Settings, star_velocity: Array | None = None, stars: Sequence[View] = ()
) -> Epoch:
    """`star_velocity` is the background's relative to the primary, in mas/min. `stars` are frames of PSF stars."""
    views = sorted(views, key=lambda view: (view.mjd or 0, view.name))
    dates = np.array([view.mjd for view in views], float)
    mjd = float(dates.mean()) if np.isfinite(dates).all() else None
    minutes = np.zeros(len(views)) if mjd is None else (dates - mjd) * MINUTES_PER_DAY
    plan = _plan(Frames.of(views, minutes, stars if len(views) > 1 else ()), settings, star_velocity)

    # Bright sources bend the subtraction, so each pass leaves out those that the last one found.
    seeds = _seeds(plan)
    first = evident(plan, seeds)
    sources = [found for found in first if found.is_source]
    if not plan.frames.stars:  # those tell a ghost from a moon that lies on a speckle
        plan = replace(plan, ghosts=tuple(found for found in first if found.identity.kind == "speckle"))
    for _ in range(MOST_PASSES):
        last = search(plan, sources, seeds)
        given, sources = sources, [found for found in last.found if found.is_source]
        if _is_settled(plan.frames, given, sources):
            break
    shown = Heights.of(plan, restored(plan, last.stages[1], given), 1e9) if given or seeds else last.heights
    nulls = dips(plan, last)
    plan = replace(plan, trials=plan.trials.checked_against(nulls))
    subtracted = [ghost for ghost in plan.ghosts if not any(ghost is item for item in last.found)]
    found = [_final(plan, item) for item in (*last.found, *subtracted)]

    both = tuple(
        stage.shadowed_by(plan.frames, [one for one in sources if one.snr > KEPT_SNR]) for stage in last.stages
    )
    faint = [source for source in given if source.snr < KEPT_SNR]
    rest = plan.stack(restored(plan, both[1], faint))
    weight = rest.along(np.zeros(2))[1]
    depth = measure_depth(plan, both, weight)
    limits, limits_5_sigma = depth.limits(plan, weight)
    share = depth.kept / depth.gain
    chances = [float(plan.trials.expected(*dip)) for dip in nulls]
    return Epoch(
        frames=plan.frames,
        mjd=mjd,
        moving=plan.moving,
        found=sorted(found, key=lambda item: -item.snr),
        sigma=np.where(shown.best.any(0), shown.best[0] - (0 if plan.moving else shown.best[1]), np.nan),
        velocity=plan.velocities[shown.which[0]],
        rest=replace(rest, planes=rest.planes * (np.array([share, share**2]) / depth.spread**2)),
        limits=limits,
        limits_5_sigma=limits_5_sigma,
        tail_scale=plan.trials.scale,
        threshold=plan.threshold(TYPICAL_SEPARATION * plan.frames.width_mas),
        null_snr=max((sigma for sigma, _ in nulls), default=np.nan),
        null_false_alarm=float(-np.expm1(-min(chances, default=np.nan))),
        spoilt=_spoilt(plan.frames, both[1]),
    )
