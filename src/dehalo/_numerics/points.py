"""Point sources: the PSF moved to a sub-pixel position, and its measures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, reframe

LANCZOS_LOBES = 4


@dataclass(frozen=True)
class Source:
    """A point source at (x, y), whose image is `flux` times the PSF."""

    x: float
    y: float
    flux: float


def _lanczos(distance: Array) -> Array:
    return np.sinc(distance) * np.sinc(distance / LANCZOS_LOBES) * (np.abs(distance) < LANCZOS_LOBES)


def _interpolator(start: int, stop: int, position: float, first: int, last: int) -> Array:
    """The matrix that reads offsets `first:last` of a PSF centred on `position` at pixels `start:stop`."""
    lags = np.arange(start - last + 1, stop - first)
    taps = _lanczos(lags - position) / _lanczos(np.arange(-LANCZOS_LOBES, LANCZOS_LOBES + 1) - position % 1).sum()
    return taps.astype(np.float32)[
        np.subtract.outer(np.arange(stop - start), np.arange(last - first)) + last - first - 1
    ]


class Stamp:
    """The linear map from a PSF that covers `offsets` to its image at (x, y) in the pixels of `box`."""

    def __init__(self, x: float, y: float, box: Box, offsets: Box) -> None:
        self.x, self.y, self.box = x, y, box
        self._read = box.moved(-round(y), -round(x)).grown(LANCZOS_LOBES) & offsets
        self._part = self._read.within(offsets)
        self._rows, self._columns = self._along_y(y), self._along_x(x)

    def _along_y(self, y: float) -> Array:
        return _interpolator(self.box.y0, self.box.y1, y, self._read.y0, self._read.y1)

    def _along_x(self, x: float) -> Array:
        return _interpolator(self.box.x0, self.box.x1, x, self._read.x0, self._read.x1)

    def image(self, psf: Array) -> Array:
        return self._rows @ psf[self._part] @ self._columns.T

    def add_adjoint(self, image: Array, psf: Array) -> None:
        """Add the adjoint of `image` to `psf`, in place."""
        psf[self._part] += self._rows.T @ image @ self._columns

    def basis(self, psf: Array) -> Array:
        """The image, and its derivatives with respect to x and y, stacked."""
        step, part = 0.01, psf[self._part]
        by_x = (self._along_x(self.x + step) - self._along_x(self.x - step)) / np.float32(2 * step)
        by_y = (self._along_y(self.y + step) - self._along_y(self.y - step)) / np.float32(2 * step)
        rows = self._rows @ part
        return np.stack([rows @ self._columns.T, rows @ by_x.T, by_y @ part @ self._columns.T])


def core_of(psf: Array, offsets: Box, half: int) -> Array:
    return reframe(psf, offsets, Box.around(0, 0, half))


def fwhm(psf: Array, offsets: Box) -> float:
    """The diameter of the disc with the area that the core has above half its peak, in pixels."""
    over = 5
    for half in (8, 24, 72):
        fine = ndimage.zoom(core_of(psf, offsets, half), over, order=3, grid_mode=True, mode="nearest")
        labels, _ = ndimage.label(fine >= fine.max() / 2)
        core = labels == labels.flat[fine.argmax()]
        if not (core[[0, -1]].any() or core[:, [0, -1]].any()):
            break
    return float(2 * np.sqrt(core.sum() / np.pi) / over)


def peak_position(image: Array, row: int, column: int) -> tuple[float, float]:
    """The (x, y) top of the parabolas through a peak pixel and its neighbours."""

    def top(line: Array) -> float:
        curvature = line[0] - 2 * line[1] + line[2] if line.size == 3 else 0.0
        return float(np.clip(0.5 * (line[0] - line[2]) / curvature, -0.5, 0.5)) if curvature < 0 else 0.0

    along_x, along_y = image[row, max(column - 1, 0) : column + 2], image[max(row - 1, 0) : row + 2, column]
    return column + top(along_x), row + top(along_y)


def local_peaks(image: Array, threshold: float, separation: float) -> list[tuple[int, int]]:
    """(row, column) of the maxima above `threshold`, highest first, at least `separation` apart. NaN is no peak."""
    filled = np.nan_to_num(image, nan=-np.inf)
    rows, columns = np.nonzero((filled >= threshold) & (filled == ndimage.maximum_filter(filled, 3)))
    order = np.argsort(-filled[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    alive = np.ones(rows.size, bool)
    for i in range(rows.size):
        if alive[i]:
            alive[i + 1 :] &= np.hypot(rows[i + 1 :] - rows[i], columns[i + 1 :] - columns[i]) >= separation
    return list(zip(rows[alive].tolist(), columns[alive].tolist(), strict=True))
