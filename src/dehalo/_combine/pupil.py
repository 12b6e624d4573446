"""The grid on which the speckles of an epoch keep still."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.views import Frames
from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import frequencies

# Lengths are in FWHM of the PSF.
REACH = 35.0  # further out the halo is fainter than the noise
SAMPLES_PER_FWHM = 3.5


def _resample(image: Array, matrix: Array, source: Array, target: Array, shape: tuple[int, ...], order: int) -> Array:
    """The image at `source + matrix @ (point - target)`, for points in (x, y)."""
    offset = (source - matrix @ target)[::-1]
    return ndimage.affine_transform(image, matrix[::-1, ::-1], offset, shape, np.float32, order, "constant")


@dataclass(frozen=True)
class Pupil:
    """A square grid on which speckles keep still, with the primary at `side // 2`."""

    frames: Frames
    side: int

    @staticmethod
    def of(frames: Frames) -> Pupil:
        field = max(np.hypot(*view.shape) / 2 / view.width for view in frames.views)
        reach = min(REACH + frames.views[0].diameter_mas / 2 / frames.width_mas, field)
        return Pupil(frames, 2 * fft.next_fast_len(int(reach * SAMPLES_PER_FWHM), real=True))

    @property
    def step(self) -> float:
        return self.frames.width_mas / SAMPLES_PER_FWHM

    def _order(self, given: int | None) -> int:
        """Of the spline. Beside a point the frames keep their whole halo, of which a cubic one would leave too much."""
        return given if given is not None else 5 if self.frames.point else 3

    def onto(self, index: int, image: Array, origin: Array, order: int | None = None) -> Array:
        """An image of one frame whose primary is at the pixel `origin`."""
        centre = np.full(2, self.side // 2)
        return _resample(
            image, self.step * self.frames.pupil[index], origin, centre, (self.side,) * 2, self._order(order)
        )

    def back(self, index: int, image: Array, order: int | None = None) -> Array:
        view, matrix = self.frames.views[index], np.linalg.inv(self.step * self.frames.pupil[index])
        return _resample(
            image, matrix, np.full(2, self.side // 2), view.geometry.origin, view.shape, self._order(order)
        )

    def spectrum(self, index: int, stamp: Array, shift: Array | float = 0.0) -> Array:
        """Of a stamp of one frame, whose origin is `shift` from its middle pixel."""
        return fft.rfft2(fft.ifftshift(self.onto(index, stamp, np.array(stamp.shape[::-1]) // 2 + shift)))

    def body(self, index: int) -> Array:
        """The spectrum of a frame's body, times that of its speckles, which falls with frequency."""
        view = (*self.frames.views, *self.frames.stars)[index]
        frequency = np.hypot(*frequencies((self.side,) * 2)) + np.float32(2 / self.side)
        # A cubic spline rings on a sharp limb, and the grid may be coarser than the frame.
        body = ndimage.gaussian_filter(view.body / view.body.sum(), view.width / SAMPLES_PER_FWHM / 2, mode="constant")
        return self.spectrum(index, body, view.geometry.origin - np.rint(view.geometry.origin)) / frequency
