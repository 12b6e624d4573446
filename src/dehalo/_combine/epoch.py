"""Find the moons of one epoch: search all velocities, take out each track found, and search again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._combine.chance import NULL_RANK, Trials
from dehalo._combine.speckles import LEAST_FRAMES, Speckles
from dehalo._combine.stack import VELOCITY_STEP, SkyGrid, Stack, velocity_grid
from dehalo._combine.tracks import Track, Verdict, fast_lines, judge, pixels_along, refine
from dehalo._combine.views import View
from dehalo._detect.limits import Limits, detection_limits
from dehalo._moons.accuracy import position_covariance
from dehalo._numerics.arrays import Array
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.robust import Zones, clipped_spread

MINUTES_PER_DAY = 1440
ZONE_AREA = 250  # FWHM^2: about a hundred independent samples, for a spread good to 7%
LISTED = 0.3  # tracks are listed down to this many expected by chance
MOST_ROUNDS, MOST_PEAKS = 4, 40
MOST_CUTOUTS, CUTOUT_FWHM, CUTOUT_SIDE = 12, 3.0, 25
BRIGHT_SNR = 14.0  # stronger tracks are taken out before the speckles are fitted
LOWEST_SPREAD = 0.8  # with the persistent speckles gone, the frames are a little quieter than their weights say
KEPT_SNR = 8.0  # weaker moons stay in the maps that the orbit search reads


@dataclass(frozen=True)
class Settings:
    """The `combine` section of the config."""

    max_speed_mas_min: float
    radius_mas: float | None
    false_alarm: float


@dataclass(frozen=True)
class Found:
    """A track as judged. `snr` is over the stack's measured spread, and `cutouts` are north-up stamps through time."""

    verdict: Verdict
    snr: float
    spread: float
    retained: float  # of its flux, once the persistent speckles were subtracted
    cutouts: Array
    false_alarm: float = 1.0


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


def cutout_frames(count: int) -> list[int]:
    return np.unique(np.rint(np.linspace(0, count - 1, min(count, MOST_CUTOUTS))).astype(int)).tolist()


def _cutouts(views: list[View], track: Track) -> Array:
    stamps, axis = [], np.linspace(-1, 1, CUTOUT_SIDE) * CUTOUT_FWHM * views[0].width_mas
    offsets = np.stack(np.meshgrid(-axis, axis), -1)
    for index in cutout_frames(len(views)):
        view = views[index]
        where = np.moveaxis(track.pixels[index] + offsets @ np.linalg.inv(view.geometry.matrix).T, -1, 0)[::-1]
        stamps.append(
            ndimage.map_coordinates(view.flux, where, order=1)
            * np.sqrt(ndimage.map_coordinates(view.weight, where, order=0))
        )
    return np.array(stamps)


