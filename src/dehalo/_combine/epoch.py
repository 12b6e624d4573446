"""Find the moons of one epoch: frames in; maps, tracks, measurements and kinds out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.filters import MapBank, through_best_filter
from dehalo._combine.identity import Identity
from dehalo._combine.maps import trusted_maps
from dehalo._combine.nulls import Trials
from dehalo._combine.point import PointBank, deblurred, is_point
from dehalo._combine.search import PARTED, Found, Heights, Plan, Settings, Stage, dips, evident, restored, search
from dehalo._combine.stack import SkyGrid, Stack, velocity_grid
from dehalo._combine.tracks import Reader, linked_moons
from dehalo._combine.views import Frames, View
from dehalo._detect.limits import Limits, detection_limits
from dehalo._moons.accuracy import blur_error, core_doubt
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array
from dehalo._numerics.points import FWHM_PER_SIGMA

MINUTES_PER_DAY = 1440
LEAST_FRAMES = 4  # for motion alone to part moons from speckles
TYPICAL_SEPARATION = 15.0  # FWHM
TYPICAL_SPEED = 0.7  # mas/min
MOST_PASSES = 3
SHAPE_SNR = 15.0  # from which one frame shows a moon's trail and width better than the PSF predicts them
TRACK_SCATTER = 0.5  # of what the subtraction takes: how much that differs with a moon's direction and speed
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
        frames = through_best_filter(frames, bank, min(TYPICAL_SPEED, settings.max_speed_mas_min))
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


def _core_doubt(frames: Frames) -> float:
    """The relative error that the PSF's core leaves in a flux. All frames err alike, so it does not average."""
    points = [view.doubt for view in frames.views if "unresolved" in view.flags]
    return core_doubt(float(np.median(points or [view.doubt for view in frames.views])))


def _blur_doubt(plan: Plan, found: Found) -> float:
    """A peak of Gaussian width `l` loses `s^2 / l^2` of the relative error of the PSF's variance `s^2`.

    Under the PSF itself as filter that is a half, which the core's doubt holds already. A sharper filter loses more.
    """
    width, diameter = plan.frames.width_mas, float(np.median([view.diameter_mas for view in plan.frames.views]))
    length = plan.trials.length(float(np.hypot(*found.track.position)))
    return blur_error(width, diameter) * max((width / FWHM_PER_SIGMA / length) ** 2 - 0.5, 0)


def _with_frames_own(plan: Plan, found: Found) -> Found:
    """A track with what its frames measured themselves: everything if there is one, and else its trail and width."""
    views, track = plan.frames.views, found.track
    peaks = [view.peak_near(pixel) for view, pixel in zip(views, track.pixels, strict=True)]
    if len(views) == 1 and (peak := peaks[0]):
        pixel = np.array([peak["x"], peak["y"]])
        track = replace(track, position=views[0].geometry.to_sky(pixel), pixels=pixel[None])
        numbers = {
            "contrast": 10 ** (-0.4 * peak["dmag"]),
            "snr_given": peak["snr"],
            "false_alarm": peak["false_alarm"],
        }
        return replace(found, identity=replace(found.identity, track=track), **numbers)
    gains = [
        peak["gain"] for peak in peaks if peak and peak["kind"] == "moon" and peak["snr"] > SHAPE_SNR and "gain" in peak
    ]
    if plan.frames.point:
        return found
    if 2 * len(gains) > np.count_nonzero(track.weight):
        return found.scaled(float(np.median(gains)))
    return replace(found, blur_doubt=_blur_doubt(plan, found))


def _final(plan: Plan, found: Found) -> Found:
    """A track with its false-alarm probability, and with the kind that this leaves it."""
    expected = plan.trials.expected(found.null.gaussian(found.snr), float(np.hypot(*found.track.position)))
    found = _with_frames_own(plan, replace(found, false_alarm=float(-np.expm1(-expected))))
    identity = found.identity
    if identity.kind in ("moon", "ambiguous") and found.false_alarm > plan.settings.false_alarm:
        note = "noise could have made it" + (f", and {identity.note}" if identity.note else "")
        identity = Identity("marginal", note, found.track)
    return replace(found, identity=identity)


