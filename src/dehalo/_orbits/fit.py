"""Fit one moon's orbit to measured offsets, with no starting guess."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal

from dehalo._numerics.arrays import Array
from dehalo._numerics.ephemeris import Sight
from dehalo._orbits.kepler import Orbit

OVERSAMPLING = 10  # trial rates per cycle over the time span
PEAKS = 12
OUTLIER_SIGMA = 4.5
# A Keplerian orbit misses by about this share of its size: the primary is no sphere, nor its photocentre its centre.
MODEL_ERROR = 0.01
WORST_SCATTER = 0.04  # of the orbit's size: points that scatter more do not lie on it
MINUTE_D = 1 / 1440


@dataclass(frozen=True)
class Points:
    """Measured (east, north) offsets and errors in mas. Velocities, in mas/min, and `dmag` are NaN where unknown."""

    sight: Sight
    offset: Array
    error: Array
    dmag: Array
    velocity: Array
    velocity_error: Array

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Array) -> Points:
        return Points(
            self.sight[index],
            self.offset[index],
            self.error[index],
            self.dmag[index],
            self.velocity[index],
            self.velocity_error[index],
        )

    @property
    def size(self) -> float:
        return float(np.median(np.hypot(*self.offset.T)))


@dataclass(frozen=True)
class Solution:
    """`used` marks the points on the orbit. `covariance` is that of a step of `Orbit.moved`."""

    orbit: Orbit
    covariance: Array
    used: Array
    chi2: float
    rms_mas: float


def _normal_equations(points: Points, weight: Array, rates: Array, reference: float) -> tuple[Array, Array]:
    """A circular orbit, `A cos(nt) + B sin(nt)`, is linear in the vectors A and B however the view changes."""
    projection = points.sight.projection
    outer = np.einsum("nk,nki,nkj->nij", weight, projection, projection).reshape(-1, 9)
    pull = np.einsum("nk,nki->ni", weight * points.offset, projection)
    turn = np.exp(1j * np.outer(rates, points.sight.emitted - reference))
    double, total, right = ((turn * turn) @ outer).reshape(-1, 3, 3), outer.sum(0).reshape(3, 3), turn @ pull
    matrix = 0.5 * np.block([[total + double.real, double.imag], [double.imag, total - double.real]])
    # Depth is barely seen when the view hardly changes.
    return matrix + 1e-4 * np.trace(total) * np.eye(6), np.hstack([right.real, right.imag])


def best_rates(points: Points, periods: tuple[float, float]) -> Array:
    """The mean motions at the highest peaks of the periodogram."""
    span = max(float(np.ptp(points.sight.mjd)), 0.5)
    rates = np.arange(2 * np.pi / periods[1], 2 * np.pi / periods[0] + 1e-9, 2 * np.pi / (OVERSAMPLING * span))
    power, weight = [], 1 / (points.error**2 + (0.05 * points.size) ** 2)
    for chunk in np.array_split(rates, 1 + rates.size * len(points) // 1_000_000):
        matrix, right = _normal_equations(points, weight, chunk, float(points.sight.mjd.mean()))
        power.append((right * np.linalg.solve(matrix, right[..., None])[..., 0]).sum(1))
    heights = np.concatenate(power)
    peaks = signal.find_peaks(np.r_[0, heights, 0])[0] - 1
    return rates[peaks[np.argsort(-heights[peaks])[:PEAKS]]]


def circular_start(points: Points, rate: float, reference: float) -> Orbit:
    """The circular orbit at this rate that most of the points follow."""
    trust, phase = np.ones(len(points)), rate * (points.sight.emitted - reference)
    for scale in np.geomspace(0.6, 0.1, 6) * points.size:
        matrix, right = _normal_equations(points, np.c_[trust, trust], np.array([rate]), reference)
        vectors = np.linalg.solve(matrix[0], right[0]).reshape(2, 3)
        model = np.einsum("nij,nj->ni", points.sight.projection, np.c_[np.cos(phase), np.sin(phase)] @ vectors)
        trust = 1 / (1 + np.square(points.offset - model).sum(1) / scale**2) ** 2
    away = points.sight.axes[:, 2]
    if np.linalg.norm(away.mean(0)) > 0.95:  # one view: take the depth that makes the ellipse a circle
        depth = away.mean(0) / np.linalg.norm(away.mean(0))
        vectors -= np.outer(vectors @ depth, depth)
        left, sizes, _ = np.linalg.svd(vectors)
        vectors += np.outer(left[:, 1] * np.sqrt(sizes[0] ** 2 - sizes[1] ** 2), depth)
    left, sizes, right = np.linalg.svd(vectors, full_matrices=False)
    first, second = left @ right
    return Orbit(
        rate, max(float(sizes.mean()), 1e-3), np.c_[first, second, np.cross(first, second)], np.zeros(2), reference
    )


def _residuals(orbit: Orbit, points: Points, floor: float) -> Array:
    """Whitened offsets, then whitened velocities where they were measured."""
    model = orbit.on_sky(points.sight)
    parts = [((points.offset - model) / np.hypot(points.error, floor)).ravel()]
    if (moving := np.isfinite(points.velocity_error) & np.isfinite(points.velocity)).any():
        velocity = orbit.on_sky(points.sight, MINUTE_D) - model
        parts.append(
            ((points.velocity - velocity) / np.hypot(points.velocity_error, 3 * floor * orbit.rate * MINUTE_D))[moving]
        )
    return np.concatenate(parts)


def least_squares(
    orbit: Orbit, points: Points, floor: float = 0.0, *, robust: bool = False
) -> tuple[Orbit, Array, float]:
    """The nearest best orbit, its covariance and chi-squared. `floor` is added to the errors, in mas."""
    scale = np.r_[1 / max(float(np.ptp(points.sight.mjd)), 0.5), np.ones(6)]

    def residuals(step: Array) -> Array:
        # The last term is a weak prior: it keeps what the points cannot fix, such as a face-on tilt, finite.
        return np.r_[_residuals(orbit.moved(step * scale), points, floor), step / 3]

    result = optimize.least_squares(
        residuals,
        np.zeros(7),
        loss="cauchy" if robust else "linear",
        f_scale=1.5,
        max_nfev=15 if robust else 60,
        ftol=1e-3 if robust else 1e-8,
    )
    orbit = orbit.moved(result.x * scale)
    slopes = optimize.approx_fprime(np.zeros(7), residuals, 1e-6)
    return (
        orbit,
        np.linalg.inv(slopes.T @ slopes) * np.outer(scale, scale),
        float(np.square(_residuals(orbit, points, floor)).sum()),
    )


def misses(orbit: Orbit, points: Points, floor: float) -> Array:
    """Each point's distance from the orbit, in sigma."""
    return np.hypot(*((points.offset - orbit.on_sky(points.sight)) / np.hypot(points.error, floor)).T)