class _Search:
    def __init__(self, views: list[View], minutes: Array, settings: Settings, star_velocity: Array | None) -> None:
        self.views, self.minutes, self.settings, self.star_velocity = views, minutes, settings, star_velocity
        self.grid = SkyGrid.covering(views, settings.radius_mas)
        self.width = float(np.median([view.width_mas for view in views]))
        self.velocities = velocity_grid(float(np.ptp(minutes)), self.width, settings.max_speed_mas_min)
        self.moving = len(self.velocities) > 1
        self.stack = Stack(views, minutes, self.grid, settings.max_speed_mas_min, settings.radius_mas)
        self.separation = self.grid.box.radius() * self.grid.step
        weight = self.stack.along(np.zeros(2))[1]
        size = self.width / self.grid.step
        self.zones = Zones.of(self.separation, weight > 0, least=int(ZONE_AREA * size**2), width=self.width, growth=0.3)
        self.covariance = np.mean(
            [view.geometry.sky_covariance(position_covariance(view.response)) for view in views], 0
        )
        length = float(np.linalg.det(self.covariance) ** 0.25)
        # The lattice overhangs the greatest speed, and refinement goes further still.
        fastest = settings.max_speed_mas_min + VELOCITY_STEP * self.width / np.ptp(minutes) if self.moving else 0.0
        drift = float(fastest * np.std(minutes)) / length
        self.trials = Trials(max(np.count_nonzero(weight) * (self.grid.step / length) ** 2, 1.0), drift)
        self.found: list[Found] = []
        self.speckles: Speckles | None = None

    def spreads(self, velocity: Array) -> Array:
        """The stack's spread in each zone. Halo residuals that persist between frames raise it above one."""
        if len(self.views) == 1 or not self.zones.members:
            return np.ones(self.zones.centres.size)
        samples = self.zones.samples(self.stack.sigma(velocity))
        return np.fmax(
            [clipped_spread(values[values != 0]) for values in samples], LOWEST_SPREAD if self.speckles else 1.0
        )

    def spread_at(self, track: Track) -> float:
        return float(np.interp(np.hypot(*track.position), self.zones.centres, self.spreads(track.velocity)))

    def follow(self, position: Array, velocity: Array, *, moving: bool, least: float = 0.0) -> bool:
        """Refine a track on the maps as they are now. If it still stands, judge it and take it out."""
        track, least = (
            refine(self.views, self.minutes, position, velocity, moving=moving),
            max(least, self.trials.level(LISTED)),
        )
        if track.snr < LOWEST_SPREAD * least or track.snr < least * (spread := self.spread_at(track)):
            return False
        verdict = judge(
            self.views, self.minutes, track, max_speed=self.settings.max_speed_mas_min, star_velocity=self.star_velocity
        )
        track = verdict.track
        snr = (track.snr if verdict.kind == "transient" else track.steady_snr) / spread
        retained = self.speckles.retained(track.pixels) if self.speckles else 1.0
        self.found.append(Found(verdict, snr, spread, retained, _cutouts(self.views, track)))
        if snr > KEPT_SNR or verdict.kind != "moon":
            self.take_out(track, verdict.kind)
        return True

    def take_out(self, track: Track, kind: str) -> None:
        strength = track.flux * np.sqrt(track.weight)
        for view, pixel, flux, snr in zip(self.views, track.pixels, track.flux, strength, strict=True):
            if kind != "transient" or snr == strength.max():
                peak = view.peak_near(pixel)
                view.remove(
                    *(
                        (np.array([peak["x"], peak["y"]]), 10 ** (-0.4 * peak["dmag"]))
                        if peak and snr > 5
                        else (pixel, float(flux))
                    )
                )

    def left_the_grid(self, found: Found) -> bool:
        """Whether refinement took a faint track to a speed whose trials the false-alarm probability does not count."""
        if not self.moving or found.snr > KEPT_SNR:
            return False
        error = np.sqrt(np.trace(self.covariance) / 2) / found.snr / np.std(self.minutes)
        return bool(np.hypot(*found.verdict.track.velocity) > self.settings.max_speed_mas_min + 2 * error)

    def is_known(self, position: Array, velocity: Array) -> bool:
        """Whether a track runs along a faint one that was left in the maps."""
        for track in (
            found.verdict.track for found in self.found if found.snr <= KEPT_SNR and found.verdict.kind == "moon"
        ):
            gaps = np.hypot(*(position - track.position + np.outer(self.minutes, velocity - track.velocity)).T)
            if np.mean(gaps < self.width) > 0.3:
                return True
        return False

    def peaks(
        self, image: Array, which: Array, velocities: Array, least: float, most: int
    ) -> list[tuple[Array, Array]]:
        tops = local_peaks(image, least, 1.5 * self.width / self.grid.step)[:most]
        return [(self.grid.to_sky(row, column), velocities[which[row, column]]) for row, column in tops]

    def follow_all(self, best: Array, which: Array, *, least: float) -> tuple[Array, Array]:
        """Follow the peaks above `least`, and search again until none is new. Returns the last search."""
        least = max(least, self.trials.level(LISTED))
        for _ in range(MOST_ROUNDS):
            peaks = self.peaks(best[0], which[0], self.velocities, LOWEST_SPREAD * least - 0.3, MOST_PEAKS)
            if not any(
                [not self.is_known(*peak) and self.follow(*peak, moving=self.moving, least=least) for peak in peaks]
            ):
                break
            self.stack.refill()
            best, which = self.stack.extremes(self.velocities)
        return best, which

    def subtract_speckles(self) -> None:
        for view in self.views:
            view.guard_limb()
        self.speckles = Speckles(self.views)
        self.stack.refill()

    def typical_noise(self) -> tuple[Array, Array, Array]:
        """For a moon of a usual speed: the stack's spread, the share of its flux that is retained, and the weight."""
        speed = min(1.0, self.settings.max_speed_mas_min) * self.moving
        weight, ones = self.stack.along(np.zeros(2))[1], np.ones(self.separation.shape, np.float32)
        spread = self.zones.paint(self.spreads(speed * np.array([0.6, 0.8]))) if self.zones.members else ones
        if self.speckles is None:
            return spread, ones, weight
        paths = [
            15 * self.width * np.array([1, 0]) + speed * np.outer(self.minutes, [np.cos(turn), np.sin(turn)])
            for turn in (0.4, 2.0, 3.5, 5.1)
        ]
        overlap, middle = (
            np.mean([self.speckles.overlap(pixels_along(self.views, path)) for path in paths]),
            len(self.views) // 2,
        )
        gain = self.speckles.gain_at(middle, np.moveaxis(self.grid.pixels_in(self.views[middle])[::-1], 0, -1))
        return spread, np.clip(1 - gain * np.float32(overlap), 0.15, 1), weight

    def follow_fast_sources(self) -> None:
        """Stars, and moons faster than the grid, first: each would otherwise pass for a row of transients."""
        if np.ptp(self.minutes) == 0 or not self.views[0].on_sky:
            return
        for line in fast_lines(
            self.views, self.minutes, self.settings.max_speed_mas_min + self.width / np.ptp(self.minutes)
        ):
            self.follow(*line, moving=True)
        star = self.star_velocity
        if star is not None and np.hypot(*star) > self.settings.max_speed_mas_min:
            for index, view in enumerate(self.views):
                for peak in view.peaks:
                    position = np.array([peak["east_mas"], peak["north_mas"]]) - star * self.minutes[index]
                    track = refine(self.views, self.minutes, position, star, moving=False)
                    if np.count_nonzero(track.flux * np.sqrt(track.weight) > 3) > 1:
                        self.follow(position, star, moving=False)
        if self.found:
            self.stack.refill()

    def null_peaks(self, best: Array, which: Array) -> list[float]:
        dips = self.peaks(best[1], which[1], self.velocities, 3.0, 3 * NULL_RANK)
        tracks = [refine(self.views, self.minutes, *dip, moving=self.moving, sign=-1.0) for dip in dips]
        return [replace(track, flux=-track.flux).steady_snr / self.spread_at(track) for track in tracks]

    def limits(self, error: Array, threshold: float) -> Limits:
        return detection_limits(error, self.separation, self.width, threshold)


