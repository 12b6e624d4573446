"""Array types, and rectangles of pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
SMALLEST_SIDE = 32  # px: a smaller image has no room for a body and its halo


@dataclass(frozen=True)
class Box:
    """Rows `y0:y1` and columns `x0:x1`. The bounds may be negative: a PSF's box holds offsets."""

    y0: int
    y1: int
    x0: int
    x1: int

    @staticmethod
    def of(shape: tuple[int, ...]) -> Box:
        return Box(0, shape[0], 0, shape[1])

    @staticmethod
    def around(x: float, y: float, half: int) -> Box:
        """The square of side `2 half + 1` centred on the pixel nearest to (x, y)."""
        row, column = round(float(y)), round(float(x))
        return Box(row - half, row + half + 1, column - half, column + half + 1)

    @staticmethod
    def centred(shape: tuple[int, ...]) -> Box:
        """The offsets of an array whose origin is at `shape // 2`."""
        return Box.of(shape).moved(-(shape[0] // 2), -(shape[1] // 2))

    @staticmethod
    def holding(mask: Array) -> Box:
        rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
        return Box(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.y1 - self.y0, 0), max(self.x1 - self.x0, 0)

    @property
    def empty(self) -> bool:
        return 0 in self.shape

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def moved(self, dy: int, dx: int) -> Box:
        return Box(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def grown(self, margin: int) -> Box:
        return Box(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def __and__(self, other: Box) -> Box:
        y0, x0 = max(self.y0, other.y0), max(self.x0, other.x0)
        return Box(y0, max(y0, min(self.y1, other.y1)), x0, max(x0, min(self.x1, other.x1)))

    def __or__(self, other: Box) -> Box:
        return Box(min(self.y0, other.y0), max(self.y1, other.y1), min(self.x0, other.x0), max(self.x1, other.x1))

    def nearest(self, x: float, y: float) -> tuple[int, int]:
        """The index, into an array that covers this box, of the pixel nearest to (x, y)."""
        row, column = np.clip((round(y), round(x)), (self.y0, self.x0), (self.y1 - 1, self.x1 - 1)).tolist()
        return row - self.y0, column - self.x0

    def within(self, outer: Box) -> tuple[slice, slice]:
        """This box as an index into an array that covers `outer`."""
        return self.moved(-outer.y0, -outer.x0).slices

    def coordinates(self) -> tuple[Array, Array]:
        """A column of y and a row of x, which broadcast to the box."""
        return np.arange(self.y0, self.y1, dtype=np.float32)[:, None], np.arange(self.x0, self.x1, dtype=np.float32)

    def radius(self, x: float = 0.0, y: float = 0.0) -> Array:
        rows, columns = self.coordinates()
        return np.sqrt(
            np.square(rows - np.float32(y)) + np.square(columns - np.float32(x))
        )  # several times faster than hypot


def reframe(image: Array, old: Box, new: Box) -> Array:
    """`image`, which covers `old`, cut or padded with zeros to cover `new`."""
    out = np.zeros(new.shape, image.dtype)
    shared = old & new
    if not shared.empty:
        out[shared.within(new)] = image[shared.within(old)]
    return out


def extended(image: Array, old: Box, new: Box) -> Array:
    """`image`, which covers `old`, cut or padded with its edge values to cover `new`."""
    rows, columns = np.arange(new.y0, new.y1) - old.y0, np.arange(new.x0, new.x1) - old.x0
    return image.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def opposite(image: Array, offsets: Box) -> Array:
    """The image turned by half a circle about the origin of its offsets, and zero where that leaves them."""
    both = offsets & Box(1 - offsets.y1, 1 - offsets.y0, 1 - offsets.x1, 1 - offsets.x0)
    out = np.zeros_like(image)
    out[both.within(offsets)] = image[both.within(offsets)][::-1, ::-1]
    return out


def round_each(extreme: np.ufunc, image: Array, *, corners: bool = False) -> Array:
    """The least or the greatest of each pixel and its four neighbours, or eight. It is faster than scipy's filters."""
    out = image.copy()
    for own, beside in ((out, image), (out.T, (out if corners else image).T)):
        beside = beside.copy("K")
        extreme(own[1:], beside[:-1], out=own[1:])
        extreme(own[:-1], beside[1:], out=own[:-1])
    return out


def centroid(image: Array, box: Box) -> tuple[float, float]:
    """The (x, y) centre of light of an image that covers `box`."""
    rows, columns = box.coordinates()
    total = image.sum(dtype=float)
    return float((image * columns).sum(dtype=float) / total), float((image * rows).sum(dtype=float) / total)


def positive_factor(change: Array) -> Array:
    """`1 + change`, bent below one half so that it stays positive."""
    factor, low = 1 + change, change < -0.5
    factor[low] = 0.25 / -change[low]
    return factor


def taper(radius: Array, outer: float) -> Array:
    """One out to half of `outer`, then a cosine down to zero."""
    return np.cos(np.float32(np.pi) * np.clip(radius / np.float32(outer) - 0.5, 0, 0.5)) ** 2
