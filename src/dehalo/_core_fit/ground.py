"""Sunlit ground that stands apart from the rest of the body: other lobes, and hills past the terminator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from dehalo._core_fit.choice import Fitted
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.body import cover, diameter, plateau
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import Source

BARELY_RESOLVED = 3.5  # FWHM across: a smaller body does not show where the Sun is
HIGH_PHASE = 0.05, 0.07  # minor axes from the outline's centre to the photocentre, over which it comes to count
TWILIGHT = 0.3  # diameters: so far past the terminator, a hill of a tenth of the radius is still lit


def lobes_as_discs(lobes: Array, mask: Array, smooth: Array) -> list[Source]:
    """Each of the `lobes` as a disc, with its light over that in the body's `mask`. Its halo would bend the PSF."""
    labels, whole = segments(lobes), Box.of(lobes.shape)
    return [
        Source(*centroid(own, whole), float(smooth[own].sum() / smooth[mask].sum()), blur=own.sum() / (4 * np.pi))
        for own in (labels == label for label in range(1, labels.max() + 1))
    ]


def night_side(body: Array, width: float, *, shaded: bool) -> tuple[Array, bool]:
    """Where a peak beside a deconvolved `body` may be a sunlit hill, and whether the phase angle seems high.

    That is between the body's lit parts, and at a high phase angle in a strip behind them too. The Sun lies towards
    the brighter side, which a body that is not `shaded`, such as a saturated one, does not show.
    """
    whole, night = Box.of(body.shape), np.zeros(body.shape, bool)
    box = Box.holding(body > 0).grown(1)
    body = reframe(body, whole, box)
    lit, size = cover(body), diameter(body)
    rows, columns = np.nonzero((lit > 0.5) & ~ndimage.binary_erosion(lit > 0.5))
    if not (np.ptp(rows) and np.ptp(columns)) or size < width:
        return night, False
    rim = box.x0 + columns + 1j * (box.y0 + rows)
    bright = centroid(np.minimum(body, 1.5 * plateau(body)), box)  # a volcano or a cloud says nothing of the Sun
    sunward = (complex(*bright) - complex(*centroid(lit, box))) * (shaded and size > BARELY_RESOLVED * width)
    breadth = 1 + 2 * np.sqrt(max(rim.var() - abs(np.square(rim - rim.mean()).mean()), 0))  # an ellipse's minor axis
    high = float(np.interp(abs(sunward) / breadth, HIGH_PHASE, (0, 1)))
    points = np.r_[rim, rim - high * TWILIGHT * size * np.exp(1j * np.angle(sunward))]
    box = box.grown(int(TWILIGHT * size + width) + 1) & whole
    (rows, columns), night[box.slices] = box.coordinates(), True
    for along_x, along_y, offset in ConvexHull(np.c_[points.real, points.imag], qhull_options="QJ").equations:
        night[box.slices] &= along_x * columns + along_y * rows + offset < 0.5 + high * width
    return night, high > 0


def with_hills(best: Fitted, width: float) -> Fitted:
    """A resolved source on the night side is part of the body, and its light counts in the photocentre."""
    if not (discs := [moon for moon in best.moons if moon.is_resolved(width)]):
        return best
    whole, night = Box.of(best.body.shape), night_side(best.body, width, shaded=True)[0]
    body, hills = best.body.copy(), [disc for disc in discs if night[whole.nearest(disc.x, disc.y)]]
    for hill in hills:
        ground = whole.radius(hill.x, hill.y) < hill.reach + 1
        body[ground] += hill.flux / ground.sum()
    return replace(best, body=body, moons=tuple(moon for moon in best.moons if moon not in hills))
