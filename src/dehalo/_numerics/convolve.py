"""Convolutions by FFT that never wrap round."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.points import Source, profile, shift_spectrum

# Once a block this large has been freed, glibc keeps smaller ones for reuse. Otherwise it maps fresh pages for each
# temporary image, which takes a tenth of a fit's time.
np.empty(2**24, np.uint8)


def fast_shape(height: int, width: int) -> tuple[int, int]:
    return fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)


def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A column and a row, in cycles per pixel, which broadcast to a real transform of this shape."""
    return fft.fftfreq(shape[0]).astype(np.float32)[:, None], fft.rfftfreq(shape[1]).astype(np.float32)


@lru_cache(4)  # a source keeps its form while a fit moves it
def _profile(shape: tuple[int, int], form: tuple[float, float, float]) -> Array | float:
    return profile(*frequencies(shape), *form)


@dataclass(frozen=True)
class Grid:
    """The smallest fast transform that carries light from every pixel of `body` to every pixel of `window`.

    The PSF covers the `offsets` between the two, so the circular convolution is exact inside the window.
    """

    window: Box
    body: Box
    offsets: Box

    @staticmethod
    def of(window: Box, body: Box) -> Grid:
        need = Box(window.y0 - body.y1 + 1, window.y1 - body.y0, window.x0 - body.x1 + 1, window.x1 - body.x0)
        height, width = fast_shape(*need.shape)
        y0, x0 = need.y0 - (height - need.shape[0]) // 2, need.x0 - (width - need.shape[1]) // 2
        return Grid(window, body, Box(y0, y0 + height, x0, x0 + width))

    @property
    def shape(self) -> tuple[int, int]:
        return self.offsets.shape

    @property
    def valid(self) -> tuple[slice, slice]:
        """Where the window lies in the circular convolution."""
        return self.window.within(self.offsets.moved(self.body.y0, self.body.x0))

    def spectrum(self, image: Array) -> Array:
        """The transform of a PSF, or of an object padded to the grid."""
        return fft.rfft2(image, self.shape)

    def placed(self, body: Array, box: Box, offset: tuple[float, float] = (0.0, 0.0)) -> Array:
        """The transform of an object that covers `box`, moved by `offset` (x, y)."""
        spectrum = self.spectrum(reframe(body, box, self.body))
        return spectrum * shift_spectrum(*offset, *frequencies(self.shape)) if any(offset) else spectrum

    def with_sources(self, spectrum: Array, sources: Iterable[Source]) -> Array:
        """Add point sources to an object's transform. Outside the grid's body, only their faint wings wrap round."""
        for source in sources:
            own = source.moved(-self.body.x0, -self.body.y0).as_point(*frequencies(self.shape))
            own *= _profile(self.shape, source.form)
            spectrum = spectrum + own
        return spectrum

    def image(self, spectrum: Array) -> Array:
        return fft.irfft2(spectrum, self.shape, overwrite_x=True)

    def convolve(self, kernel_spectrum: Array, image: Array) -> Array:
        """Equation 1 without the noise: `o * p` in the window. Either of the two may be the kernel."""
        product = self.spectrum(image)
        product *= kernel_spectrum
        return self.image(product)[self.valid]

    def correlate(self, kernel_spectrum: Array, window_image: Array) -> Array:
        """The adjoint of `convolve`, on the whole grid."""
        padded = np.zeros(self.shape, window_image.dtype)
        padded[self.valid] = window_image
        product = fft.rfft2(padded)
        product *= kernel_spectrum.conj()
        return self.image(product)


def correlate(image: Array, kernel: Array) -> Array:
    """`sum_s kernel(s) image(x + s)`, with the kernel's origin at `shape // 2` and zeros outside the image."""
    (height, width), (rows, columns) = image.shape, kernel.shape
    shape = fast_shape(max(height + rows // 2, rows), max(width + columns // 2, columns))
    placed = np.zeros(shape, image.dtype)
    placed[:rows, :columns] = kernel
    placed = np.roll(placed, (-(rows // 2), -(columns // 2)), (0, 1))
    product = fft.rfft2(image, shape)
    product *= fft.rfft2(placed).conj()
    return fft.irfft2(product, shape, overwrite_x=True)[:height, :width]


def laplacian_spectrum(shape: tuple[int, int]) -> Array:
    """The eigenvalues of `gradient_adjoint(gradient(.))` on a periodic grid."""
    rows, columns = frequencies(shape)
    return 4 * (np.sin(np.pi * rows) ** 2 + np.sin(np.pi * columns) ** 2)


def gradient(image: Array) -> Array:
    """Forward differences along y and x, stacked; zero on the last row and column."""
    out = np.zeros((2, *image.shape), image.dtype)
    np.subtract(image[1:], image[:-1], out=out[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=out[1, :, :-1])
    return out


def gradient_adjoint(field: Array) -> Array:
    out = np.zeros(field.shape[1:], field.dtype)
    out[1:] = field[0, :-1]
    out[:-1] -= field[0, :-1]
    out[:, 1:] += field[1, :, :-1]
    out[:, :-1] -= field[1, :, :-1]
    return out


def _binned(image: Array, step: int) -> Array:
    """The mean of each `step` rows, with zeros after the last."""
    out = image[::step] / np.float32(step)
    for first in range(1, step):
        rows = image[first::step]
        out[: len(rows)] += rows / np.float32(step)
    return out


def _stretched(binned: Array, step: int, height: int) -> Array:
    """The rows that were binned, by linear interpolation."""
    at = np.clip((np.arange(height, dtype=np.float32) + 0.5) / step - 0.5, 0, len(binned) - 1)
    out = np.diff(binned, axis=0, append=binned[-1:])[at.astype(int)]
    out *= (at % 1)[:, None]
    out += binned[at.astype(int)]
    return out


def smoothed(image: Array, sigma: float) -> Array:
    """A Gaussian filter with zeros outside the image. A wide one is done on binned pixels, and so costs no more."""
    step = max(int(sigma / 2.5), 1)
    if step == 1:
        return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)
    binned = _binned(_binned(image, step).T, step).T
    out = ndimage.gaussian_filter(binned, sigma / step, mode="constant", truncate=3)
    return _stretched(np.ascontiguousarray(_stretched(out.T, step, image.shape[1]).T), step, len(image))
