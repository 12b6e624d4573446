"""Point sources: the PSF moved to a sub-pixel position, and its measures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from dehalo._numerics.arrays import Array, Box, reframe

LANCZOS_LOBES = 4
FWHM_PER_SIGMA = 2.355
NARROWEST = 1.5  # px: the least FWHM that pixels can hold
SHAPE_ERROR = 0.15  # of a moon's light, in any one pixel: how far its model can miss


@dataclass(frozen=True)
class Source:
    """A point source at (x, y), whose image is `flux` times the PSF, drawn out evenly along its trail (px).

    `blur` is the variance, in px^2 per axis, by which its core is wider than the PSF's: that of an even disc.
    It may be negative. A `dominant` source is so bright or so large that only a fit with the primary can measure it.
    """

    x: float
    y: float
    flux: float
    trail_x: float = 0.0
    trail_y: float = 0.0
    blur: float = 0.0
    dominant: bool = False

    @property
    def radius(self) -> float:
        return 2 * max(float(self.blur), 0.0) ** 0.5

    @property
    def reach(self) -> float:
        """The longer radius of the ellipse that its disc and its trail make."""
        return float(np.sqrt(self.radius**2 + (self.trail_x**2 + self.trail_y**2) / 3))

    @property
    def diameter(self) -> float:
        return float(2 * np.sqrt(self.radius * self.reach))

    def is_resolved(self, width: float) -> bool:
        """Whether it is wider than a PSF of this FWHM."""
        return 2 * self.radius > width

    def spectrum(self, ky: Array, kx: Array) -> Array:
        """Its Fourier transform before the PSF, at frequencies in cycles per pixel."""
        return self.as_point(ky, kx) * profile(ky, kx, *self.form)

    def as_point(self, ky: Array, kx: Array) -> Array:
        """The same without its trail and its blur. Python's floats leave the precision to the frequencies."""
        return float(self.flux) * np.exp(-2j * np.pi * float(self.y) * ky) * np.exp(-2j * np.pi * float(self.x) * kx)

    @property
    def form(self) -> tuple[float, float, float]:
        return float(self.trail_x), float(self.trail_y), float(self.blur)

    def moved(self, dx: float, dy: float) -> Source:
        return replace(self, x=self.x + dx, y=self.y + dy)

    def scaled(self, factor: float) -> Source:
        return replace(self, flux=self.flux * factor)

    def distance(self, other: Source) -> float:
        return float(np.hypot(self.x - other.x, self.y - other.y))


def profile(ky: Array, kx: Array, trail_x: float, trail_y: float, blur: float) -> Array | float:
    """The transform of a unit source at the origin, with this trail and this blur."""
    trail = np.sinc(kx * trail_x + ky * trail_y) if trail_x or trail_y else 1.0
    if blur > 0:
        phase = np.maximum(4 * np.pi * blur**0.5 * np.sqrt(ky**2 + kx**2), 1e-12)
        return trail * 2 * special.j1(phase) / phase
    return trail * (1 - 2 * blur * (np.sin(np.pi * ky) ** 2 + np.sin(np.pi * kx) ** 2)) if blur else trail


def sharp_share(diameter: float, width: float) -> float:
    """The finest speckles of a disc over those of a point as bright. A disc's transform falls as `u^-1.5`."""
    return float((width / np.fmax(diameter, width)) ** 1.5)


def _lanczos(distance: Array) -> Array:
    return np.sinc(distance) * np.sinc(distance / LANCZOS_LOBES) * (np.abs(distance) < LANCZOS_LOBES)


def shift_spectrum(x: float, y: float, ky: Array, kx: Array) -> Array:
    """The transform of a shift by under a pixel. Unlike a phase ramp, it does not ring across the whole frame."""
    lags, factors = np.arange(-LANCZOS_LOBES, LANCZOS_LOBES + 1), []
    for shift, frequency in ((y, ky), (x, kx)):
        taps = _lanczos(lags - shift)
        factors.append((np.exp(-2j * np.pi * frequency[..., None] * lags) @ (taps / taps.sum())).astype(np.complex64))
    return factors[0] * factors[1]


def _interpolator(start: int, stop: int, position: float, first: int, last: int) -> Array:
    """The matrix that reads offsets `first:last` of a PSF centred on `position` at pixels `start:stop`."""
    lags = np.arange(start - last + 1, stop - first)
    taps = _lanczos(lags - position) / _lanczos(np.arange(-LANCZOS_LOBES, LANCZOS_LOBES + 1) - position % 1).sum()
    return taps.astype(np.float32)[
        np.subtract.outer(np.arange(stop - start), np.arange(last - first)) + last - first - 1
    ]


class Stamp:
    """The linear map from a PSF that covers `offsets` to its image at (x, y) in the pixels of `box`."""

    def __init__(self, x: float, y: float, box: Box, offsets: Box) -> None:
        self.x, self.y, self.box = x, y, box
        self._read = box.moved(-round(y), -round(x)).grown(LANCZOS_LOBES) & offsets
        self._part = self._read.within(offsets)
        self._rows, self._columns = self._along_y(y), self._along_x(x)

    def _along_y(self, y: float) -> Array:
        return _interpolator(self.box.y0, self.box.y1, y, self._read.y0, self._read.y1)

    def _along_x(self, x: float) -> Array:
        return _interpolator(self.box.x0, self.box.x1, x, self._read.x0, self._read.x1)

    def image(self, psf: Array) -> Array:
        return self._rows @ psf[self._part] @ self._columns.T


def core_of(psf: Array, offsets: Box, half: int) -> Array:
    return reframe(psf, offsets, Box.around(0, 0, half))


def fwhm(psf: Array, offsets: Box) -> float:
    """The diameter of the disc with the area that the core has above half its peak, in pixels."""
    over = 5
    for half in (8, 24, 72):
        fine = ndimage.zoom(core_of(psf, offsets, half), over, order=3, grid_mode=True, mode="nearest")
        labels, _ = ndimage.label(fine >= fine.max() / 2)
        core = labels == labels.flat[fine.argmax()]
        if not (core[[0, -1]].any() or core[:, [0, -1]].any()):
            break
    return max(float(2 * np.sqrt(core.sum() / np.pi) / over), NARROWEST)
