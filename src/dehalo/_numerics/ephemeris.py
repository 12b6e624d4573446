"""Where the asteroid is as seen from the telescope."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._errors import DataError
from dehalo._numerics.arrays import Array

AU_KM = 149_597_870.7
LIGHT_DAYS_PER_AU = 499.004784 / 86400
MAS_PER_RADIAN = float(np.degrees(3.6e6))
LONGEST_GAP_D = 31.0  # across a longer one an asteroid's path cannot be interpolated


@dataclass(frozen=True)
class Sight:
    """Per date: the unit vectors east, north and away from the observer (ICRF rows), and the distance."""

    mjd: Array
    axes: Array
    distance_au: Array

    @property
    def emitted(self) -> Array:
        """When the light left the asteroid."""
        return self.mjd - self.distance_au * LIGHT_DAYS_PER_AU

    @property
    def mas_per_km(self) -> Array:
        return MAS_PER_RADIAN / (self.distance_au * AU_KM)

    @property
    def projection(self) -> Array:
        """The matrices that turn a position in km into (east, north) in mas."""
        return self.axes[:, :2] * self.mas_per_km[:, None, None]

    def __getitem__(self, index: Array) -> Sight:
        return Sight(self.mjd[index], self.axes[index], self.distance_au[index])


@dataclass(frozen=True)
class Ephemeris:
    """Astrometric positions in au, by increasing date. `source` names the file in errors."""

    source: str
    mjd: Array
    position: Array

    @staticmethod
    def of(source: str, mjd: Array, ra_deg: Array, dec_deg: Array, distance_au: Array) -> Ephemeris:
        mjd, first = np.unique(mjd, return_index=True)
        ra, dec = np.radians(ra_deg[first]), np.radians(dec_deg[first])
        return Ephemeris(
            source,
            mjd,
            distance_au[first, None] * np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)],
        )

    def _position_at(self, date: float) -> Array:
        """A cubic through the nearest rows on the same side of any long gap."""
        after = int(np.searchsorted(self.mjd, date))
        if after < self.mjd.size and abs(self.mjd[after] - date) < 1e-6:
            return self.position[after]
        if not 0 < after < self.mjd.size or self.mjd[after] - self.mjd[after - 1] > LONGEST_GAP_D:
            span = f"it runs from {self.mjd[0]:.2f} to {self.mjd[-1]:.2f}" + (
                ", with a gap there" if 0 < after < self.mjd.size else ""
            )
            raise DataError(
                f"{self.source}: the ephemeris does not cover MJD {date:.4f} ({span}). Save one that covers every date"
            )
        near = [
            index
            for index in range(max(after - 2, 0), min(after + 2, self.mjd.size))
            if abs(self.mjd[index] - date) <= 3 * (self.mjd[after] - self.mjd[after - 1])
        ]
        return np.polyfit(self.mjd[near] - date, self.position[near], len(near) - 1)[-1]

    def sight(self, mjd: Array) -> Sight:
        position = np.array([self._position_at(float(date)) for date in mjd]).reshape(-1, 3)
        distance = np.linalg.norm(position, axis=1)
        away = position / distance[:, None]
        east = np.cross([0, 0, 1], away)
        east /= np.linalg.norm(east, axis=1)[:, None]
        return Sight(np.asarray(mjd, float), np.stack([east, np.cross(away, east), away], 1), distance)

    def rate_mas_min(self, mjd: float) -> Array:
        """The asteroid's own motion, east and north."""
        axes = self.sight(np.array([mjd - 0.5 / 1440, mjd + 0.5 / 1440])).axes
        return MAS_PER_RADIAN * axes[0, :2] @ (axes[1, 2] - axes[0, 2])
