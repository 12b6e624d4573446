"""What optics allows a PSF to be: one core, at the origin, of a width that the telescope can give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from photutils.profiles import RadialProfile
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.points import FWHM_PER_SIGMA, fwhm
from dehalo._psf.prior import SmoothPrior

CORE_SLOPE = 8.0  # of the Moffat function that an Airy core follows out to the anchor's radius
ANCHOR_RADIUS = 0.9  # FWHM
ANCHOR_STIFFNESS = 300.0
RIVAL_ZONE = 2.5  # FWHM: nearer in, a second peak is a lobe of the core, as the low-wind effect makes


@dataclass(frozen=True)
class Optics:
    """What is known of the core before the fit: its `least` FWHM, and the round `width` that it probably has.

    A small or saturated body cannot part itself from the core, and both priors would let it shrink to a point. There
    the core is drawn towards that round one, with a `pull` from zero to one.
    """

    least: float
    width: float
    pull: float
    firmness: float = 1.0

    def anchored(self, prior: SmoothPrior) -> SmoothPrior:
        radius, pull = prior.offsets.radius() / np.float32(self.width), np.float32(self.pull)
        core = -CORE_SLOPE * np.log1p(4 * (2 ** (1 / CORE_SLOPE) - 1) * np.minimum(radius, ANCHOR_RADIUS) ** 2)
        stiffness = prior.stiffness + pull * np.float32(self.firmness) * ANCHOR_STIFFNESS * (radius < ANCHOR_RADIUS)
        return replace(prior, stiffness=stiffness, trend=prior.trend + pull * core)


def centred(psf: Array, offsets: Box, width: float) -> Array:
    """The PSF moved towards its origin, by a fraction of a pixel at most. A blind fit could put it anywhere."""
    box = Box.around(0, 0, int(2 * width))
    core = reframe(psf, offsets, box)
    x, y = np.clip(centroid(np.maximum(core - core.max() / 2, 0), box), -0.3, 0.3).tolist()
    along_y, along_x = np.gradient(np.log(psf))
    return psf * np.exp(x * along_x + y * along_y)


def no_narrower(psf: Array, offsets: Box, least: float) -> Array:
    """On a soft limb the best fit is no blur at all. Stop the core short of that, at a FWHM of `least`."""
    missing = least**2 - fwhm(psf, offsets) ** 2
    return ndimage.gaussian_filter(psf, np.sqrt(missing) / FWHM_PER_SIGMA) if missing > 0 else psf


def second_core(psf: Array, offsets: Box, width: float) -> float:
    """The height of the highest peak outside the core and above its ring, relative to the core's."""
    box = Box.around(0, 0, int(25 * width)) & offsets
    smooth, radius = ndimage.gaussian_filter(psf[box.within(offsets)], width / 4), box.radius()
    rings = RadialProfile(smooth, (-box.x0, -box.y0), np.arange(0, radius.max(), width / 2 + 1), method="center")
    excess = smooth - np.interp(radius, rings.radius, np.nan_to_num(rings.profile))
    return float(excess[radius > RIVAL_ZONE * width].max(initial=0) / smooth[radius <= width].max())