def combine(views: list[View], settings: Settings, star_velocity: Array | None = None) -> Epoch:
    """`star_velocity` is that of the background relative to the primary, in mas/min. The views' maps are used up."""
    views = sorted(views, key=lambda view: (view.mjd or 0, view.name))
    dates = np.array([view.mjd for view in views], float)
    mjd = float(dates.mean()) if np.isfinite(dates).all() else None
    minutes = np.zeros(len(views)) if mjd is None else (dates - mjd) * MINUTES_PER_DAY
    search = _Search(views, minutes, settings, star_velocity)
    search.follow_fast_sources()
    shown = best, which = search.stack.extremes(search.velocities)
    if search.moving and len(views) >= LEAST_FRAMES:
        search.follow_all(best, which, least=BRIGHT_SNR)
        search.subtract_speckles()
        best, which = search.stack.extremes(search.velocities)
        # The map shows the bright tracks as they were before they were taken out.
        bright = ndimage.maximum_filter(shown[0][0] > BRIGHT_SNR, int(2 * search.width / search.grid.step))
        shown = np.where(bright, shown[0], best), np.where(bright, shown[1], which)
    spread, retained, weight = search.typical_noise()
    error = spread / retained / np.sqrt(np.where(weight > 0, weight, np.nan))
    sigma = np.where(weight > 0, shown[0][0] - (0 if search.moving else shown[0][1]), np.nan) / spread
    velocity = search.velocities[shown[1][0]]
    best, which = search.follow_all(best, which, least=0.0)
    nulls = search.null_peaks(best, which)
    search.stack.planes *= np.array([retained, retained**2]) / spread**2
    trials, found = search.trials.checked_against(nulls), []
    for item in sorted(search.found, key=lambda item: -item.snr):
        chance, verdict = trials.false_alarm(item.snr), item.verdict
        if verdict.kind in ("moon", "ambiguous") and chance > settings.false_alarm:
            verdict = Verdict("marginal", "noise could have made it", verdict.track)
        elif verdict.kind == "moon" and search.left_the_grid(item):
            verdict = Verdict("marginal", "faint, and faster than the speeds that were searched", verdict.track)
        found.append(replace(item, verdict=verdict, false_alarm=chance))
    threshold = trials.level(-np.log1p(-settings.false_alarm))
    return Epoch(
        views=views,
        mjd=mjd,
        minutes=minutes,
        moving=search.moving,
        found=found,
        sigma=sigma,
        velocity=velocity,
        rest=search.stack,
        limits=search.limits(error, threshold),
        limits_5_sigma=search.limits(error, 5.0),
        trials=trials,
        threshold=threshold,
        null_snr=max(nulls, default=np.nan),
        peak_covariance=search.covariance,
    )
