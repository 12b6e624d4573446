"""Bright spots on a body or beside it: volcanoes, clouds and close moons."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from scipy import ndimage

from dehalo._calibrate.primary import LEAST_SNR, radial_profile
from dehalo._core_fit.joint import Body
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.peaks import local_peaks, peak_position
from dehalo._numerics.points import Source
from dehalo._numerics.robust import Zones

LEAST_VARIANCE = 0.15  # px^2: pixels cannot place a narrower spot
SPOT_ERRORS = 1.5, 1.5, 2.0, 1.5  # the priors of x and y in px, and of the logarithms of the flux and the variance
MOST_SPOTS = 6
REACH = 6.0  # lambda/D from the limb, within which a bright moon is fitted with the body
FAINTEST_COMPANION = 0.04  # of the plateau: a fainter point hardly bends the fit, and the search finds it
BRIGHTEST_KNOT = 3.0  # times the halo on its contour: how far the knots of real stars' first ring rise above it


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


def _is_compact(light: Array, top: tuple[int, int], width: float) -> bool:
    """Whether a peak falls to half its height all round within a PSF's first ring. A ring or a halo does not."""
    circle = 1.5 * width * np.exp(2j * np.pi * np.arange(24) / 24)
    around = ndimage.map_coordinates(light, [top[0] + circle.imag, top[1] + circle.real], order=1, mode="nearest")
    return bool(around.max() < light[top] / 2)


def companions(smooth: Array, silhouette: Array, width: float, noise: float) -> list[Source]:
    """The points that far outshine the halo beside the body, with roughly their flux over the body's.

    Left out of the model, such a point would be built from speckles, and so become part of the PSF. It must
    stand well above the `noise` of a pixel.
    """
    box = Box.holding(silhouette).grown(int((REACH + 2) * width)) & Box.of(smooth.shape)
    light, outside, found = smooth[box.slices], ndimage.distance_transform_edt(~silhouette[box.slices]), []
    if not outside.any():
        return []
    contours = Zones.of(outside, outside > 0, least=8, width=1, growth=0.1)
    halo = contours.paint([np.median(values) for values in contours.samples(light)])
    least = max(FAINTEST_COMPANION, LEAST_SNR * noise)
    own = float(light[outside < width / 2].sum())
    for top in local_peaks(light, least, 1.5 * width):
        height = float(light[top] - halo[top])
        knot = BRIGHTEST_KNOT * halo[top] * (outside[top] < 2 * width)
        if 1 < outside[top] / width < REACH and max(least, knot) < height and _is_compact(light - halo, top, width):
            x, y = peak_position(light, *top)
            core = (light - halo)[Box.of(light.shape).radius(x, y) < width]
            found.append(Source(box.x0 + x, box.y0 + y, max(float(core.sum()), height) / own))
            halo += (1 + BRIGHTEST_KNOT) * np.maximum(radial_profile(light - halo, x, y), 0)  # it has knots too
    return found[:MOST_SPOTS]


def holding(box: Box, spots: Iterable[Source], width: float) -> Box:
    """The smallest box round both a body's `box` and these `spots`."""
    return reduce(or_, (Box.around(spot.x, spot.y, int(width) + 2) for spot in spots), box)


@dataclass(frozen=True)
class Spotted:
    """A body of unit flux, and round Gaussian spots near the given `spots`, all within `box`.

    The values are four for each spot, in the order of `SPOT_ERRORS`, and then the body's.
    """

    body: Body
    spots: tuple[Source, ...]
    box: Box

    @property
    def markings(self) -> int:
        return self.body.markings

    @property
    def own(self) -> int:
        """The count of the spots' values."""
        return len(SPOT_ERRORS) * len(self.spots)

    @property
    def prior(self) -> tuple[Array, Array]:
        mean, errors = self.body.prior
        return np.r_[np.zeros(self.own), mean], np.r_[SPOT_ERRORS * len(self.spots), errors]

    def fitted(self, values: Array) -> list[Source]:
        """The spots at these values. `blur` is the variance of each."""
        return [
            Source(spot.x + dx, spot.y + dy, spot.flux * np.exp(flux), blur=LEAST_VARIANCE * (1 + np.exp(variance)))
            for spot, (dx, dy, flux, variance) in zip(self.spots, values[: self.own].reshape(-1, 4), strict=True)
        ]

    def _spots(self, values: Array, count: int | None = None) -> Array:
        total = np.zeros(self.box.shape, np.float32)
        for spot in self.fitted(values)[:count]:
            squares = np.square(self.box.radius(spot.x, spot.y))
            image = np.exp((squares.min() - squares) / np.float32(2 * spot.blur))
            total += np.float32(spot.flux / image.sum()) * image
        return total

    def image(self, values: Array, count: int | None = None) -> Array:
        """With all the spots, or with the first `count`."""
        return reframe(self.body.image(values[self.own :]), self.body.box, self.box) + self._spots(values, count)

    def derivatives(self, values: Array) -> Array:
        step, box = 0.02, self.box
        nudges = step * np.eye(self.own, values.size)
        own = [(self._spots(values + by) - self._spots(values - by)) / np.float32(2 * step) for by in nudges]
        rest = self.body.derivatives(values[self.own :])
        if not own:
            return rest
        return np.array([*own, *(reframe(image, self.body.box, box) for image in rest)])
