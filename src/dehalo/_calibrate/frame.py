"""Prepare a reduced image: quality mask, background, primary and a first noise model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._calibrate import quality as faults
from dehalo._calibrate.primary import SMOOTHING_PX, Sighting, find_primary
from dehalo._calibrate.quality import Quality
from dehalo._errors import DataError
from dehalo._numerics.arrays import SMALLEST_SIDE, Array, Box
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.noise import Noise, fit_noise
from dehalo._numerics.robust import Zones, median3, spread

WIDEST_RANGE = 1e9  # times the noise: no detector has more, and the squares of such values would overflow


@dataclass(frozen=True)
class Frame:
    """A calibrated image with what the fit needs to start. `x`, `y` and `plateau` describe the blurred primary.

    `variance` is each pixel's by the input's own error plane, if it has one, and NaN where that says nothing.
    """

    image: Array
    quality: Array
    background: float
    noise: Noise
    x: float
    y: float
    plateau: float
    variance: Array | None = None

    @property
    def good(self) -> Array:
        return self.quality == 0

    @property
    def saturated(self) -> Array:
        return self.quality == Quality.SATURATED

    def excess_variance(self) -> Array | float:
        """What the input's errors add to the noise model at each pixel, in plateaus squared."""
        if self.variance is None:
            return 0.0
        usual = self.noise.scaled(1 / self.plateau).variance(self.signal())
        return np.fmax(self.variance / self.plateau**2 - usual, 0).astype(np.float32)

    def signal(self) -> Array:
        """The image less its background, in plateaus. A saturated pixel holds its bound, a bad one its neighbour."""
        image = faults.fill_holes(faults.with_bounds(self.image, self.quality), self.good | self.saturated)
        return (image - np.float32(self.background)) / np.float32(self.plateau)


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


def _noise_of(signal: Array, smooth: Array, use: Array, taps: tuple[int, ...]) -> Noise:
    """The noise that passes a filter with these five `taps` along both axes."""
    kernel = np.array(taps) / np.linalg.norm(taps)
    grain = ndimage.correlate1d(ndimage.correlate1d(signal, kernel, 0), kernel, 1)
    return fit_noise(smooth[use], grain[use], floor=1e-5 * float(np.abs(smooth).max()) + 1e-9)


def first_noise(signal: Array, smooth: Array, good: Array) -> Noise:
    """The noise from second differences two pixels apart, which skip most of the correlation between neighbours.

    Near a small body those hold speckles too. So the share that grows with the light is also measured at the highest
    frequency, which the optics do not pass.
    """
    use = ndimage.minimum_filter(good, 5, mode="constant")
    use = use if use.sum() >= 100 else good
    wide, fine = (_noise_of(signal, smooth, use, taps) for taps in ((1, 0, -2, 0, 1), (1, -4, 6, -4, 1)))
    return Noise(
        float(np.clip(1.5 * fine.eta * wide.read_variance / fine.read_variance, wide.eta / 20, wide.eta)),
        wide.read_variance,
    )


def sight(signal: Array, noise: Noise, near: tuple[float, float] | None) -> tuple[Sighting, Array]:
    """The primary in an image that has no background, and the image's spikes."""
    smooth = median3(median3(signal))
    spikes = faults.spikes(signal, np.sqrt(noise.variance(smooth)))
    blurred = ndimage.gaussian_filter(np.where(spikes, smooth, signal), SMOOTHING_PX)
    return find_primary(blurred, np.sqrt(noise.read_variance), near), spikes


def _usable(image: Array, quality: Array) -> Array:
    good = quality == 0
    if np.count_nonzero(good) < SMALLEST_SIDE**2 / 2 or image[good].min() == image[good].max():
        raise DataError("the image is empty: its pixels are blank or all equal. Check the file, or exclude it")
    return good


@breaking_down("the pixels span too wide a range to be measured. Set the wild ones to NaN, or exclude the frame")
def prepare(image: Array, quality: Array | None = None, *, near: tuple[float, float] | None = None) -> Frame:
    """Measure a reduced image. `quality` holds `Quality` bits known beforehand; NaN counts as empty.

    `near` is the (x, y) of the primary, if the user names it.
    """
    if min(image.shape) < SMALLEST_SIDE:
        raise DataError(f"the image is {image.shape[1]} x {image.shape[0]} px. Give at least {SMALLEST_SIDE} px a side")
    with np.errstate(over="ignore"):
        image = np.asarray(image, np.float32)
    quality = np.zeros(image.shape, np.uint8) if quality is None else quality.astype(np.uint8)
    quality[faults.empty_pixels(image) & (quality != Quality.SATURATED)] |= np.uint8(Quality.EMPTY)
    values = image[_usable(image, quality)].astype(float)
    sky = float(np.percentile(values, 10))
    # Work at order one, since squares of physical units can leave the range of float32.
    unit = spread(np.diff(values)) / np.sqrt(2) or float(np.abs(values - sky).mean())
    quality[(np.abs(image.astype(float) - sky) > WIDEST_RANGE * unit) & (quality == 0)] = Quality.BAD

    def scaled(pixels: Array) -> Array:
        known = np.isfinite(pixels) & (_usable(image, quality) | (quality == Quality.SATURATED))
        return ((faults.fill_holes(pixels, known).astype(float) - sky) / unit).astype(np.float32)

    quality[faults.thick_hits(scaled(image), 1.0)] = Quality.HIT
    quality[faults.saturated_pixels(scaled(image), quality, 1.0)] = Quality.SATURATED
    signal, good = scaled(faults.with_bounds(image, quality)), quality == 0
    smooth = median3(median3(signal))
    row, column = divmod(int(ndimage.uniform_filter(smooth, 9).argmax()), smooth.shape[1])
    level = sky_level(smooth, good, column, row)
    noise = first_noise(signal, smooth - np.float32(level), good)
    # Filled from the nearest pixels, a blank border is all streaks.
    primary, _ = sight((signal - np.float32(level)) * (faults.edge_distance(quality) > 0), noise, near)
    plateau = float(np.median(primary.smooth[primary.mask]))
    return Frame(image, quality, sky + level * unit, noise.scaled(unit), *primary.position, plateau * unit)