def _depth(plan: Plan, both: tuple[Stage, Stage], separation: Array) -> tuple[Array, Array, Array]:
    """Against separation, from moons of a usual speed passed through the subtraction: the spread of their stack, the
    share of their flux that is kept, and the S/N that they need."""
    frames, rows = plan.frames, []
    speed, count = (
        min(TYPICAL_SPEED, plan.settings.max_speed_mas_min) * plan.moving,
        -np.log1p(-plan.settings.false_alarm),
    )
    for radius in np.geomspace(separation.min(), separation.max(), 8) if separation.size else ():
        samples = []
        for angle, heading in ((0.8, 1.2), (2.9, -1.9), (5.0, 0.3)):
            lines = (
                size * np.array([np.cos(turn), np.sin(turn)])
                for size, turn in ((radius + frames.width_mas, angle), (speed, angle + heading))
            )
            line = tuple(lines)
            for stage in both[::-1]:
                track = Reader(frames, stage.maps).along(*line)
                if stage.kept(track) > PARTED:
                    null = stage.null(plan, track)
                    samples.append((null.spread, track.mean(null.kept), null.level(plan.trials.level(count, radius))))
                    break
        if samples:
            rows.append((radius + frames.width_mas, *np.mean(samples, 0)))
    radii, *columns = np.array(rows or [(0, 1, 1, plan.trials.level(count, frames.width_mas))]).T
    spread, kept, needed = (
        np.interp(plan.grid.box.radius() * plan.grid.step, radii, column).astype(np.float32) for column in columns
    )
    return spread, kept, needed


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
        if len(sources) <= len(given):
            break
    shown = Heights.of(plan, restored(plan, last.stages[1], given), 1e9) if given or seeds else last.heights
    nulls = dips(plan, last)
    plan = replace(plan, trials=plan.trials.checked_against(nulls))
    doubt = _core_doubt(plan.frames)
    found = [deblurred(plan.frames, _final(plan, replace(item, doubt=doubt))) for item in last.found]

    both = tuple(
        stage.shadowed_by(plan.frames, [one for one in sources if one.snr > KEPT_SNR]) for stage in last.stages
    )
    faint = [source for source in given if source.snr < KEPT_SNR]
    rest = plan.stack(restored(plan, both[1], faint))
    separation = plan.grid.box.radius() * plan.grid.step
    weight = rest.along(np.zeros(2))[1]
    spread, kept, needed = _depth(plan, (both[0], both[1]), separation[weight > 0])
    error, width = spread / kept / np.sqrt(np.where(weight > 0, weight, np.nan)), plan.frames.width_mas
    chances = [float(plan.trials.expected(*dip)) for dip in nulls]
    return Epoch(
        frames=plan.frames,
        mjd=mjd,
        moving=plan.moving,
        found=sorted(found, key=lambda item: -item.snr),
        sigma=np.where(shown.best.any(0), shown.best[0] - (0 if plan.moving else shown.best[1]), np.nan),
        velocity=plan.velocities[shown.which[0]],
        rest=replace(rest, planes=rest.planes * (np.array([kept, kept**2]) / spread**2)),
        limits=detection_limits(error, separation, width, needed, TRACK_SCATTER * (1 - kept)),
        limits_5_sigma=detection_limits(error, separation, width, 5.0),
        tail_scale=plan.trials.scale,
        threshold=plan.trials.level(-np.log1p(-settings.false_alarm), TYPICAL_SEPARATION * width),
        null_snr=max((sigma for sigma, _ in nulls), default=np.nan),
        null_false_alarm=float(-np.expm1(-min(chances, default=np.nan))),
        spoilt=_spoilt(plan.frames, both[1]),
    )
