"""Robust statistics of residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array

CAUCHY_GAMMA = 2.385  # 95% efficiency for Gaussian noise
FREEDOM = 4.0  # of Student's t, for pixels and for speckles: its tails leave room for moons, ghosts and defects
MAD_TO_SIGMA = 1.4826
STANDS_OUT = 4.0  # sigma: noise alone reaches it about once in a frame's 30,000 independent samples
STRIP_PIXELS = 2**15  # so that the temporaries of a median stay in the processor's cache


def weighted_squares(residual: Array, weight: Array) -> float:
    """Equation 3: `D = 1/2 sum w r^2`."""
    return 0.5 * float((weight * np.square(residual)).sum(dtype=float))


def cauchy_weight(whitened: Array) -> Array:
    """Equation 9: `w = 1 / (1 + r^2 / gamma^2)`."""
    return 1 / (1 + np.square(whitened / CAUCHY_GAMMA))


def spread(values: Array) -> float:
    """The standard deviation about zero, from the median absolute value. No values give NaN."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values))) if values.size else float("nan")


def clipped_spread(values: Array, clip: float = 3.5) -> float:
    """The standard deviation about zero without the outliers: less noisy than `spread`."""
    first = spread(values)
    kept = values[np.abs(values) <= clip * first]
    return 1.003 * float(np.sqrt(np.mean(np.square(kept, dtype=float)))) if kept.size else first


def median3(image: Array) -> Array:
    """The 3 x 3 median. A sorting network is twenty times faster than `ndimage.median_filter`.

    On the border it is that of the nearest whole square. A mirror would double a cosmic ray there, and so spare it.
    """
    image = np.pad(image, 1, mode="edge") if (tiny := min(image.shape) < 3) else image
    rows = max(STRIP_PIXELS // image.shape[1], 8)
    inner = np.concatenate(
        [_inner_median3(image[first : first + rows + 2]) for first in range(0, len(image) - 2, rows)]
    )
    return inner if tiny else np.pad(inner, 1, mode="edge")


def _inner_median3(padded: Array) -> Array:
    def middle(a: Array, b: Array, c: Array) -> Array:
        return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))

    def thirds(array: Array) -> tuple[Array, Array, Array]:
        return array[:, :-2], array[:, 1:-1], array[:, 2:]

    a, b, c = padded[:-2], padded[1:-1], padded[2:]
    low, high = thirds(np.minimum(np.minimum(a, b), c)), thirds(np.maximum(np.maximum(a, b), c))
    return middle(
        np.maximum(np.maximum(low[0], low[1]), low[2]),
        middle(*thirds(middle(a, b, c))),
        np.minimum(np.minimum(high[0], high[1]), high[2]),
    )


def _in_order(indices: Array, values: Array) -> Array:
    """By rising value. Both are packed into one integer, since numpy sorts several times faster than it ranks."""
    bits = values.astype(np.float32).view(np.int32)
    rising = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    return np.sort(rising << 32 | indices) & 0xFFFFFFFF


@dataclass(frozen=True)
class Zones:
    """Pixels grouped by a coordinate such as the distance from the limb, for statistics that vary along it."""

    coordinate: Array
    centres: Array
    members: tuple[Array, ...]

    @staticmethod
    def of(coordinate: Array, use: Array, *, least: int, width: float, growth: float = 0.2, most: int = 20000) -> Zones:
        """Zones of at least `least` pixels, `width` wide plus `growth` of the coordinate, thinned to `most`."""
        pixels = np.flatnonzero(use)
        pixels = _in_order(pixels, coordinate.ravel()[pixels])
        ordered = coordinate.ravel()[pixels]
        members, centres, start = [], [], 0
        while start < pixels.size:
            edge = ordered[start] + width + growth * abs(ordered[start])
            stop = max(start + least, int(np.searchsorted(ordered, edge, "right")))
            stop = pixels.size if pixels.size - stop < least else stop
            members.append(np.sort(pixels[start:stop])[:: 1 + (stop - start) // most])
            centres.append(ordered[(start + stop - 1) // 2])
            start = stop
        return Zones(coordinate, np.array(centres), tuple(members))

    def samples(self, image: Array) -> list[Array]:
        flat = image.ravel()
        return [flat[pixels] for pixels in self.members]

    def paint(self, values: Array | list[float]) -> Array:
        """An image that runs through one value per zone."""
        return np.interp(self.coordinate, self.centres, values).astype(np.float32)
