"""Which pixels of a frame the first fit sees, and on what grid it builds the PSF."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame
from dehalo._calibrate.primary import radial_profile
from dehalo._core_fit.choice import Window
from dehalo._core_fit.joint import Pixels
from dehalo._core_fit.layout import Layout
from dehalo._core_fit.spots import holding
from dehalo._core_fit.telescope import Telescope
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import Grid, fast_shape
from dehalo._numerics.points import FWHM_PER_SIGMA
from dehalo._numerics.robust import STANDS_OUT

WRAP = 10.0  # lambda/D of padding. The halo that wraps round from further away is smooth, and joins the background.
MOST_PIXELS = 2000  # that are fitted: with more, the errors of the model outweigh the noise
DIFFRACTION_ERROR = 0.03, 0.15  # relative: from the header, and from the frame's spectrum


@dataclass(frozen=True)
class Sampling:
    """A frame's `signal` with its `variance`, its `spikes` and the (x, y) of the `stars` that rival the primary.

    Lambda/D is `stated` if the header gave it.
    """

    frame: Frame
    signal: Array
    variance: Array
    spikes: Array
    stars: tuple[tuple[float, float], ...]
    stated: bool

    def far_stars(self, layout: Layout) -> list[tuple[float, float]]:
        """Those that are not fitted with the body, and so are subtracted first."""
        moons = [(moon.x, moon.y) for moon in layout.moons]
        return [star for star in self.stars if all(math.dist(star, moon) > layout.width for moon in moons)]

    def _pixels(self, signal: Array, near: Array) -> Pixels:
        """An even scatter of the `near` pixels. The plastic number's lattice has no rows to beat against an edge."""
        rows, columns = np.nonzero(near & (self.frame.good | self.frame.saturated) & ~self.spikes)
        kept = (0.7548777 * columns + 0.5698403 * rows) % 1 < MOST_PIXELS / max(rows.size, 1)
        at = rows[kept], columns[kept]
        return Pixels(*at, signal[at], self.variance[at], self.frame.saturated[at])

    def _sharpness(self, signal: Array, pixels: Pixels, box: Box, width: float) -> Array:
        """The curvature of the logarithm of the light at the `pixels`, over a core's `width`. A halo has little."""
        light = np.log(np.hypot(signal[box.slices], STANDS_OUT * np.sqrt(self.variance[box.slices])))
        return -ndimage.gaussian_laplace(light, width / FWHM_PER_SIGMA)[pixels.rows - box.y0, pixels.columns - box.x0]

    def windows(self, *layouts: Layout) -> list[Window]:
        """One for each layout. All have the same pixels and the same PSFs, so that their evidence can be compared."""
        whole, width, alone = Box.of(self.signal.shape), layouts[0].width, self.signal.copy()
        for star in self.far_stars(layouts[0]):
            alone -= radial_profile(self.signal, *star)
        near = reduce(or_, (one.near_limb() for one in layouts))
        scene = reduce(or_, (holding(one.family.box, [*one.spots, *one.discs, *one.moons], width) for one in layouts))
        widest = reduce(or_, (family.box for one in layouts for family, _ in one.starts), scene)
        exact = Grid.of(Box.holding(near), scene)
        shape = np.maximum(np.minimum(exact.shape, np.add(exact.window.shape, int(WRAP * width))), widest.shape)
        telescope = Telescope(fast_shape(*shape), width, DIFFRACTION_ERROR[not self.stated])
        lit = reduce(or_, (holding(one.box, one.discs, width) for one in layouts)) & whole
        pixels, flux = self._pixels(alone, near), float(np.maximum(alone[lit.slices], 0).sum())
        sharpness = self._sharpness(alone, pixels, Box.holding(near).grown(int(2 * width)) & whole, width)
        blinded = [bool(self.frame.saturated[one.mask].mean() > 0.5) for one in layouts]
        return [  # unseen markings would fit anything
            Window(whole, pixels, sharpness, telescope, flux, (*one.discs, *one.moons), plain=plain)
            for one, plain in zip(layouts, blinded, strict=True)
        ]
