"""An airless body: one sharp limb, a sunlit surface within it, and darkness beyond."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, centroid

MOST_HARMONICS = 20
RADIUS_SAMPLES = 24  # a smaller body is drawn on a finer grid, until its radius spans this many samples
ALBEDO_CELLS = 6  # across the body. With more from the start, the albedo takes up the blur of a poor PSF.
FEATURELESS = 6.0  # lambda/D across: the albedo's lattice holds all the detail that a smaller body can show
# The priors are broad enough for the asteroids that spacecraft have visited. Each is a standard deviation.
RELIEF = 0.3  # of the logarithm of the radius in harmonic k, times k^1.5
PHASE_RAD = 0.4
LAMBERT, LAMBERT_ERROR = 0.2, 0.15  # the share of Lambert's law, which darkens the limb


def lunar_lambert(emission: Array, incidence: Array, lambert: float) -> Array:
    """McEwen's law, `I = 2 (1 - L) mu0 / (mu + mu0) + L mu0`, from the cosines of the two angles."""
    lit = np.maximum(incidence, 0)
    return 2 * (1 - lambert) * lit / (emission + lit) + lambert * lit


@dataclass(frozen=True)
class Airless:
    """The bodies round the pixel position (x, y) that fit in `box`, as a function of one vector of values.

    The values are the Fourier series of the logarithm of the limb's radius against angle, the phase angle as a vector
    towards the Sun, the share of Lambert's law, and the logarithm of the albedo on a lattice of cells. `radius` and
    `width`, the PSF's, set how much detail there is, up to so many `cells` across.
    """

    x: float
    y: float
    box: Box
    radius: float
    width: float
    cells: int = ALBEDO_CELLS

    @staticmethod
    def around(mask: Array, width: float) -> tuple[Airless, Array]:
        """The family that suits a silhouette, and the values of the member that is closest to it."""
        x, y = centroid(mask, Box.of(mask.shape))
        radius = float(np.sqrt(mask.sum() / np.pi))
        family = Airless(x, y, Box.holding(mask).grown(int(width + 0.15 * radius) + 1), radius, width)
        angles, steps = np.linspace(0, 2 * np.pi, 180, endpoint=False), np.arange(0, max(family.box.shape), 0.25)
        rays = np.outer(np.exp(1j * angles), steps)
        inside = ndimage.map_coordinates(mask.astype(np.float32), [y + rays.imag, x + rays.real], order=1) > 0.5
        reach = np.maximum((inside * steps).max(1), radius / 4)
        values = family.prior[0].copy()
        values[: family.terms] = np.linalg.lstsq(family.series(angles).T, np.log(reach / radius), rcond=None)[0]
        return family, values

    @property
    def can_show_features(self) -> bool:
        return 2 * self.radius > FEATURELESS * self.width

    @cached_property
    def orders(self) -> Array:
        """The harmonics whose wavelength along the limb the PSF resolves."""
        return np.arange(1, 1 + int(np.clip(5 * self.radius / self.width, 2, MOST_HARMONICS)))

    @property
    def terms(self) -> int:
        return 1 + 2 * self.orders.size

    def series(self, angles: Array) -> Array:
        turns = np.multiply.outer(self.orders, angles, dtype=np.float32)
        return np.concatenate([np.ones_like(turns[:1]), np.cos(turns), np.sin(turns)])

    @cached_property
    def _fine(self) -> int:
        return int(np.clip(np.ceil(RADIUS_SAMPLES / self.radius), 1, 6))

    @cached_property
    def _polar(self) -> tuple[Array, Array]:
        """The distance and the angle of each sample from the centre."""
        rows, columns = (
            (start - 0.5 - centre + (np.arange(side * self._fine) + 0.5) / self._fine).astype(np.float32)
            for start, centre, side in zip((self.box.y0, self.box.x0), (self.y, self.x), self.box.shape, strict=True)
        )
        return np.hypot(rows[:, None], columns), np.arctan2(rows[:, None], columns)

    @cached_property
    def _series(self) -> Array:
        return self.series(self._polar[1])

    @cached_property
    def _cells(self) -> Array:
        """A Gaussian patch round each point of the albedo's lattice."""
        step, reach = max(1.2 * self.width, 2 * self.radius / self.cells), np.arange(-self.cells, self.cells + 1)
        places = [(self.x + step * i, self.y + step * j) for i in reach for j in reach]
        inner = self.box.grown(-int(self.width))
        patches = [
            np.exp(-np.square(self.box.radius(*place) / np.float32(0.8 * step)))
            for place in places
            if not (Box.around(*place, 0) & inner).empty
        ]
        return np.array(patches, np.float32).reshape(-1, *self.box.shape)

    @property
    def markings(self) -> int:
        return len(self._cells)

    def contrast(self, values: Array) -> float:
        """The relative rms of the albedo."""
        return float(values[-self.markings :].std()) if self.markings else 0.0

    def shrunk(self, values: Array) -> Array:
        """The values whose limb lies one `width` within that of these, or halfway to the centre."""
        return np.r_[values[0] + np.log(max(1 - self.width / self.radius, 0.5)), values[1:]]

    def finer(self, values: Array) -> tuple[Airless, Array]:
        """The family with twice as many cells across, and the values of its member that is closest to this one."""
        family, (rest, albedo) = replace(self, cells=2 * self.cells), np.split(values, [values.size - self.markings])
        cells, pattern = family._cells.reshape(family.markings, -1), np.tensordot(albedo, self._cells, 1).ravel()
        return family, np.r_[rest, np.linalg.lstsq(cells @ cells.T, cells @ pattern.astype(np.float32))[0]]

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each value. The albedo's is left to the fit."""
        relief = RELIEF / self.orders**1.5
        errors = np.r_[1, relief, relief, PHASE_RAD, PHASE_RAD, LAMBERT_ERROR, np.ones(self.markings)]
        return LAMBERT * (np.arange(errors.size) == self.terms + 2), errors

    def limb(self, values: Array, angles: Array) -> Array:
        """The radius of the limb at these angles from +x towards +y, on the night side too.

        `ln R = a_0 + sum_k a_k cos(k angle) + b_k sin(k angle)`
        """
        return self.radius * np.exp(values[: self.terms] @ self.series(angles))

    def _limb_at_samples(self, values: Array) -> tuple[Array, Array]:
        """In each sample's direction: the logarithm of the limb's radius, and its slope against angle."""
        series, count = values[: self.terms], self.orders.size
        turning = np.r_[0, series[1 + count :] * self.orders, -series[1 : 1 + count] * self.orders]
        logarithm, slope = np.tensordot(np.array([series, turning], np.float32), self._series, 1)
        return logarithm, slope

    def _dome(self, logarithm: Array, slope: Array) -> tuple[Array, Array]:
        """The share of each sample that the body covers, and the surface's normal there: along x, y and towards us.

        The surface is a dome over the outline. A sample on the limb shows the mean slope of its lit part.
        """
        (distance, angle), limb = self._polar, np.float32(self.radius) * np.exp(np.minimum(logarithm, 3))
        cover = np.clip(0.5 + (limb - distance) * self._fine / np.sqrt(1 + slope**2), 0, 1)
        tilt = np.minimum(distance / limb, np.maximum(1 - 0.3 / self._fine / limb, 0))
        towards = angle - np.arctan(slope) * tilt**2
        return cover, np.array([tilt * np.cos(towards), tilt * np.sin(towards), np.sqrt(1 - tilt**2)])

    def _shaded(self, values: Array, cover: Array, normal: Array) -> Array:
        """The surface without its albedo, on the fine grid."""
        sun_x, sun_y, lambert = values[self.terms : self.terms + 3].tolist()
        phase = math.hypot(sun_x, sun_y) + 1e-9
        sunward = math.sin(phase) / phase * (sun_x * normal[0] + sun_y * normal[1])
        return cover * np.maximum(lunar_lambert(normal[2], math.cos(phase) * normal[2] + sunward, lambert), 0)

    def _on_pixels(self, fine: Array) -> Array:
        if (step := self._fine) == 1:
            return fine
        rows = sum(fine[..., start::step, :] for start in range(step))
        return np.asarray(sum(np.asarray(rows)[..., start::step] for start in range(step)))

    def _albedo(self, values: Array) -> Array:
        return np.exp(np.tensordot(values[self.terms + 3 :].astype(np.float32), self._cells, 1))

    def image(self, values: Array) -> Array:
        """The body on the pixels of `box`, with a flux of one."""
        shaded = self._shaded(values, *self._dome(*self._limb_at_samples(values)))
        image = self._on_pixels(shaded) * self._albedo(values) + np.float32(1e-20)
        return image / image.sum()

    def derivatives(self, values: Array) -> Array:
        """Of `image`, by each value. A change of the limb is taken to move the surface, and not to turn it."""
        swell, step, albedo = 0.5 / self._fine / self.radius, 0.02, self._albedo(values)
        logarithm, slope = self._limb_at_samples(values)
        smaller, dome, larger = (self._dome(logarithm + by, slope) for by in (-swell, 0, swell))
        outward = (self._shaded(values, *larger) - self._shaded(values, *smaller)) / (2 * swell)
        nudges = step * np.eye(3, values.size, self.terms)
        lighting = [(self._shaded(values + by, *dome) - self._shaded(values - by, *dome)) / (2 * step) for by in nudges]
        image = self._on_pixels(self._shaded(values, *dome)) * albedo + np.float32(1e-20)
        changes = self._on_pixels(np.concatenate([outward * self._series, lighting])) * (albedo / image.sum())
        image /= image.sum()
        changes = np.concatenate([changes, image * self._cells])
        changes -= changes.sum((1, 2), keepdims=True) * image
        return changes
