"""Straight tracks: their refinement, and what else they could be."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dehalo._combine.views import Path, View
from dehalo._numerics.arrays import Array

CLIP_SIGMA = 3.0  # the most that one frame may stand above the others
FLUX_SCATTER = 0.3  # relative: a moon's measured brightness varies this much between frames
STEADY = 0.6  # a source whose S/N falls below this share once its best frame is clipped is in that frame only
RIVAL_MARGIN = 6.0  # chi-squared: a track has two more parameters than a fixed source, and was chosen for its height
TYPICAL_SPEED = 0.5  # mas/min: few moons are slower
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


def _climb(path: Path, basis: Array, sign: float) -> Array:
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
    reach, half_span = 0.7 * float(np.median([view.width_mas for view in views])), max(np.abs(minutes).max(), 1e-9)
    inverse = np.array([np.linalg.inv(view.geometry.matrix) for view in views]) * reach
    basis = np.concatenate([inverse, inverse * (minutes / half_span)[:, None, None]], -1) if moving else inverse
    change = reach * _climb(Path(views, pixels_along(views, position + np.outer(minutes, velocity))), basis, sign)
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


def _fixed_paths(views: list[View], track: Track) -> dict[str, Array]:
    """Where the track's strongest point would be in each frame, were it fixed on the detector or to the pupil."""
    anchor = int(np.argmax(track.flux * np.sqrt(track.weight)))
    pixel, geometry = track.pixels[anchor], views[anchor].geometry
    if any(view.pupil_pa_deg is None for view in views):  # take the pupil as fixed on the detector
        pupil = np.array([view.geometry.origin + pixel - geometry.origin for view in views])
    else:
        east, north = geometry.to_sky(pixel)
        turned = (north + 1j * east) * np.exp(
            1j * np.radians(np.array([view.pupil_pa_deg for view in views]) - views[anchor].pupil_pa_deg)
        )
        pupil = pixels_along(views, np.c_[turned.imag, turned.real])
    return {"detector": np.tile(pixel, (len(views), 1)), "speckle": pupil}


@dataclass(frozen=True)
class Verdict:
    """`track` is the explanation that won, which for a fixed source is not the straight line."""

    kind: str
    note: str
    track: Track


def _against_fixed_sources(views: list[View], minutes: Array, track: Track) -> Verdict:
    width, alike = float(np.median([view.width for view in views])), []
    for kind, pixels in _fixed_paths(views, track).items():
        path = Path(views, pixels)
        basis = np.tile(0.5 * width * np.eye(2), (len(views), 1, 1))
        shift = basis @ _climb(path, basis, 1.0)
        rival = Track(track.position, track.velocity, pixels + shift, path.flux(shift), path.weight)
        if (
            rival.steady_snr < STEADY * rival.snr
            or rival.steady_snr**2 < track.steady_snr**2 - RIVAL_MARGIN - (0.1 * track.steady_snr) ** 2
        ):
            continue
        # A rival that stays on the track is no evidence against a moon: the frames just do not part them.
        if np.hypot(*(rival.pixels - track.pixels).T).max() > 0.6 * width:
            return Verdict(kind, "fixed on the detector" if kind == "detector" else "it turns with the pupil", rival)
        alike.append("a detector defect" if kind == "detector" else "a speckle")
    if not alike:
        return Verdict("moon", "", track)
    note = f"its motion does not tell it from {' or '.join(alike)}"
    would_have_moved = np.ptp(minutes) * TYPICAL_SPEED > views[0].width_mas
    suspect = "a detector defect" in alike or any(view.barely_resolved for view in views)
    coincides = np.hypot(*track.velocity) * np.ptp(minutes) > views[0].width_mas  # it moves just as the field turns
    return Verdict("ambiguous" if coincides or (would_have_moved and suspect) else "moon", note, track)


def judge(views: list[View], minutes: Array, track: Track, *, max_speed: float, star_velocity: Array | None) -> Verdict:
    """What a significant track is."""
    seen = track.weight > 0
    kinds = Counter(
        peak["kind"] for view, pixel in zip(views, track.pixels, strict=True) if (peak := view.peak_near(pixel))
    )
    verdict = _against_fixed_sources(views, minutes, track) if len(views) > 1 else Verdict("moon", "", track)
    if verdict.kind in ("detector", "speckle"):
        return verdict
    if len(views) > 1 and (seen.sum() < 2 or track.steady_snr < STEADY * track.snr):
        return Verdict("transient", "seen in one frame only", track)
    if kinds.total() >= 0.5 * seen.sum() and kinds["moon"] < 0.3 * kinds.total():
        return Verdict(kinds.most_common(1)[0][0], "by its shape in single frames", track)
    ceiling = track.weight @ [view.ceiling_at(pixel) for view, pixel in zip(views, track.pixels, strict=True)]
    if not kinds["moon"] and track.weight @ track.flux < ceiling:
        return Verdict("speckle", "no brighter than a speckle of this primary can be", track)
    span = max(float(np.ptp(minutes)), 1e-9)
    if star_velocity is not None and np.hypot(*star_velocity) * span > views[0].width_mas:
        if (
            np.hypot(*(track.velocity - star_velocity))
            < 0.05 * np.hypot(*star_velocity) + 0.5 * views[0].width_mas / span
        ):
            return Verdict("star", "it crosses at the asteroid's own rate", track)
    elif np.hypot(*track.velocity) > 1.2 * max_speed + 1.5 * views[0].width_mas / span:
        return Verdict(
            "ambiguous", "too fast for combine.max_speed_mas_min: a star or a fast moon. An ephemeris would tell", track
        )
    return verdict
