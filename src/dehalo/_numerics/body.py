"""Measures of a deconvolved body."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, reframe

LIT = 0.25  # of the plateau: the level of the outline


def outline(body: Array) -> Array:
    """The pixels that count as the body. A dark patch within it does, and the gap inside a thin ring does not."""
    lit = body > LIT * plateau(body)
    return lit | ndimage.binary_fill_holes(ndimage.binary_opening(lit, iterations=2))


def plateau(body: Array) -> float:
    """The typical brightness of the surface. It goes by area, so neither a cloud nor a soft limb moves it much."""
    positive = body[body > 1e-4 * body.max()]
    return float(np.median(positive[positive >= LIT * np.percentile(positive, 75)]))


def cover(body: Array) -> Array:
    """The share of each pixel that lies on the body. One on the limb counts against the surface inside it."""
    share = np.minimum(body / np.maximum(0.8 * ndimage.maximum_filter(body, 3), LIT * plateau(body)), 1)
    share[ndimage.binary_erosion(outline(body))] = 1
    return share


def diameter(body: Array) -> float:
    """Of the disc with the body's area."""
    return float(2 * np.sqrt(cover(body).sum() / np.pi))


def limb_distance(body: Array) -> Array:
    """From the outline, or from whatever else is lit, such as a faint ring."""
    box = Box.holding(body > 0)
    part = body[box.slices]
    lit = outline(part)
    lit |= (part > 0) & (ndimage.distance_transform_edt(~lit) > 3)
    return _distance_from(lit.tobytes(), box, body.shape)


@lru_cache(1)  # the outline seldom changes from one step of a fit to the next
def _distance_from(lit: bytes, box: Box, shape: tuple[int, ...]) -> Array:
    outside = ~reframe(np.frombuffer(lit, bool).reshape(box.shape), box, Box.of(shape))
    distance = ndimage.distance_transform_edt(outside).astype(np.float32)
    distance.flags.writeable = False
    return distance
