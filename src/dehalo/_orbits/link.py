"""Sort detections from many epochs into moons, each with its orbit and the rivals that fit as well."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dehalo._numerics.arrays import Array
from dehalo._orbits import fit
from dehalo._orbits.fit import Points, Solution

RIVAL_CHI2 = 12.0  # a rival within this of the best is listed
MOST_RIVALS = 8
SAME_BRIGHTNESS = 0.5  # mag
RANDOM_GROUPS = 12
FALSE_ALARM = 0.01
SAME_EPOCH_D = 0.05


@dataclass(frozen=True)
class Moon:
    """`rivals` are (kind, solution) pairs, the kind being alias or mirror. `used` masks cover all the points."""

    best: Solution
    rivals: tuple[tuple[str, Solution], ...]
    false_alarm: float


def epochs_in(mjd: Array) -> int:
    """Frames minutes apart say little more of an orbit than one of them."""
    return int(np.unique(np.floor((mjd - mjd.min()) / SAME_EPOCH_D)).size) if mjd.size else 0


def _groups(points: Points, least: int) -> list[Array]:
    """Sets of points that may be mostly one moon: all, those alike in brightness or rank, and seeded draws."""
    groups, dates = [np.ones(len(points), bool)], points.sight.mjd.round(5)
    if np.isfinite(points.dmag).any():
        groups += [
            np.abs(points.dmag - level) < SAME_BRIGHTNESS for level in np.nanquantile(points.dmag, [0.1, 0.5, 0.9])
        ]
    if np.unique(dates).size < dates.size:
        separation = np.hypot(*points.offset.T)
        groups += [
            np.array([size == pick(separation[dates == date]) for size, date in zip(separation, dates, strict=True)])
            for pick in (max, min)
        ]
    unique = {group.tobytes(): group for group in groups if group.sum() >= least}
    return list(unique.values())


def _draws(points: Points, least: int) -> list[Array]:
    rng = np.random.default_rng(0)
    return [
        np.isin(np.arange(len(points)), rng.permutation(len(points))[: max(least, min(len(points) // 2, 8))])
        for _ in range(RANDOM_GROUPS)
    ]


def false_alarm(solution: Solution, points: Points, periods: tuple[float, float]) -> float:
    """The chance that unrelated points would lie as near some orbit.

    Seven of the coordinates fix an orbit. Each other one must fall within the scatter by luck, for any of the periods
    and any choice of points that was open.
    """
    count, mine = epochs_in(points.sight.mjd[solution.used]), points[solution.used]
    scatter = max(solution.rms_mas * np.sqrt(2 * len(mine) / max(2 * len(mine) - 7, 1)), float(np.median(mine.error)))
    luck = (2 * count - 7) * np.log(min(2 * scatter / mine.size, 1))
    choices = np.log(special.comb(len(points), len(mine))) if len(points) < 1000 else 0.0
    return float(np.exp(min(luck + choices + np.log(max(np.ptp(mine.sight.mjd) / periods[0], 1) * 4), 0)))


def _solutions(points: Points, groups: list[Array], periods: tuple[float, float], least: int) -> list[Solution]:
    reference, found = round(float(np.median(points.sight.mjd)), 1), []
    for group in groups:
        for rate in fit.best_rates(points[group], periods):
            start = fit.circular_start(points[group], rate, reference)
            for orbit in (start, start.mirrored(points.sight.axes[0, 2])):
                rough = (
                    orbit
                    if group.all()
                    else fit.least_squares(orbit, points[group], 0.08 * points.size, robust=True)[0]
                )
                solution = fit.settle(rough, points, least)
                if (
                    solution
                    and periods[0] <= 2 * np.pi / solution.orbit.rate <= periods[1]
                    and epochs_in(points.sight.mjd[solution.used]) >= least
                ):
                    found.append(solution)
    return found


def rivals_of(best: Solution, others: list[Solution], points: Points) -> tuple[tuple[str, Solution], ...]:
    """The distinct solutions that fit the same points nearly as well."""
    span, unit = float(np.ptp(points.sight.mjd[best.used])), max(best.chi2 / max(2 * best.used.sum() - 7, 1), 1)
    kept = [("moon", best)]
    for other in sorted(others, key=lambda solution: solution.chi2):
        if (other.used >= best.used).all() and other.chi2 < best.chi2 + RIVAL_CHI2 * unit:
            same_rate = [abs(other.orbit.rate - known.orbit.rate) * span < 1 for _, known in kept]
            same_pole = [other.orbit.axes[:, 2] @ known.orbit.axes[:, 2] > np.cos(np.radians(5)) for _, known in kept]
            if not np.any(np.logical_and(same_rate, same_pole)):
                kept.append(("mirror" if same_rate[0] else "alias", other))
    return tuple(kept[1 : 1 + MOST_RIVALS])


def _best_moon(points: Points, periods: tuple[float, float], least: int) -> Moon | None:
    solutions: list[Solution] = []
    for groups in (_groups(points, least), _draws(points, least)):
        solutions += _solutions(points, groups, periods, least)
        chances = [false_alarm(solution, points, periods) for solution in solutions]
        if solutions and min(chances) < FALSE_ALARM:
            # The chance underflows for a long series, so the count of points decides among the sure ones.
            sure = [
                solution
                for solution, chance in zip(solutions, chances, strict=True)
                if chance <= max(1e3 * min(chances), 1e-200)
            ]
            most = max(solution.used.sum() for solution in sure)
            best = min(
                (solution for solution in sure if solution.used.sum() == most), key=lambda solution: solution.chi2
            )
            return Moon(best, rivals_of(best, solutions, points), min(chances))
        if len(points) <= least:
            break
    return None


def link(points: Points, *, periods: tuple[float, float], least: int) -> list[Moon]:
    """Find the best-supported orbit, set its points aside, and repeat. A moon needs `least` epochs."""
    left, moons = np.ones(len(points), bool), []

    def widened(solution: Solution) -> Solution:
        used = np.zeros(len(points), bool)
        used[left] = solution.used
        return Solution(solution.orbit, solution.covariance, used, solution.chi2, solution.rms_mas)

    while epochs_in(points.sight.mjd[left]) >= least and (moon := _best_moon(points[left], periods, least)):
        moons.append(
            Moon(widened(moon.best), tuple((kind, widened(rival)) for kind, rival in moon.rivals), moon.false_alarm)
        )
        left &= ~moons[-1].best.used
    return moons
