"""Straight tracks: their refinement, and what else they could be."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dehalo._combine.views import Path, View, typical_width
from dehalo._numerics.arrays import Array

CLIP_SIGMA = 3.0  # the most that one frame may stand above the others
FLUX_SCATTER = 0.3  # relative: a moon's measured brightness varies this much between frames
MOST_LINKED = 60


@dataclass(frozen=True)
class Track:
    """`position` (mas) is at the reference time and `velocity` is in mas/min; the arrays have a row per frame."""

    position: Array
    velocity: Array
    pixels: Array
    flux: Array
    weight: Array

    @property
    def snr(self) -> float:
        return float(self.weight @ self.flux / np.sqrt(self.weight.sum())) if self.weight.any() else 0.0

    def steady_flux(self) -> Array:
        """The fluxes with the most deviant frame clipped to the others, so that it cannot make a moon alone."""
        if np.count_nonzero(self.weight) < 2:
            return self.flux
        others = (self.weight @ self.flux - self.weight * self.flux) / np.maximum(
            self.weight.sum() - self.weight, 1e-30
        )
        limit = np.maximum(others, 0) * (1 + FLUX_SCATTER) + CLIP_SIGMA * np.sqrt(
            1 / np.maximum(self.weight, 1e-30) + 1 / np.maximum(self.weight.sum() - self.weight, 1e-30)
        )
        flux, worst = (
            self.flux.copy(),
            np.argmax((self.flux - limit) * np.sqrt(self.weight) - 1e30 * (self.weight == 0)),
        )
        flux[worst] = min(flux[worst], limit[worst])
        return flux

    @property
    def steady_snr(self) -> float:
        return float(self.weight @ self.steady_flux() / np.sqrt(self.weight.sum())) if self.weight.any() else 0.0


def pixels_along(views: list[View], offsets: Array) -> Array:
    return np.array([view.geometry.to_pixels(offset) for view, offset in zip(views, offsets, strict=True)])


def climb(path: Path, basis: Array, sign: float) -> Array:
    """The parameters, each within about one unit, whose pixel shifts `basis @ parameters` give the highest S/N."""
    best, height, step = np.zeros(basis.shape[-1]), sign * path.snr(), 0.4
    for _ in range(40):
        trials = np.clip(best + step * np.vstack([np.eye(best.size), -np.eye(best.size)]), -1, 1)
        heights = [sign * path.snr(basis @ trial) for trial in trials]
        if max(heights) > height:
            best, height = trials[np.argmax(heights)], max(heights)
        elif (step := step / 2.5) < 0.004:
            break
    return best


def refine(
    views: list[View], minutes: Array, position: Array, velocity: Array, *, moving: bool, sign: float = 1.0
) -> Track:
    """The best track near the given one. With `sign` -1 it follows a dip."""
    reach, half_span = 0.7 * typical_width(views), max(np.abs(minutes).max(), 1e-9)
    inverse = np.array([np.linalg.inv(view.geometry.matrix) for view in views]) * reach
    basis = np.concatenate([inverse, inverse * (minutes / half_span)[:, None, None]], -1) if moving else inverse
    change = reach * climb(Path(views, pixels_along(views, position + np.outer(minutes, velocity))), basis, sign)
    position, velocity = position + change[:2], velocity + (change[2:] / half_span if moving else 0)
    path = Path(views, pixels_along(views, position + np.outer(minutes, velocity)))
    return Track(position, velocity, path.pixels, path.flux(), path.weight)


def fast_lines(views: list[View], minutes: Array, slowest: float) -> list[tuple[Array, Array]]:
    """(position, velocity) of lines, faster than `slowest`, through single-frame moons of three frames or more."""
    peaks = [
        (peak["snr"], index, peak["east_mas"], peak["north_mas"], peak["dmag"])
        for index, view in enumerate(views)
        for peak in view.peaks
        if peak["kind"] == "moon"
    ]
    if len(peaks) < 3:
        return []
    _, frame, east, north, dmag = np.array(sorted(peaks, reverse=True)).T
    time, points, reach = minutes[frame.astype(int)], np.c_[east, north], 0.5 * views[0].width_mas
    lines = []
    for i, j in combinations(np.unique(np.linspace(0, time.size - 1, MOST_LINKED).astype(int)), 2):
        if abs(time[i] - time[j]) > 1e-3 and abs(dmag[i] - dmag[j]) < 0.7:
            velocity = (points[j] - points[i]) / (time[j] - time[i])
            on = (np.hypot(*(points - points[i] - np.outer(time - time[i], velocity)).T) < reach) & (
                np.abs(dmag - dmag[i]) < 0.7
            )
            if np.hypot(*velocity) > slowest and np.unique(time[on]).size >= 3:
                lines.append((on, *np.polyfit(time[on], points[on], 1)[::-1]))
    taken, found = np.zeros(time.size, bool), []
    for on, position, velocity in sorted(lines, key=lambda line: -line[0].sum()):
        if not (on & taken).any():
            taken |= on
            found.append((position, velocity))
    return found
