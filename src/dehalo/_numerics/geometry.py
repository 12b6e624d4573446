"""From pixels to offsets on the sky, and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dehalo._numerics.arrays import Array


@dataclass(frozen=True)
class Geometry:
    """Offsets from the pixel position `origin`. `matrix` turns (dx, dy) into (east, north) in mas.

    `distortion` holds two maps, to be added to x and to y before the matrix applies. Points run along the last axis.
    """

    matrix: Array
    origin: Array
    distortion: Array | None = None

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached_property
    def scale_mas(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def _displacement(self, pixels: Array) -> Array:
        if self.distortion is None:
            return np.zeros(2)
        from scipy import ndimage

        where = pixels.reshape(-1, 2).T[::-1]
        shifts = [ndimage.map_coordinates(plane, where, order=1, mode="nearest") for plane in self.distortion]
        return np.stack(shifts, -1).reshape(pixels.shape)

    def to_sky(self, pixels: Array) -> Array:
        return (pixels + self._displacement(pixels) - self.origin - self._displacement(self.origin)) @ self.matrix.T

    def to_pixels(self, offsets: Array) -> Array:
        pixels = corrected = offsets @ self.inverse.T + self.origin + self._displacement(self.origin)
        for _ in range(0 if self.distortion is None else 2):  # the maps change by a hundredth of a pixel per pixel
            pixels = corrected - self._displacement(pixels)
        return pixels

    def sky_covariance(self, pixel_covariance: Array) -> Array:
        return self.matrix @ pixel_covariance @ self.matrix.T


def separation_and_angle(east: float, north: float) -> tuple[float, float]:
    """The separation, and the position angle in degrees east of north."""
    return float(np.hypot(east, north)), float(np.degrees(np.arctan2(east, north)) % 360)
