"""Straight tracks through the frames: the maps' values along them, and their refinement."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import ndimage

from dehalo._combine.throughput import Imprint
from dehalo._combine.views import SPECKLE_STEP, Frames, Maps
from dehalo._numerics.arrays import Array, Box, reframe

CLIP_SIGMA = 3.0  # the most that one frame may stand above the others
FLUX_SCATTER = 0.3  # relative: a moon's measured brightness varies this much between frames
MOST_CLIPPED = 8
MOST_LINKED = 60
NUDGE, TRUSTED = 0.1, 0.2  # of the reach of a refinement: the step of a parabola's samples, and how far it holds
MOST_CUTOUTS, CUTOUT_FWHM, CUTOUT_SIDE = 12, 3.0, 25


@dataclass(frozen=True)
class Track:
    """`position` (mas) is at the reference time and `velocity` is in mas/min. The arrays have a row for each frame.

    `flux`, `weight` and `speckles` are the values of its maps at the `pixels`.
    """

    position: Array
    velocity: Array
    pixels: Array
    flux: Array
    weight: Array
    speckles: Array

    def mean(self, values: Array) -> float:
        return float(self.weight @ values / max(self.weight.sum(), 1e-30))

    @property
    def snr(self) -> float:
        """As the weights have it, before the stack's own spread is measured."""
        return self.mean(self.flux) * float(np.sqrt(self.weight.sum()))

    def peaks(self, frames: Frames) -> list[dict[str, Any]]:
        """The frames' own candidates on it, where it has weight."""
        along = zip(frames.views, self.pixels, self.weight, strict=True)
        return [peak for view, pixel, weight in along if weight and (peak := view.peak_near(pixel))]

    def steady_flux(self) -> Array:
        """The fluxes with the most deviant frames clipped to the others, so that a few defects cannot make a moon."""
        flux, seen = self.flux.copy(), int(np.count_nonzero(self.weight))
        rest = np.maximum(self.weight.sum() - self.weight, 1e-30)
        allowed = CLIP_SIGMA * np.sqrt(1 / np.maximum(self.weight, 1e-30) + 1 / rest)
        for _ in range(min(seen - 1, 1 + (seen - 2) // 4, MOST_CLIPPED)):
            limit = np.maximum((self.weight @ flux - self.weight * flux) / rest, 0) * (1 + FLUX_SCATTER) + allowed
            worst = np.argmax((flux - limit) * np.sqrt(self.weight) - 1e30 * (self.weight == 0))
            flux[worst] = min(flux[worst], limit[worst])
        return flux

    @property
    def steady_snr(self) -> float:
        return self.mean(self.steady_flux()) * float(np.sqrt(self.weight.sum()))


@dataclass(frozen=True)
class Model:
    """A source that was taken out of the maps: its pixel and its flux in each frame."""

    pixels: Array
    flux: Array


def _parabola(kept: Callable[[Array, Array], float], pixels: Array, basis: Array) -> tuple[float, Array, Array]:
    """The share that a track keeps, and its slope and its bend in each parameter.

    The subtraction is not quite symmetric, so the slope is twice that of the height of a moon that stays where it is.
    A track whose model leaves nothing is then the likeliest.
    """
    usual, moved = kept(pixels, pixels), pixels + np.multiply.outer([-NUDGE, NUDGE], np.moveaxis(basis, -1, 0))
    before, after = ([kept(pixels, path) for path in side] for side in moved)
    around = np.mean([[kept(path, path) for path in side] for side in moved], 0)
    return usual, np.subtract(after, before) / NUDGE, (around - usual) / NUDGE**2


@dataclass(frozen=True)
class Reader:
    """Reads the `maps` of the `frames` along tracks, with the source that is `restored` put back in."""

    frames: Frames
    maps: Sequence[Maps]
    restored: Imprint | None = None

    def cut(self, index: int, box: Box, maps: Maps) -> Array:
        flux = reframe(maps.flux, Box.of(maps.flux.shape), box)
        if self.restored:
            self.restored.add(index, flux, box)
        return flux

    def best_near(
        self,
        line: tuple[Array, Array],
        pixels: Array,
        basis: Array,
        merit: Callable[[Array, Array], Array] = lambda _, heights: heights,
    ) -> tuple[Array, Track]:
        """The parameters, each within one unit, whose shifts `basis @ parameters` of the pixels have the most `merit`.

        That is a function of trial parameters and the stack's heights there. `line` is a position and a velocity.
        """
        half, cuts, cells = int(1.5 * max(view.width for view in self.frames.views)) + 3, [], []
        for index, (x, y) in enumerate(pixels):
            maps, box = self.maps[index], Box.around(x, y, half)
            inside = not (Box.around(x, y, 0) & Box.of(maps.flux.shape)).empty
            row, column = Box.of(maps.flux.shape).nearest(x, y)
            cuts.append(self.cut(index, box, maps))
            cells.append(
                (
                    box.x0,
                    box.y0,
                    maps.weight[row, column] * inside,
                    maps.speckles[row // SPECKLE_STEP, column // SPECKLE_STEP],
                )
            )
        spline, (*corners, weight, speckles) = (
            ndimage.spline_filter(np.array(cuts), mode="mirror"),
            np.array(cells, float).T,
        )

        def fluxes(trials: Array) -> Array:
            x, y = np.moveaxis(pixels - np.transpose(corners) + np.einsum("nak,tk->tna", basis, trials), -1, 0)
            return ndimage.map_coordinates(
                spline, [np.broadcast_to(np.arange(len(pixels)), x.shape), y, x], prefilter=False, mode="mirror"
            )

        best, step = np.zeros(basis.shape[-1]), 0.4
        moves = np.vstack([best, np.eye(best.size), -np.eye(best.size)])
        while best.size and step > 0.004:
            trials = np.clip(best + step * moves, -1, 1)
            highest = int(np.argmax(merit(trials, fluxes(trials) @ weight)))
            best, step = trials[highest], step / (1.02 if highest else 2.5)
        return best, Track(*line, pixels + basis @ best, fluxes(best[None])[0].astype(float), weight, speckles)

    def at(self, line: tuple[Array, Array], pixels: Array) -> Track:
        """The maps' values at one pixel of each frame. `line` is a position and a velocity."""
        return self.best_near(line, pixels, np.zeros((len(pixels), 2, 0)))[1]

    def along(self, position: Array, velocity: Array) -> Track:
        return self.at((position, velocity), self.frames.pixels(self.frames.offsets(position, velocity)))

    def refined(
        self,
        position: Array,
        velocity: Array,
        *,
        fastest: float,
        sign: float = 1.0,
        kept: Callable[[Array, Array], float] | None = None,
    ) -> Track:
        """The best track near the given one, at a speed up to `fastest`. With `sign` -1 it follows a dip.

        `kept` gives the share that the subtraction leaves of a moon at some pixels, when it is read at others. The
        likeliest track has the greatest height over the root of its share, which is taken as a parabola.
        """
        frames, reach = self.frames, 0.7 * self.frames.width_mas
        half_span = max(np.abs(frames.minutes).max(), 1e-9)
        inverse = np.array([view.geometry.inverse for view in frames.views]) * reach
        basis = np.concatenate([inverse, inverse * (frames.minutes / half_span)[:, None, None]], -1)
        pixels = frames.pixels(frames.offsets(position, velocity))
        usual, slope, bend = _parabola(kept, pixels, basis) if kept else (1.0, np.zeros(4), np.zeros(4))

        def merit(trials: Array, heights: Array) -> Array:
            speeds = np.hypot(*(velocity + reach / half_span * trials[:, 2:]).T)
            share = np.maximum(usual + trials @ slope + trials**2 @ bend, 1e-3)
            allowed = (speeds <= max(fastest, speeds[0])) & (np.abs(trials).max(1) <= (TRUSTED if kept else 1))
            return np.where(allowed & (share >= min(usual, share[0]) / 2), sign * heights / np.sqrt(share), -np.inf)

        change = reach * self.best_near((position, velocity), pixels, basis, merit)[0]
        return self.along(position + change[:2], velocity + change[2:] / half_span)

    def cutouts(self, track: Track) -> Array:
        """North-up stamps round a track, in sigma, from a few frames through the epoch."""
        stamps, axis = [], np.linspace(-1, 1, CUTOUT_SIDE) * CUTOUT_FWHM * self.frames.width_mas
        offsets = np.stack(np.meshgrid(-axis, axis), -1)
        for index in cutout_frames(len(self.frames.views)):
            maps, view = self.maps[index], self.frames.views[index]
            where = np.moveaxis(track.pixels[index] + offsets @ view.geometry.inverse.T, -1, 0)[::-1]
            flux = ndimage.map_coordinates(self.cut(index, Box.of(view.shape), maps), where, order=1)
            stamps.append(flux * np.sqrt(ndimage.map_coordinates(maps.weight, where, order=0)))
        return np.array(stamps)


def cutout_frames(count: int) -> list[int]:
    return np.unique(np.rint(np.linspace(0, count - 1, min(count, MOST_CUTOUTS))).astype(int)).tolist()


def linked_moons(frames: Frames) -> list[tuple[Array, Array]]:
    """(position, velocity) of the lines, at any speed, through moons that three frames or more show by themselves."""
    peaks = [
        (peak["snr"], frames.minutes[index], *view.geometry.to_sky(np.array([peak["x"], peak["y"]])), peak["dmag"])
        for index, view in enumerate(frames.views)
        for peak in view.peaks
        if peak["kind"] in ("moon", "star")
    ]
    if len(peaks) < 3:
        return []
    _, time, east, north, dmag = np.array(sorted(peaks, reverse=True)).T
    points, lines = np.c_[east, north], []
    for i, j in combinations(np.unique(np.linspace(0, time.size - 1, MOST_LINKED).astype(int)), 2):
        if abs(time[i] - time[j]) > 1e-3 and abs(dmag[i] - dmag[j]) < 0.7:
            velocity = (points[j] - points[i]) / (time[j] - time[i])
            misses = np.hypot(*(points - points[i] - np.outer(time - time[i], velocity)).T)
            on = (misses < 0.5 * frames.width_mas) & (np.abs(dmag - dmag[i]) < 0.7)
            if np.unique(time[on]).size >= 3:
                lines.append((on, *np.polyfit(time[on], points[on], 1)[::-1]))
    taken, found = np.zeros(time.size, bool), []
    for on, position, velocity in sorted(lines, key=lambda line: -line[0].sum()):
        if not (on & taken).any():
            taken |= on
            found.append((position, velocity))
    return found
