"""How deep an epoch goes: artificial moons are passed through its subtraction, and judged against its nulls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._combine.photometry import scale_at
from dehalo._combine.search import PARTED, Plan, Stage
from dehalo._combine.tracks import Reader
from dehalo._detect.limits import Limits, detection_limits
from dehalo._numerics.arrays import Array

RADII = 8
MOONS = (0.8, 1.2), (2.9, -1.9), (5.0, 0.3)  # at each radius: the angle, and the heading from outwards, in radians
OTHER_MOTIONS = np.outer([0.5, 1.5], 1j ** np.arange(4)).ravel()  # over the usual speed outwards, as complex numbers


@dataclass(frozen=True)
class Depth:
    """On the sky's grid: the `spread` of a track's sum over what its weights say, the share of its flux that is `kept`,
    the `gain` from its height to its flux, the S/N that it `needs`, and how its S/N would `scatter`, relatively."""

    spread: Array
    kept: Array
    gain: Array
    needs: Array
    scatter: Array

    def limits(self, plan: Plan, weight: Array) -> tuple[Limits, Limits]:
        """Of the blind search, and at five sigma on a known track. `weight` is the sum of the frames'."""
        error = self.gain * self.spread / self.kept / np.sqrt(np.where(weight > 0, weight, np.nan))
        rings = error, plan.grid.box.radius() * plan.grid.step, plan.frames.width_mas
        return detection_limits(*rings, self.needs, self.scatter), detection_limits(*rings, 5.0)


def _as_line(place: complex, velocity: complex) -> tuple[Array, Array]:
    return np.array([place.real, place.imag]), np.array([velocity.real, velocity.imag])


def _injected(plan: Plan, both: tuple[Stage, ...], radius: float, angle: float, heading: float) -> Array | None:
    """The values of `Depth` for one moon. As in the search, the subtraction counts only if it leaves enough."""
    frames, outwards = plan.frames, np.exp(1j * angle)
    place, motion = radius * outwards, plan.settings.usual_speed * plan.moving * outwards
    for stage in both[::-1]:
        track = Reader(frames, stage.maps).along(*_as_line(place, motion * np.exp(1j * heading)))
        if stage.kept(track) > PARTED:
            null, scale = stage.null(plan, track), scale_at(plan, radius)
            paths = (frames.pixels(frames.offsets(*_as_line(place, motion * other))) for other in OTHER_MOTIONS)
            # The subtraction takes as much of the variance as of the flux, so the S/N goes as the root of the share.
            by_motion = np.std(np.log([max(stage.kept(track, path), PARTED / 2) for path in paths])) / 2
            scatter = np.linalg.norm([by_motion, scale.doubt, scale.blur_doubt])
            needs = null.level(plan.threshold(radius))
            return np.array([null.spread, track.mean(null.kept), scale.gain, needs, scatter])
    return None


def measure_depth(plan: Plan, both: tuple[Stage, ...], weight: Array) -> Depth:
    """`both` are the maps before and after the subtraction, and `weight` is the sum of the latter's."""
    separation, width, rows = plan.grid.box.radius() * plan.grid.step, plan.frames.width_mas, []
    seen = separation[weight > 0]
    for radius in np.geomspace(seen.min(), seen.max(), RADII) + width if seen.size else ():
        samples = (_injected(plan, both, radius, *moon) for moon in MOONS)
        if known := [sample for sample in samples if sample is not None]:
            rows.append((radius, *np.mean(known, 0)))
    radii, *columns = np.array(rows or [(0, 1, 1, 1, plan.threshold(width), 0)]).T
    return Depth(*(np.interp(separation, radii, column).astype(np.float32) for column in columns))
