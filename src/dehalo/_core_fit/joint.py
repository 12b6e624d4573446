"""The light of a body under a PSF in the pixels round it, and how that changes with each of their values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import fft

from dehalo._core_fit.telescope import Telescope
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import frequencies


class Body(Protocol):
    """A family of bodies of unit flux, each given by a vector of values. The last few, `markings`, are its albedo."""

    @property
    def box(self) -> Box: ...
    @property
    def prior(self) -> tuple[Array, Array]: ...
    @property
    def markings(self) -> int: ...
    def image(self, values: Array) -> Array: ...
    def derivatives(self, values: Array) -> Array: ...


@dataclass(frozen=True)
class Point:
    """A point near the pixel position (x, y). Its values are its offset from there. `box` is the whole grid."""

    x: float
    y: float
    box: Box
    markings = 0

    @property
    def prior(self) -> tuple[Array, Array]:
        return np.zeros(2), np.ones(2)

    def _spectrum(self, values: Array, shape: tuple[int, int]) -> Array:
        ky, kx = frequencies(shape)
        x, y = np.float32(self.x + values[0] - self.box.x0), np.float32(self.y + values[1] - self.box.y0)
        return (np.exp(-2j * np.pi * y * ky) * np.exp(-2j * np.pi * x * kx)).astype(np.complex64)

    def image(self, values: Array) -> Array:
        return fft.irfft2(self._spectrum(values, self.box.shape), self.box.shape)

    def derivatives(self, values: Array) -> Array:
        spectrum = self._spectrum(values, self.box.shape) * np.complex64(-2j * np.pi)
        return fft.irfft2(np.array([spectrum * axis for axis in frequencies(self.box.shape)[::-1]]), self.box.shape)


@dataclass(frozen=True)
class Pixels:
    """The pixels that are fitted. A `saturated` one is only a lower bound."""

    rows: Array
    columns: Array
    signal: Array
    variance: Array
    saturated: Array

    def residual(self, light: Array) -> Array:
        residual = self.signal - light
        return np.where(self.saturated, np.maximum(residual, 0), residual)


@dataclass(frozen=True)
class Joint:
    """`d = o * p + b`, as a function of one vector: the body's values, the PSF's, and the background `b`."""

    body: Body
    telescope: Telescope
    pixels: Pixels

    @cached_property
    def _count(self) -> int:
        return self.body.prior[0].size

    def split(self, values: Array) -> tuple[Array, Array]:
        return values[: self._count], values[self._count : -1]

    def _index(self, rows: Array, columns: Array) -> Array:
        """Where each pixel lies in the flattened convolution, once that is moved by each of these whole offsets."""
        (height, width), box = self.telescope.shape, self.body.box
        down, along = self.pixels.rows - box.y0, self.pixels.columns - box.x0
        return (down - rows[..., None]) % height * width + (along - columns[..., None]) % width

    @cached_property
    def _indices(self) -> list[Array]:
        """For each lattice, into the four convolutions that are moved by half a pixel or none along each axis."""
        size = int(np.prod(self.telescope.shape))
        return [
            self._index(lattice.rows // 2, lattice.columns // 2)
            + size * (lattice.rows % 2 * 2 + lattice.columns % 2)[:, None]
            for lattice in self.telescope.lattices
        ]

    @cached_property
    def _half_shifts(self) -> Array:
        ky, kx = self.telescope.band.frequencies
        return np.array([np.exp(-1j * np.pi * (y * ky + x * kx)) for y in (0, 1) for x in (0, 1)], np.complex64)

    @cached_property
    def _span(self) -> tuple[Box, Array]:
        """The part of the convolution that holds the pixels, and where each lies in it once it is flattened."""
        rows, columns = self.pixels.rows - self.body.box.y0, self.pixels.columns - self.body.box.x0
        box = Box(rows.min(), rows.max() + 1, columns.min(), columns.max() + 1)
        return box, (rows - box.y0) * box.shape[1] + columns - box.x0

    def _sampled(self, spectra: Array) -> Array:
        box, index = self._span
        return self.telescope.band.images(spectra, box).reshape(*spectra.shape[:-2], -1).take(index, -1)

    def light(self, values: Array) -> Array:
        body, psf = self.split(values)
        scene = self.telescope.band.spectrum(self.body.image(body))
        return self._sampled(scene * self.telescope.transfer(psf)) + values[-1]

    def jacobian(self, values: Array) -> Array:
        """A row for each value, and a column for each pixel."""
        (body, psf), telescope, band = self.split(values), self.telescope, self.telescope.band
        transfer, scene = telescope.transfer(psf), band.spectrum(self.body.image(body))
        shaken = scene * telescope.jitter(psf)
        rows = [
            self._sampled(band.spectrum(self.body.derivatives(body)) * transfer),
            self._sampled(scene * telescope.optics_slopes(psf, transfer)),
            self._sampled(shaken * telescope.pupil(psf) * telescope.halos(psf)),
        ]
        for lattice, cell, index in zip(telescope.lattices, telescope.cells, self._indices, strict=True):
            shifts = self._half_shifts[: 4 if lattice.step % 1 else 1]
            rows.append(lattice.paired(band.images(shaken * cell * shifts).take(index)))
        return np.concatenate([*rows, np.ones((1, self.pixels.rows.size), np.float32)])


def _core_pixels(telescope: Telescope) -> tuple[Joint, Array]:
    """A point at the origin, seen on the pixels of the PSF's core, and the filter that a moon is measured with."""
    half = int(2 * telescope.diffraction)
    rows, columns = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    bell = np.exp(-2 * (rows**2 + columns**2) / telescope.diffraction**2)
    pixels = Pixels(rows, columns, bell, bell, bell < 0)
    return Joint(Point(0, 0, Box.of(telescope.shape)), telescope, pixels), bell * (1 + np.log(bell))


def moon_height(telescope: Telescope, psf: Array, covariance: Array) -> tuple[float, float]:
    """How high a point as bright as the primary would stand under the PSF with these values, and its relative error.

    A moon's `dmag` is off by as much as this is. `covariance` ends with that of the PSF's values.
    """
    joint, template = _core_pixels(telescope)
    values = np.r_[0, 0, psf, 0]
    height, slopes = float(joint.light(values) @ template), joint.jacobian(values)[2:-1] @ template
    return height, float(np.sqrt(slopes @ covariance[-psf.size :, -psf.size :] @ slopes) / abs(height))