def finish(orbit: Orbit, points: Points, used: Array) -> Solution:
    """Fit the `used` points. The errors grow if the points scatter more than they claim."""
    orbit, covariance, chi2 = least_squares(orbit, points[used])
    freedom = max(_residuals(orbit, points[used], 0.0).size - 7, 1)
    rms = float(np.sqrt(np.mean(np.square(points.offset - orbit.on_sky(points.sight))[used])))
    if orbit.rate < 0:
        flip = np.array([-1, 1, 1, -1, -1, 1, -1])
        orbit = replace(
            orbit, rate=-orbit.rate, axes=orbit.axes * [1, -1, -1], eccentricity=orbit.eccentricity * [1, -1]
        )
        covariance = covariance * np.outer(flip, flip)
    return Solution(orbit, covariance * max(chi2 / freedom, 1), used, chi2, rms)


def on_orbit(orbit: Orbit, points: Points) -> Array:
    """The points that belong to the orbit, at most one per date. The tolerance follows their own scatter."""
    floor = MODEL_ERROR * points.size
    distance = misses(orbit, points, floor)
    near = distance[misses(orbit, points, WORST_SCATTER * points.size) < 3]
    used = distance < OUTLIER_SIGMA * max(1, float(np.median(near)) / 1.18 if near.size else 1)
    order = np.argsort(distance)
    closest = np.zeros(len(points), bool)
    closest[order[np.unique(points.sight.mjd[order].round(5), return_index=True)[1]]] = True
    return used & closest


def settle(orbit: Orbit, points: Points, least: int) -> Solution | None:
    """From a rough orbit to a solution, or None if fewer than `least` points follow it."""
    for share in (0.08, 0.02):
        orbit = least_squares(orbit, points, share * points.size, robust=True)[0]
        if np.count_nonzero(misses(orbit, points, share * points.size) < OUTLIER_SIGMA) < least:
            return None
    used = on_orbit(orbit, points)
    return finish(orbit, points, used) if used.sum() >= least else None
