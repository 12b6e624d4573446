"""Prepare a reduced image: quality mask, background, body and a first noise model."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from scipy import ndimage

from dehalo._calibrate.limb import find_body, find_limb
from dehalo._errors import DataError
from dehalo._numerics.arrays import SMALLEST_SIDE, Array, Box, centroid
from dehalo._numerics.noise import Noise, fit_noise
from dehalo._numerics.robust import Zones, median3, spread

LEAST_BODY_SNR = 15.0  # of the smoothed peak, against the pixel noise or the sky's own structure
SPIKE_SIGMA = 6.0
FLAT_TOP_PIXELS = 6  # this many pixels that share the highest value were clipped


class Quality(IntFlag):
    """The bits of `DQ`. A pixel with any of them has no weight."""

    EMPTY = 1
    BAD = 2
    SATURATED = 4


@dataclass(frozen=True)
class Frame:
    """A calibrated image with what the fit needs to start. `x`, `y` and `plateau` describe the blurred body."""

    image: Array
    quality: Array
    background: float
    noise: Noise
    x: float
    y: float
    plateau: float

    @property
    def good(self) -> Array:
        return self.quality == 0


def empty_pixels(image: Array) -> Array:
    """Pixels that are not finite, or belong to a border or a patch filled with one value."""
    finite = np.isfinite(image)
    filled = np.where(finite, image, 0)
    flat = (ndimage.maximum_filter(filled, 3) == ndimage.minimum_filter(filled, 3)) & finite
    if flat.sum() < 16 or (np.all(filled == np.round(filled)) and flat.mean() < 0.002):  # integers agree by chance
        flat[:] = False
    values = np.unique(filled[flat])
    values = values[values < filled.max()] if values.size <= 4 else values[values == 0]
    lines = [line[0] for line in (filled[0], filled[-1], filled[:, 0], filled[:, -1]) if np.ptp(line) == 0]
    empty = ~finite
    for value in {*values.tolist(), *lines}:
        labels, _ = ndimage.label(filled == value)
        empty |= (labels > 0) & (np.bincount(labels.ravel())[labels] >= 16)
    return empty


def fill_holes(image: Array, good: Array) -> Array:
    """The image with each bad pixel replaced by the nearest good one. For first guesses only, never for the fit."""
    if good.all():
        return image
    return image[tuple(ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True))]


def despiked(image: Array, good: Array) -> Array:
    """The image without hot pixels, small clusters and cosmic rays, at the cost of a slight blur."""
    return median3(median3(fill_holes(image, good)))


def spikes(image: Array, smooth: Array, sigma: Array) -> Array:
    """Pixels that stand out from `smooth` by more than noise and a well-sampled peak's curvature explain."""
    relief = ndimage.maximum_filter(smooth, 5) - ndimage.minimum_filter(smooth, 5)
    return np.abs(image - smooth) > SPIKE_SIGMA * sigma + relief


def sky_level(smooth: Array, good: Array, x: float, y: float) -> float:
    """The level that the halo tends to: the constant of `b + a r^-3` through the outer radial profile."""
    radius = Box.of(smooth.shape).radius(x, y)
    outer = good & (radius >= 0.55 * np.percentile(radius[good], 98))
    zones = Zones.of(radius, outer, least=50, width=1, growth=0.06, most=4000)
    profile = np.array([np.median(values) for values in zones.samples(smooth)], float)
    if profile.size < 3:
        return float(profile.min())
    slope, level = np.polyfit((zones.centres / zones.centres[0]) ** -3.0, profile, 1)
    return float(min(level, profile.min()) if slope > 0 else np.median(profile))


def first_noise(signal: Array, smooth: Array, good: Array) -> Noise:
    """The noise from second differences two pixels apart, which skip most of the correlation between neighbours."""
    rows = signal[:-4] - 2 * signal[2:-2] + signal[4:]
    curvature = (rows[:, :-4] - 2 * rows[:, 2:-2] + rows[:, 4:]) / 6
    use = ndimage.minimum_filter(good, 5)[2:-2, 2:-2]
    if use.sum() < 100:
        use = good[2:-2, 2:-2]
    return fit_noise(smooth[2:-2, 2:-2][use], curvature[use], floor=1e-5 * float(smooth.max()))


def prepare(image: Array, quality: Array | None = None) -> Frame:
    """Measure a reduced image. `quality` holds `Quality` bits known beforehand; NaN counts as empty."""
    if min(image.shape) < SMALLEST_SIDE:
        raise DataError(f"the image is {image.shape[1]} x {image.shape[0]} px. Give at least {SMALLEST_SIDE} px a side")
    with np.errstate(over="ignore"):
        image = np.asarray(image, np.float32)
    quality = np.zeros(image.shape, np.uint8) if quality is None else quality.astype(np.uint8)
    quality[empty_pixels(image) & (quality != Quality.SATURATED)] |= np.uint8(Quality.EMPTY)
    if np.count_nonzero(quality == 0) < SMALLEST_SIDE**2 / 2 or np.ptp(image[quality == 0]) == 0:
        raise DataError("the image is empty: its pixels are blank or all equal. Check the file, or exclude it")
    good = quality & ~np.uint8(Quality.SATURATED) == 0
    sky = float(np.percentile(image[good], 10))
    # Work at order one, since squares of physical units can leave the range of float32.
    unit = float(np.abs(image[good] - np.float32(sky)).mean(dtype=float))
    signal = np.where(good, image - np.float32(sky), 0) / np.float32(unit)
    smooth = despiked(signal, good)
    blurred = ndimage.gaussian_filter(smooth, 1.0)
    typical = np.median(blurred[good])
    scatter = spread(np.diff(signal, axis=0)[good[1:] & good[:-1]]) / np.sqrt(2)
    if not blurred.max() - typical > LEAST_BODY_SNR * max(scatter, typical / 3):
        limb = find_limb(blurred, np.sqrt(good.sum() / np.pi) / 2)  # a halo may fill the frame
        if not (limb and limb.step > LEAST_BODY_SNR * scatter):
            raise DataError("no body stands out from the noise. Check the pointing, or exclude the frame")
    body, plateau = find_body(blurred)
    x, y = centroid(body * blurred, Box.of(image.shape))
    top = image[good & body].max(initial=-np.inf)
    if np.count_nonzero(body & (image == top)) >= FLAT_TOP_PIXELS:
        quality[good & (image >= top)] |= np.uint8(Quality.SATURATED)
    level = sky_level(smooth, good, x, y)
    noise = first_noise(signal, smooth - np.float32(level), quality == 0)
    return Frame(image, quality, sky + level * unit, noise.scaled(unit), x, y, (plateau - level) * unit)
