"""Fourier transforms of images that came through a telescope, which passes only a band of low frequencies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import frequencies


def _waves(one: Array, other: Array) -> Array:
    return np.exp(2j * np.pi * np.outer(one.astype(float), other)).astype(np.complex64)


@dataclass(frozen=True)
class Band:
    """The frequencies of a real transform of this `shape`, up to `cutoff` cycles per pixel along each axis.

    They are few, so products of matrices are several times faster than an FFT.
    """

    shape: tuple[int, int]
    cutoff: float

    @cached_property
    def frequencies(self) -> tuple[Array, Array]:
        """A column of those along y, and a row of those along x."""
        ky, kx = frequencies(self.shape)
        return ky[np.abs(ky[:, 0]) <= self.cutoff], kx[kx <= self.cutoff]

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        (ky, kx), (height, width) = self.frequencies, self.shape
        return _waves(-ky, np.arange(height)), _waves(np.arange(width), -kx).view(np.float32)

    @cached_property
    def _backward(self) -> tuple[Array, Array]:
        kx, (down, along) = self.frequencies[1], self._forward
        twice = np.where((kx == 0) | (kx == 0.5), 1, 2) / np.prod(self.shape)  # half of the plane is left out
        return np.ascontiguousarray(down.conj().T), (along * np.repeat(twice, 2).astype(np.float32)).T

    def spectrum(self, images: Array) -> Array:
        """Of images that start in the grid's corner, and may be smaller than it."""
        (down, along), (height, width) = self._forward, images.shape[-2:]
        rows = images.reshape(-1, width).astype(np.float32, copy=False) @ along[:width]
        return down[:, :height] @ rows.view(np.complex64).reshape(*images.shape[:-1], -1)

    def images(self, spectra: Array, box: Box | None = None) -> Array:
        """On the whole grid, or on a `box` of its periodic continuation."""
        (down, along), box = self._backward, box or Box.of(self.shape)
        rows = down.take(np.arange(box.y0, box.y1), 0, mode="wrap") @ spectra.astype(np.complex64, copy=False)
        columns = along.take(np.arange(box.x0, box.x1), 1, mode="wrap")
        return (rows.view(np.float32).reshape(-1, len(columns)) @ columns).reshape(*spectra.shape[:-2], *box.shape)
