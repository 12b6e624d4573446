"""The quality bits, and the faults that the pixels themselves give away: blanks, hits and saturation."""

from __future__ import annotations

from enum import IntFlag

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import segments
from dehalo._numerics.robust import median3

SPIKE_SIGMA = 6.0
HIT_SIDE = 11  # px: the thickest cosmic ray
HIT_SKIRT = 0.02  # of a hit's level. An Airy pattern two pixels wide leaves three times that.
FLAT_TOP_PIXELS = 6  # this many pixels that share the highest value were clipped
RING_LEVEL, HOLE_LEVEL = 0.7, 0.5  # of the highest level: no sunlit surface has so even a rim round so dark a middle
SQUARE = np.ones((3, 3), bool)


class Quality(IntFlag):
    """The bits of `DQ`. A saturated pixel is a lower bound, and a pixel with any other bit has no weight."""

    EMPTY = 1
    BAD = 2
    SATURATED = 4
    HIT = 8


def has(quality: Array, bits: Quality) -> Array:
    return quality & np.uint8(bits) > 0


def empty_pixels(image: Array) -> Array:
    """Pixels that are not finite, or belong to a border or a patch filled with one value."""
    finite = np.isfinite(image)
    filled = np.where(finite, image, 0)
    flat = (ndimage.maximum_filter(filled, 3) == ndimage.minimum_filter(filled, 3)) & finite
    if flat.sum() < 16 or (np.all(filled == np.round(filled)) and flat.mean() < 0.002):  # integers agree by chance
        flat[:] = False
    values = np.unique(filled[flat])
    values = values[values < np.percentile(filled, 90)] if values.size <= 4 else values[values == 0]
    lines = [line[0] for line in (filled[0], filled[-1], filled[:, 0], filled[:, -1]) if line.min() == line.max()]
    empty = ~finite
    for value in {*values.tolist(), *lines, *([0.0] if (flat & (filled == 0)).any() else [])}:
        labels = segments(filled == value)
        empty |= (labels > 0) & (np.bincount(labels.ravel())[labels] >= 16)
    return empty


def fill_holes(image: Array, good: Array) -> Array:
    """The image with each bad pixel replaced by the nearest good one. For first guesses only, never for the fit."""
    if good.all():
        return image
    filled, holes = image.copy(), np.array(np.nonzero(~good))
    for step in ((0, -1), (0, 1), (-1, 0), (1, 0)):  # most have a good neighbour, which is far quicker to find
        beside = np.clip(holes.T + step, 0, np.subtract(good.shape, 1)).T
        found = good[*beside]
        filled[*holes[:, found]], holes = image[*beside[:, found]], holes[:, ~found]
    if holes.size:
        nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
        filled[*holes] = image[*nearest[:, *holes]]
    return filled


def despiked(image: Array, good: Array) -> Array:
    """The image without hot pixels, small clusters and cosmic rays, at the cost of a slight blur."""
    return median3(median3(fill_holes(image, good)))


def spikes(image: Array, sigma: Array) -> Array:
    """Pixels that stand out from their neighbours by more than noise and the top of an optical peak can."""
    smooth = median3(image)
    relief = ndimage.maximum_filter(smooth, 5) - ndimage.minimum_filter(smooth, 5)
    return np.abs(image - smooth) > SPIKE_SIGMA * sigma + relief


