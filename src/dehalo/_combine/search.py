"""Search all velocities, take out each track found, and search again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.chance import NULL_RANK, Trials
from dehalo._combine.found import Found, cutouts
from dehalo._combine.plain import Blend
from dehalo._combine.speckles import Hidden, Speckles
from dehalo._combine.stack import VELOCITY_STEP, SkyGrid, Stack, velocity_grid
from dehalo._combine.tails import GAUSSIAN, equalise
from dehalo._combine.tracks import Track, fast_lines, pixels_along, refine
from dehalo._combine.verdict import judge
from dehalo._combine.views import View, typical_width
from dehalo._moons.accuracy import position_covariance
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.robust import Zones, clipped_spread

ZONE_AREA = 250  # FWHM^2: about a hundred independent samples, for a spread good to 7%
LISTED = 0.5  # tracks are listed down to this many expected by chance, as near to the primary as they are
LEAST_SHARE = 0.02  # of the field
MOST_ROUNDS, MOST_PEAKS = 4, 40
LOWEST_SPREAD = 0.8  # frames whose shared speckles were subtracted are anticorrelated, so their stack is quieter
REMNANT_TRIALS = 3.5  # a small body's speckles leave this many times more peaks than the tails say, in simulations
TRACK_REACH = 2.0  # FWHM
SOURCE_SNR = 6.0  # weaker tracks may be noise, and count in the spread
KEPT_SNR = 8.0  # weaker moons stay in the maps that the orbit search reads


@dataclass(frozen=True)
class Settings:
    """The `combine` section of the config."""

    max_speed_mas_min: float
    radius_mas: float | None
    false_alarm: float


class Search:
    """It uses up the maps of `views`. `speckles` is what was subtracted from them, with the `hidden` moons left out."""

    def __init__(
        self,
        views: list[View],
        minutes: Array,
        settings: Settings,
        star_velocity: Array | None,
        speckles: Speckles | Blend | None = None,
        hidden: Hidden = (),
    ) -> None:
        self.speckles, self.hidden = speckles, hidden
        self.tails = equalise(views, hidden) if speckles else GAUSSIAN
        self.views, self.minutes, self.settings, self.star_velocity = views, minutes, settings, star_velocity
        self.grid = SkyGrid.covering(views, settings.radius_mas)
        self.width = typical_width(views)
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
        area = max(np.count_nonzero(weight) * (self.grid.step / length) ** 2, 1.0)
        self.trials = Trials(area * (REMNANT_TRIALS if isinstance(speckles, Blend) else 1), drift)
        self.found: list[Found] = []
        self._kept: list[Track] = []  # faint tracks that were left in the maps
        self._area = max(int(np.count_nonzero(weight)), 1) * self.grid.step**2

    def _beside(self, tracks: Sequence[Track], velocity: Array) -> Array:
        """Where the light of these tracks falls in the stack at this velocity."""
        whole, reach = Box.of(self.grid.box.shape), TRACK_REACH * self.width / self.grid.step
        near = np.zeros(whole.shape, bool)
        for track in tracks:
            places = self.grid.to_index(track.position + np.outer(self.stack.minutes, track.velocity - velocity))
            for row, column in zip(*places, strict=True):
                if not (box := Box.around(column, row, int(reach) + 1) & whole).empty:
                    near[box.slices] |= box.radius(column, row) < reach
        return near

    def spreads(self, velocity: Array) -> Array:
        """The stack's spread in each zone, away from the sources that were found.

        Halo residuals that persist between frames raise it above one.
        """
        if len(self.views) == 1 or not self.zones.members:
            return np.ones(self.zones.centres.size)
        sources = [
            found.verdict.track for found in self.found if found.verdict.kind == "moon" and found.snr > SOURCE_SNR
        ]
        samples = self.zones.samples(self.stack.sigma(velocity) * ~self._beside(sources, velocity))
        return np.fmax(
            [clipped_spread(values[values != 0]) for values in samples], LOWEST_SPREAD if self.speckles else 1.0
        )

    def spread_at(self, track: Track) -> float:
        return float(np.interp(np.hypot(*track.position), self.zones.centres, self.spreads(track.velocity)))

    def remeasured(self, found: Found) -> Found:
        """A track over the spread that is left once all the moons are known. Until then they raised it."""
        spread = self.spread_at(found.verdict.track)
        return replace(found, snr=found.snr * found.spread / spread, spread=spread)

    def listed_from(self, position: Array) -> float:
        """The S/N from which a track is worth a look. Moons are likelier near the primary, where trials are few."""
        return self.trials.level(LISTED / np.clip(np.pi * (position @ position) / self._area, LEAST_SHARE, 1))

    def follow(self, position: Array, velocity: Array, *, moving: bool, least: float = 0.0) -> bool:
        """Refine a track on the maps as they are now. If it still stands, judge it and take it out."""
        track = refine(self.views, self.minutes, position, velocity, moving=moving)
        least = max(least, self.listed_from(track.position))
        if track.snr < LOWEST_SPREAD * least or track.snr < least * (spread := self.spread_at(track)):
            return False
        retained = self.retained(track)
        verdict = judge(
            self.views,
            self.minutes,
            track,
            max_speed=self.settings.max_speed_mas_min,
            star_velocity=self.star_velocity,
            retained=retained,
        )
        if verdict.kind == "transient":
            retained = 1.0
        elif verdict.track is not track:  # a fixed source won, and has its own path
            retained = self.retained(verdict.track)
        track = verdict.track
        # A hidden moon lost none of its model's flux. It is measured as if it had, since the model has the same noise.
        spared = sum(flux for pixels, flux in self.hidden if self.runs_along(track, pixels)) * (1 - retained)
        linear = replace(track, flux=track.flux - spared)
        snr = (linear.snr if verdict.kind == "transient" else linear.steady_snr) / spread
        self.found.append(Found(replace(verdict, track=linear), snr, spread, retained, cutouts(self.views, track)))
        doubtful = verdict.kind in ("moon", "marginal") or snr < self.trials.level(LISTED)
        if snr <= KEPT_SNR and doubtful:
            self._kept.append(track)
        else:
            self.take_out(track, verdict.kind)
        return True

    def retained(self, track: Track) -> float:
        return self.speckles.retained(track.pixels) if self.speckles else 1.0

    def runs_along(self, track: Track, pixels: Array) -> bool:
        return bool(np.median(np.hypot(*(track.pixels - pixels).T)) < 0.5 * self.views[0].width)

    def take_out(self, track: Track, kind: str) -> None:
        strength = track.flux * np.sqrt(track.weight)
        for view, pixel, flux, snr in zip(self.views, track.pixels, track.flux, strength, strict=True):
            if kind != "transient" or snr == strength.max():
                peak = view.peak_near(pixel)
                if peak and snr > 5 and not self.speckles:
                    pixel, flux = np.array([peak["x"], peak["y"]]), 10 ** (-0.4 * peak["dmag"])
                view.remove(pixel, float(flux), 1 if kind == "transient" else len(self.views))

    def left_the_grid(self, found: Found) -> bool:
        """Whether refinement took a faint track to a speed whose trials the false-alarm probability does not count."""
        if not self.moving or found.snr > KEPT_SNR:
            return False
        error = np.sqrt(np.trace(self.covariance) / 2) / found.snr / np.std(self.minutes)
        return bool(np.hypot(*found.verdict.track.velocity) > self.settings.max_speed_mas_min + 2 * error)

    def is_known(self, position: Array, velocity: Array) -> bool:
        """Whether a track runs along a faint one that was left in the maps."""
        for track in self._kept:
            gaps = np.hypot(*(position - track.position + np.outer(self.minutes, velocity - track.velocity)).T)
            if np.mean(gaps < self.width) > 0.3:
                return True
        return False

    def peaks(
        self, image: Array, which: Array, velocities: Array, least: float, most: int
    ) -> list[tuple[Array, Array]]:
        tops = local_peaks(image, least, 1.5 * self.width / self.grid.step)[:most]
        return [(self.grid.to_sky(row, column), velocities[which[row, column]]) for row, column in tops]

    def follow_all(self, best: Array, which: Array, *, least: float, rounds: int = MOST_ROUNDS) -> tuple[Array, Array]:
        """Follow the peaks above `least`, and search again until none is new. Returns the last search."""
        for left in reversed(range(rounds)):
            lowest = LOWEST_SPREAD if self.speckles else 1.0
            peaks = self.peaks(
                best[0],
                which[0],
                self.velocities,
                lowest * max(least, self.listed_from(np.zeros(2))) - 0.3,
                20 * MOST_PEAKS,
            )
            heights = (best[0][tuple(np.rint(self.grid.to_index(position)).astype(int))] for position, _ in peaks)
            peaks = [
                peak
                for peak, height in zip(peaks, heights, strict=True)
                if height > lowest * self.listed_from(peak[0]) - 0.3
            ]
            peaks = peaks[:MOST_PEAKS]
            new = [not self.is_known(*peak) and self.follow(*peak, moving=self.moving, least=least) for peak in peaks]
            if not (any(new) and left):
                break
            self.stack.refill()
            best, which = self.stack.extremes(self.velocities)
        return best, which

    def typical_noise(self) -> tuple[Array, Array, Array]:
        """For a moon of a usual speed: the stack's spread, the share of its flux that is retained, and the weight."""
        speed = min(1.0, self.settings.max_speed_mas_min) * self.moving
        weight, ones = self.stack.along(np.zeros(2))[1], np.ones(self.separation.shape, np.float32)
        spread = self.zones.paint(self.spreads(speed * np.array([0.6, 0.8]))) if self.zones.members else ones
        if self.speckles is None:
            return spread, ones, weight
        motions = [speed * np.outer(self.minutes, [np.cos(turn), np.sin(turn)]) for turn in (0.4, 2.0, 3.5, 5.1)]
        paths = {
            radius: [pixels_along(self.views, np.add(motion, (radius, 0))) for motion in motions]
            for radius in self.width * np.array([2.0, 4, 8, 16, 32])
        }
        pixels = np.moveaxis(self.grid.pixels_in(self.views[len(self.views) // 2])[::-1], 0, -1)
        return spread, self.speckles.retained_map(paths, pixels, self.separation), weight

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
        """The highest tracks of the negated maps, in Gaussian sigma."""
        dips = self.peaks(best[1], which[1], self.velocities, 3.0, 3 * NULL_RANK)
        tracks = [refine(self.views, self.minutes, *dip, moving=self.moving, sign=-1.0) for dip in dips]
        heights = [replace(track, flux=-track.flux).steady_snr / self.spread_at(track) for track in tracks]
        return [self.tails.gaussian(snr, track, dip=True) for snr, track in zip(heights, tracks, strict=True)]
