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

from dehalo._calibrate.primary import LEAST_SNR, TWIN_GAP, radial_profile
from dehalo._core_fit.joint import Body
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.peaks import local_peaks, segments
from dehalo._numerics.points import SHAPE_ERROR, Source
from dehalo._numerics.robust import Zones

LEAST_VARIANCE = 0.15  # px^2: pixels cannot place a narrower spot
# The priors of x and y in px, of the logarithms of the flux and the variance, and of the two terms of a stretch.
SPOT_ERRORS = 1.5, 1.5, 2.0, 1.5, 0.2, 0.2
MOST_SPOTS = 6
POINT_RADIUS = 0.7  # lambda/D: where the smoothed image of a point falls to half its height
REACH = 6.0  # lambda/D from the limb, within which a bright moon is fitted with the body
MOON_ZONE = 3.0  # lambda/D from a moon's own limb, within which its shape shows
FAINTEST_COMPANION = 0.04  # of the body's height or flux: a fainter point hardly bends the fit, and the search finds it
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


def _as_moon(light: Array, top: tuple[int, int], width: float) -> Source | None:
    """A peak's place, flux and size, if it falls to half its height all round. A ring or a halo does not."""
    whole = Box.of(light.shape)
    half = ndimage.binary_propagation(whole.radius(*top[::-1]) < 1, mask=light > light[top] / 2)
    radius, (x, y) = np.sqrt(half.sum() / np.pi), centroid(light * half, whole)
    circle = 1.5 * max(radius, width) * np.exp(2j * np.pi * np.arange(24) / 24)
    if (
        ndimage.map_coordinates(light, [y + circle.imag, x + circle.real], order=1, mode="nearest").max()
        > light[top] / 2
    ):
        return None
    flux = max(light[whole.radius(x, y) < max(width, radius + width / 2)].sum(), light[top])
    return Source(x, y, float(flux), blur=float(max(radius**2 - (POINT_RADIUS * width) ** 2, 0) / 4))


def companions(smooth: Array, silhouette: Array, width: float, noise: float) -> list[Source]:
    """The moons that far outshine the halo beside the body, with roughly their size, and their flux over the body's.

    Left out of the model, such a moon would be built from speckles, and so become part of the PSF. It must
    stand well above the `noise` of a pixel.
    """
    radius = float(np.sqrt(silhouette.sum() / np.pi))
    reach = max(REACH * width, TWIN_GAP * radius)
    box = Box.holding(silhouette).grown(int(reach + max(radius, 2 * width))) & Box.of(smooth.shape)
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
        if outside[top] > width and max(least, knot) < height and (moon := _as_moon(light - halo, top, width)):
            # A disc with no sky between it and the body is a lobe. The search finds a moon that is faint and far.
            if moon.radius + width < outside[top] < (reach if moon.flux > FAINTEST_COMPANION * own else REACH * width):
                found.append(moon.moved(box.x0, box.y0).scaled(1 / own))
            profile = radial_profile(light - halo, moon.x, moon.y)
            halo += (1 + BRIGHTEST_KNOT) * np.maximum(profile, 0)  # it has knots too
    return found[:MOST_SPOTS]


def lobes_or_moons(lobes: Array, moons: list[Source], width: float) -> tuple[Array, list[Source]]:
    """A separate part of the silhouette is a moon if that moon's disc fills it. Otherwise the moon is a spot on it."""
    labels, whole = segments(lobes), Box.of(lobes.shape)
    for moon in moons:
        if label := labels[whole.nearest(moon.x, moon.y)]:
            own = labels == label
            if np.median(whole.radius(moon.x, moon.y)[own]) < max(moon.radius, width):
                lobes = lobes & ~own
    return lobes, [moon for moon in moons if not lobes[whole.nearest(moon.x, moon.y)]]


def shape_variance(signal: Array, body: Array, moons: list[Source], width: float) -> Array | float:
    """What the unknown shapes of the large moons add to the noise. Left out, the PSF would bend to fit them."""
    whole, large = Box.of(signal.shape), [moon for moon in moons if moon.is_resolved(width)]
    if not large:
        return 0.0
    beyond = np.min([whole.radius(moon.x, moon.y) - moon.radius for moon in large], 0)
    near = beyond < np.minimum(ndimage.distance_transform_edt(~body), MOON_ZONE * width)
    return np.square(SHAPE_ERROR * signal) * near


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