def thick_hits(signal: Array, noise: float) -> Array:
    """Patches that a median leaves, and that end in a cliff. Light through a telescope always has a skirt."""
    smooth = median3(signal)
    below = ndimage.grey_opening(smooth, HIT_SIDE)
    height, hits = signal - below, np.zeros(signal.shape, bool)
    floor = np.abs(below) + SPIKE_SIGMA * noise
    labels = segments(smooth - below > floor + SPIKE_SIGMA * noise)
    for label, part in enumerate(ndimage.find_objects(labels), 1):
        box = Box(part[0].start, part[0].stop, part[1].start, part[1].stop).grown(HIT_SIDE // 2) & Box.of(signal.shape)
        own, heights = labels[box.slices] == label, height[box.slices]
        level = float((smooth - below)[box.slices][own].max())
        patch = ndimage.binary_propagation(own & (heights > level / 4), SQUARE, heights > level / 4)
        skirt = heights[ndimage.binary_dilation(patch) & ~patch]
        if skirt.size and np.percentile(skirt, 80) < HIT_SKIRT * level:
            hits[box.slices] |= patch
    return hits


def _blanked(signal: Array, quality: Array, top: float) -> Array:
    """The blank patches whose rim is nearly at the highest level, `top`."""
    labels, found = segments(has(quality, Quality.EMPTY)), np.zeros(signal.shape, bool)
    rims = ndimage.maximum_filter(labels, 3) * (quality == 0)
    for label in np.unique(rims[signal > RING_LEVEL * top]):
        if label and np.count_nonzero(labels == label) >= 4 and np.median(signal[rims == label]) > RING_LEVEL * top:
            found |= ndimage.binary_fill_holes(labels == label)
    return found


def saturated_pixels(signal: Array, quality: Array, noise: float) -> Array:
    """The pixels known to be saturated, a flat top, a blank top, and whatever a ring at the highest level encloses.

    An infrared array reads a deeply saturated core low, down to the sky's level, and a pipeline may have blanked it.
    """
    good, known = quality == 0, has(quality, Quality.SATURATED)
    filled = fill_holes(signal, good | known)
    smooth = median3(filled)
    top = float(smooth.max())
    if top < SPIKE_SIGMA**2 * noise:
        return known
    clipped = good & (signal == top)
    if np.count_nonzero(clipped) >= FLAT_TOP_PIXELS and np.count_nonzero(good & (signal > top) & (smooth == top)) < 2:
        known = known | clipped
    # The ring may be a pixel thick, and the light can cross its level between two pixels.
    ring = (smooth > RING_LEVEL * top) | (known & (smooth > HOLE_LEVEL * top))
    box = Box.holding(ring).grown(2) & Box.of(signal.shape)
    part, found = box.slices, known | _blanked(signal, quality, top)
    closed = ndimage.binary_closing(ring[part], SQUARE) | ring[part]
    labels = segments(ndimage.binary_fill_holes(closed))
    for label in range(1, labels.max() + 1):
        patch = labels == label
        inside = ndimage.binary_erosion(patch)
        stated = ndimage.binary_closing(known[part] & patch, SQUARE, 2) | (known[part] & patch)
        hole = inside & (smooth[part] < HOLE_LEVEL * top) & (quality[part] != Quality.EMPTY)
        if np.count_nonzero(hole) >= 4:  # a pixel of the ring may have turned over too
            found[part] |= patch
        elif np.count_nonzero(stated) >= FLAT_TOP_PIXELS:
            found[part] |= ndimage.binary_fill_holes(stated | hole)
    return found


def with_bounds(image: Array, quality: Array) -> Array:
    """The image with each saturated pixel at the least that it can have held: the level round its patch."""
    labels, out = segments(has(quality, Quality.SATURATED)), image.copy()
    for label, part in enumerate(ndimage.find_objects(labels), 1):
        box = Box(part[0].start, part[0].stop, part[1].start, part[1].stop).grown(1) & Box.of(image.shape)
        patch = labels[box.slices] == label
        rim = image[box.slices][ndimage.binary_dilation(patch) & (quality[box.slices] == 0)]
        level, values = np.percentile(rim, 90) if rim.size else np.nanmax(image), image[box.slices][patch]
        high = values >= level
        out[box.slices][patch] = np.where(high, values, np.median(values[high]) if high.any() else level)
    return out


def edge_distance(quality: Array) -> Array:
    """Each pixel's distance from the frame's border or a blank region. Lone bad pixels are no edge."""
    blank = ndimage.minimum_filter(has(quality, Quality.EMPTY | Quality.BAD), 3, mode="constant", cval=True)
    inside = np.pad(~ndimage.maximum_filter(blank, 3), 1)
    return ndimage.distance_transform_cdt(inside, metric="chessboard")[1:-1, 1:-1].astype(np.float32)
