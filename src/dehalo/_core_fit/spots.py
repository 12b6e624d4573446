"""Bright spots on a body or beside it: volcanoes, clouds and close moons."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import starmap
from math import cosh, exp, sinh
from operator import or_

import numpy as np
from scipy import ndimage, special

from dehalo._core_fit.joint import Body
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.points import Source

LEAST_VARIANCE = 0.15  # px^2: pixels cannot place a narrower spot
# The priors of x and y in px, of the logarithms of the flux and the variance, and of the two terms of a stretch.
SPOT_ERRORS = 1.5, 1.5, 2.0, 1.5, 0.2, 0.2
MOST_SPOTS = 6


def above_surface(smooth: Array, width: float) -> Array:
    """The light in details that are narrower than the PSF's core with its first ring."""
    return smooth - ndimage.grey_opening(smooth, int(3 * width))


def bright_spots(smooth: Array, mask: Array, width: float) -> list[Source]:
    """The details that at least double the light of the disc in `mask`, with roughly their flux over the disc's."""
    box, level = Box.holding(mask), float(np.median(smooth[mask]))
    height = above_surface(smooth[box.slices], width) * mask[box.slices] / level
    area = 3 * width**2 / mask.sum()  # a spot's core holds about a third of its light
    return [
        Source(box.x0 + column, box.y0 + row, float(height[row, column] * area))
        for row, column in local_peaks(height, 1.0, 3 * width)[:MOST_SPOTS]
    ]


def holding(box: Box, spots: Iterable[Source], width: float) -> Box:
    """The smallest box round both a body's `box` and these `spots`."""
    return reduce(or_, (Box.around(spot.x, spot.y, int(width + 1.5 * spot.radius) + 2) for spot in spots), box)


@dataclass(frozen=True)
class Spotted:
    """A body of unit flux, Gaussian spots near the given `spots`, and even discs near the `moons`, all within `box`.

    Each may be oval, and has the values of `SPOT_ERRORS`. The body's values follow. A moon's limb is as sharp as the
    body's: were it soft, the fit would move blur from both into the PSF.
    """

    body: Body
    spots: tuple[Source, ...]
    moons: tuple[Source, ...]
    box: Box

    @property
    def markings(self) -> int:
        return self.body.markings

    @property
    def own(self) -> int:
        """The count of the values that are not the body's."""
        return len(SPOT_ERRORS) * len(self.spots + self.moons)

    @property
    def prior(self) -> tuple[Array, Array]:
        mean, errors = self.body.prior
        return np.r_[np.zeros(self.own), mean], np.r_[SPOT_ERRORS * len(self.spots + self.moons), errors]

    def _rows(self, values: Array) -> Array:
        return values[: self.own].reshape(-1, len(SPOT_ERRORS))

    def _oval(self, index: int, row: Array) -> tuple[Source, complex]:
        """A spot or a moon as a round source, and its stretch: `ln(a / b) / 2`, at twice the long axis's angle."""
        first, (dx, dy, flux, size, *stretch) = (self.spots + self.moons)[index], row.tolist()
        blur = (LEAST_VARIANCE + first.blur) * exp(size)
        return Source(first.x + dx, first.y + dy, first.flux * exp(flux), blur=blur), complex(*stretch)

    def fitted(self, values: Array) -> list[Source]:
        """The spots and then the moons. An oval is a disc with a trail, which has the same second moments."""
        sources = []
        for one, stretch in starmap(self._oval, enumerate(self._rows(values))):
            trail = np.sqrt(24 * one.blur * sinh(2 * abs(stretch))) * np.exp(0.5j * np.angle(stretch))
            sources.append(replace(one, blur=one.blur * exp(-2 * abs(stretch)), trail_x=trail.real, trail_y=trail.imag))
        return sources

    def _drawn(self, index: int, row: Array) -> Array:
        (spot, stretch), (rows, columns) = self._oval(index, row), self.box.coordinates()
        offsets, size = (columns - spot.x + 1j * (rows - spot.y)).astype(np.complex64), abs(stretch) + 1e-9
        radius = np.abs(offsets * cosh(size) - offsets.conj() * (stretch * sinh(size) / size))
        if index < len(self.spots):
            image = np.exp((radius.min() ** 2 - np.square(radius)) / (2 * (LEAST_VARIANCE + spot.blur)))
        else:
            image = special.ndtr((spot.radius - radius) / LEAST_VARIANCE**0.5) + 1e-20
        return image * np.float32(spot.flux / image.sum())

    def image(self, values: Array, *, with_moons: bool = True) -> Array:
        body, rows = reframe(self.body.image(values[self.own :]), self.body.box, self.box), self._rows(values)
        return sum(starmap(self._drawn, enumerate(rows if with_moons else rows[: len(self.spots)])), body)

    def derivatives(self, values: Array) -> Array:
        step, rest = 0.02, self.body.derivatives(values[self.own :])
        own = [
            (self._drawn(index, row + by) - self._drawn(index, row - by)) / np.float32(2 * step)
            for index, row in enumerate(self._rows(values))
            for by in step * np.eye(row.size)
        ]
        return np.array([*own, *(reframe(image, self.body.box, self.box) for image in rest)]) if own else rest
