"""Measures of a deconvolved body."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, reframe


def outline(body: Array) -> Array:
    """The pixels that count as the body: above a quarter of its plateau."""
    return ndimage.binary_fill_holes(body > 0.25 * plateau(body))


def plateau(body: Array) -> float:
    """The typical brightness of the surface, which neither a cloud nor a soft limb moves much."""
    lit = body[body > 0.02 * body.max()]
    return float(np.median(lit[lit >= 0.5 * np.percentile(lit, 70)]))


def diameter(body: Array) -> float:
    """Of the disc with the body's area. A pixel on the limb counts by its brightness against the surface inside it."""
    cover = np.minimum(body / np.maximum(0.8 * ndimage.maximum_filter(body, 3), 0.25 * plateau(body)), 1)
    cover[ndimage.binary_erosion(outline(body))] = 1
    return float(2 * np.sqrt(cover.sum() / np.pi))


def limb_distance(body: Array) -> Array:
    box = Box.holding(body > 0)
    return ndimage.distance_transform_edt(~reframe(outline(body[box.slices]), box, Box.of(body.shape))).astype(
        np.float32
    )
