"""Convolutions by FFT that never wrap round."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from dehalo._numerics.arrays import Array, Box


def fast_shape(height: int, width: int) -> tuple[int, int]:
    return fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)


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
    rows, columns = np.sin(np.pi * fft.fftfreq(shape[0])), np.sin(np.pi * fft.rfftfreq(shape[1]))
    return (4 * (rows[:, None] ** 2 + columns**2)).astype(np.float32)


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
