"""First guesses at which light is the body's, and at what lies on it and round it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dehalo._calibrate.primary import SMOOTHING_PX, Sighting
from dehalo._core_fit.airless import Airless
from dehalo._core_fit.choice import Start
from dehalo._core_fit.companions import companions, lobes_or_moons
from dehalo._core_fit.ground import lobes_as_discs
from dehalo._core_fit.limb import outermost_limb
from dehalo._core_fit.spots import bright_spots, holding
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import smoothed
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import Source
from dehalo._numerics.robust import median3

MARGIN = 4.0  # lambda/D of data beyond the silhouette. With less, Hertha's size changes by 5% with the way it is cut.
OUTER_SHARE = 0.05  # of the light: with less beyond it, the first edge is near enough to the limb to start from


@dataclass(frozen=True)
class Layout:
    """The body's `mask` in the `smooth` image, at this `level`, and the mask of its other `lobes`.

    The `moons` are fitted with the body, and the `distant` ones afterwards. `width` is lambda/D in px.
    """

    smooth: Array
    width: float
    level: float
    mask: Array
    lobes: Array
    moons: list[Source]
    distant: list[Source]

    @cached_property
    def starts(self) -> list[Start]:
        """From the silhouette, and from the isophote at half the light of its rim."""
        rim = np.median(self.smooth[self.mask & ~ndimage.binary_erosion(self.mask)])
        wider = ndimage.binary_dilation(self.mask, iterations=int(MARGIN * self.width), mask=self.smooth > rim / 2)
        return [Airless.around(one, self.width) for one in (self.mask, wider)]

    @property
    def family(self) -> Airless:
        return self.starts[0][0]

    @cached_property
    def spots(self) -> list[Source]:
        return bright_spots(self.smooth, self.mask, self.width) if self.family.can_show_features else []

    @cached_property
    def discs(self) -> list[Source]:
        """What stands for the `lobes` in the fit."""
        return lobes_as_discs(self.lobes, self.mask, self.smooth)

    @cached_property
    def _reach(self) -> Array:
        """The body, and as far round it as a blur can misplace its edge."""
        lit, whole = self.mask | self.lobes, Box.of(self.mask.shape)
        box = Box.holding(lit).grown(int(self.width)) & whole
        return reframe(ndimage.distance_transform_edt(~lit[box.slices]) <= self.width / 2, box, whole)

    def share_beyond(self, light: Array) -> float:
        """The share of this `light` that lies clear of the body."""
        return 1 - float(light[self._reach].sum() / light.sum())

    @property
    def box(self) -> Box:
        """Round the body and its moons, with their margin."""
        box = holding(self.family.box, self.moons, self.width)
        return box.grown(int(MARGIN * self.width)) & Box.of(self.mask.shape)

    def near_limb(self) -> Array:
        """The pixels that show the limb, the spots and the moons, less those of any other lobe."""
        box, reach = self.box, MARGIN * self.width
        outside, inside = (ndimage.distance_transform_edt(side[box.slices]) for side in (~self.mask, self.mask))
        others = ndimage.binary_dilation(self.lobes[box.slices], iterations=int(2 * self.width))
        near = outside + inside / 2 < reach
        for spot in (*self.spots, *self.moons):
            near |= box.radius(spot.x, spot.y) < reach + spot.radius
        return reframe(near & ~others, box, Box.of(self.mask.shape))


def _largest_part(mask: Array) -> Array:
    labels = segments(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def layouts(primary: Sighting, signal: Array, width: float, noise: float) -> list[Layout]:
    """The layout of the primary's strongest edge, and that of any other edge further out which may be its limb."""
    smooth, discs = smoothed(median3(signal), SMOOTHING_PX), np.zeros(signal.shape, bool)

    def within(level: float, silhouette: Array) -> tuple[Layout, list[Source]]:
        near, far = companions(smooth, mask := _largest_part(silhouette), width)
        parts = lobes_or_moons(silhouette & ~mask, near, far, width)
        return Layout(primary.smooth, width, level, mask, *parts), near + far

    first, sources = within(primary.edge.level, primary.mask)
    for moon in sources:
        discs |= Box.of(discs.shape).radius(moon.x, moon.y) < moon.radius + width
    level, outer = outermost_limb(replace(primary, smooth=smooth), discs, width, noise)
    return [first, within(level, outer)[0]] if first.share_beyond(smooth * outer) > OUTER_SHARE else [first]
