"""Keplerian orbits: positions on the sky, elements and mass."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dehalo._numerics.arrays import Array
from dehalo._numerics.ephemeris import Sight

G_KM3_KG_D2 = 6.6743e-20 * 86400**2
MAX_ECCENTRICITY = 0.95
ANGLES = ("node_deg", "peri_deg", "mean_longitude_deg", "pole_ra_deg")


def rotation(vector: Array) -> Array:
    """The matrix that turns about `vector` by its length in radians."""
    x, y, z = vector.tolist()
    angle, cross = math.hypot(x, y, z) or 1e-300, np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + math.sin(angle) / angle * cross + 2 * (math.sin(angle / 2) / angle) ** 2 * cross @ cross


def plane_of(pole: Array) -> Array:
    """Columns: the ascending node on the equator, the direction a quarter turn on, and the pole."""
    node = np.cross([0, 0, 1.0], pole)
    node = node / np.linalg.norm(node) if np.linalg.norm(node) > 1e-12 else np.array([1.0, 0, 0])
    return np.c_[node, np.cross(pole, node), pole]


@dataclass(frozen=True)
class Orbit:
    """`axes` has the columns: the mean direction of the moon at `reference` (an MJD at the asteroid), the direction a
    quarter turn on, and the pole. `eccentricity` is a vector in the first two, so a circular orbit is no special case.
    """

    rate: float  # mean motion, rad/d
    a_km: float
    axes: Array
    eccentricity: Array
    reference: float

    def moved(self, step: Array) -> Orbit:
        """`step` changes the rate, ln a, the axes (three small turns about themselves) and the eccentricity vector."""
        eccentricity = self.eccentricity + step[5:7]
        eccentricity = eccentricity / max(1, math.hypot(*eccentricity) / MAX_ECCENTRICITY)
        size = self.a_km * math.exp(min(max(step[1], -5), 5))
        return Orbit(self.rate + float(step[0]), size, self.axes @ rotation(step[2:5]), eccentricity, self.reference)

    def position_km(self, emitted: Array) -> Array:
        e, peri = math.hypot(*self.eccentricity), math.atan2(self.eccentricity[1], self.eccentricity[0])
        mean = (self.rate * (emitted - self.reference) - peri + np.pi) % (2 * np.pi) - np.pi
        anomaly = mean + 0.85 * e * np.sign(mean)
        for _ in range(3 + int(14 * e)):
            anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        flat = self.a_km * (np.cos(anomaly) - e + 1j * np.sqrt(1 - e**2) * np.sin(anomaly)) * np.exp(1j * peri)
        return flat.view(float).reshape(-1, 2) @ self.axes[:, :2].T

    def on_sky(self, sight: Sight, later_d: Array | float = 0.0) -> Array:
        """(east, north) in mas at each date, allowing for the light time."""
        return np.einsum("nij,nj->ni", sight.projection, self.position_km(sight.emitted + later_d))

    def mirrored(self, away: Array) -> Orbit:
        """The orbit that looks the same from the direction `away`: reflected in the plane of the sky."""
        axes = (np.eye(3) - 2 * np.outer(away, away)) @ self.axes * [1, 1, -1]
        return Orbit(self.rate, self.a_km, axes, self.eccentricity, self.reference)

    @property
    def mass_kg(self) -> float:
        """Kepler's third law: `M = n^2 a^3 / G`."""
        return self.rate**2 * self.a_km**3 / G_KM3_KG_D2

    def elements(self) -> dict[str, float]:
        """On the J2000 equator. The mean longitude is the node, plus the periapsis, plus the mean anomaly."""
        pole = self.axes[:, 2]
        plane = plane_of(pole)
        node, along = np.arctan2(plane[1, 0], plane[0, 0]), np.arctan2(*(self.axes[:, 0] @ plane)[1::-1])
        angles = (
            node,
            along + np.arctan2(self.eccentricity[1], self.eccentricity[0]),
            node + along,
            np.arctan2(pole[1], pole[0]),
        )
        tilt = float(np.degrees(np.arccos(np.clip(pole[2], -1, 1))))
        values = {
            "period_d": 2 * np.pi / self.rate,
            "a_km": self.a_km,
            "e": float(np.hypot(*self.eccentricity)),
            "i_deg": tilt,
        }
        return (
            values
            | {"pole_dec_deg": 90 - tilt, "mass_kg": self.mass_kg}
            | dict(zip(ANGLES, (np.degrees(angles) % 360).tolist(), strict=True))
        )

    @staticmethod
    def from_state(state: dict[str, Any]) -> Orbit:
        return Orbit(
            state["rate"], state["a_km"], np.array(state["axes"]), np.array(state["eccentricity"]), state["reference"]
        )


def scatter(
    orbit: Orbit, covariance: Array, measure: Callable[[Orbit], Array], period: Array | float = np.inf
) -> Array:
    """The 1 sigma error of `measure`, from seeded draws of the orbit. Values that wrap have a finite `period`."""
    sizes = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    draws = np.random.default_rng(0).normal(size=(400, 7)) * np.sqrt(np.maximum(values, 0)) @ vectors.T * sizes
    change = np.array([measure(orbit.moved(draw)) for draw in draws]) - measure(orbit)
    wrapped = np.isfinite(period) * np.nan_to_num(period, posinf=0) * np.round(change / period)
    return np.sqrt(np.mean((change - wrapped) ** 2, 0))
