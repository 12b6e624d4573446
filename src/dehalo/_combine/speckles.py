"""Take out the speckles that the frames of an epoch share.

What the fit of one frame leaves of a speckle is a faint image of that frame's body. The pattern that casts these images
is fixed to the pupil and grows with wavelength, so each frame's share is predicted from the other frames and from any
PSF stars. Frames pass one at a time: only sums on the pupil's grid are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.views import View, pupil_matrices, typical_width
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import laplacian_spectrum

REACH = 45.0  # FWHM: further out the halo is fainter than the noise
SAMPLES_PER_FWHM = 3.0
ABSORBED = 0.6  # of a moon's signal, by the fit of a single frame at a typical distance
PERSISTENCE = 20.0  # the prior's ratio of persistent to independent power; the fitted gain corrects it
GAIN_WINDOW = 5.0  # FWHM
FLICKER = 0.2  # of a speckle's height: how much it changes between frames
CLEARANCE = 2.5  # FWHM
LEAST_RETAINED = 0.15
MOST_SAMPLED = 12  # frames in which the loss of a moon is worked out

Hidden = Sequence[tuple[Array, float]]  # moons to keep out of the pattern: their pixel in each frame, and their flux


def clear_of(hidden: Hidden, view: View, index: int) -> Array:
    """The searched pixels of the frame of this `index` that are not beside a hidden moon."""
    clear, reach = view.weight > 0, CLEARANCE * view.width
    for x, y in (pixels[index] for pixels, _ in hidden):
        if not (box := Box.around(x, y, int(reach)) & Box.of(clear.shape)).empty:
            clear[box.slices] &= box.radius(x, y) > reach
    return clear


def _resample(image: Array, matrix: Array, origin: Array, centre: Array, shape: tuple[int, ...], order: int) -> Array:
    """`out[at] = image[origin + matrix @ (at - centre)]`, with points as (x, y)."""
    return ndimage.affine_transform(image, matrix[::-1, ::-1], (origin - matrix @ centre)[::-1], shape, order=order)


class Speckles:
    """The pattern that `views` and the PSF `stars` share, up to `clip` sigma, and what it costs a moon."""

    def __init__(self, views: list[View], stars: Sequence[View], hidden: Hidden, clip: float) -> None:
        self._views, self._count, self._hidden, self._clip = [*views, *stars], len(views), hidden, clip
        width = typical_width(views)
        step, field = width / SAMPLES_PER_FWHM, max(max(view.flux.shape) * view.geometry.scale_mas for view in views)
        side = fft.next_fast_len(int(2 * min(REACH * width, 0.72 * field) / step), real=True)
        self._shape, self._centre = (side, side), np.full(2, side // 2)
        self._matrices = [step * matrix for matrix in pupil_matrices(self._views)]
        self._moon = np.abs(self._spectrum(0, views[0].response, np.array(views[0].response.shape) // 2))
        self._moon[:, 1:] *= 2  # the half of the plane that a real transform leaves out
        self._moon /= self._moon.sum()
        power, strengths = np.abs(self._body(0)) ** 2, np.geomspace(1e-3, 1e7, 31)
        absorbed = [float((self._moon * (1 - 1 / (1 + strength * power))).sum()) for strength in strengths]
        self._strength = np.float32(np.exp(np.interp(ABSORBED, absorbed, np.log(strengths))))
        self._power, self._total = np.zeros(power.shape, np.float32), np.zeros(power.shape, np.complex64)
        for index in range(len(self._views)):
            kernel = self._kernel(index)
            self._power += np.abs(kernel) ** 2
            self._total += kernel.conj() * fft.rfft2(self._map(index))
        self.gain, self._quieter = self._fit_gain()

    def _on_grid(self, index: int, image: Array, origin: Array) -> Array:
        return _resample(image, self._matrices[index], origin, self._centre, self._shape, 3)

    def _spectrum(self, index: int, stamp: Array, origin: Array) -> Array:
        return fft.rfft2(fft.ifftshift(self._on_grid(index, stamp, origin)))

    def _body_spectrum(self, index: int) -> Array:
        view = self._views[index]
        origin = np.array(view.body.shape[::-1]) // 2 + view.geometry.origin - np.rint(view.geometry.origin)
        # A cubic spline rings on a body of one pixel, and the grid may be coarser than the frame.
        body = ndimage.gaussian_filter(view.body / view.body.sum(), view.width / SAMPLES_PER_FWHM / 2, mode="constant")
        return self._spectrum(index, body, origin)

    def _body(self, index: int) -> Array:
        """The spectrum of the frame's body, times that of the speckles' prior."""
        return self._body_spectrum(index) / np.sqrt(laplacian_spectrum(self._shape) + np.float32(1e-6))

    def _kernel(self, index: int) -> Array:
        """What the frame's fit leaves of a speckle: the body, less the spatial frequencies that the fit took up."""
        body = self._body(index)
        return np.sqrt(self._strength) * body / (1 + self._strength * np.abs(body) ** 2)

    def _map(self, index: int) -> Array:
        """The frame's significance on the pupil's grid, without the hidden moons."""
        view = self._views[index]
        flux = view.flux.copy()
        for pixels, contrast in self._hidden if index < self._count else ():
            box, image = view.image_of(pixels[index], contrast)
            flux[box.slices] -= image
        return self._on_grid(index, np.clip(flux * np.sqrt(view.weight), -self._clip, self._clip), view.geometry.origin)

    def _from_others(self, kernel: Array, total: Array, own: Array) -> Array:
        """The Wiener estimate of one frame's share, from the sum over all frames of `conj(kernel) * spectrum`."""
        return kernel * (total - kernel.conj() * own) / (1 / PERSISTENCE + self._power - np.abs(kernel) ** 2)

    def _predicted(self, index: int, image: Array) -> Array:
        return fft.irfft2(self._from_others(self._kernel(index), self._total, fft.rfft2(image)), self._shape)

    def _fit_gain(self) -> tuple[Array, Array]:
        """At each place: the multiple of the prediction that fits the frames, and the share of variance left."""
        sums = np.zeros((3, *self._shape), np.float32)
        for index in range(self._count):
            image = self._map(index)
            predicted = self._predicted(index, image) * (np.abs(image) > 1e-3)
            sums += predicted * image, np.square(predicted), np.square(image)
        agreement, power, before = (ndimage.gaussian_filter(part, GAIN_WINDOW * SAMPLES_PER_FWHM) for part in sums)
        # Where nothing persists, the prediction is noise and its gain comes out as zero.
        chance = 4 * power / (np.pi * GAIN_WINDOW**2)  # four times the variance of the agreement
        sure = np.maximum(agreement - chance / np.maximum(agreement, 1e-9), 0)
        gain = np.minimum(sure / (power + 0.02 * power.mean() + 1e-9), 1.2)
        return gain, np.clip(1 - gain * (2 * agreement - gain * power) / (before + 1e-6), 0.1, 1)

    def subtracted(self, index: int) -> View:
        """A view without its share of the pattern, with the weight of the noise that is left."""
        view, pattern = self._views[index], self.gain * self._predicted(index, self._map(index))
        back = np.linalg.inv(self._matrices[index]), self._centre, view.geometry.origin, view.flux.shape
        error = np.where(view.weight > 0, view.weight, np.inf) ** np.float32(-0.5)
        left = self._quieter + np.square(np.float32(FLICKER) * pattern)
        weight = view.weight / (1 - _resample(1 - left, *back, 1))
        return replace(view, flux=view.flux - _resample(pattern, *back, 3) * error, weight=weight)

    def _places(self, pixels: Array) -> Array:
        return np.array(
            [
                np.linalg.solve(matrix, pixel - view.geometry.origin)
                for view, matrix, pixel in zip(self._views, self._matrices, pixels, strict=False)
            ]
        )

    def overlap(self, pixels: Array) -> float:
        """The share of a moon at these pixels that the other frames predict."""
        rows, columns = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])

        def wave(x: float, y: float) -> Array:
            return np.outer(*(np.exp(-2j * np.pi * axis).astype(np.complex64) for axis in (rows * y, columns * x)))

        places = self._places(pixels)
        sample = np.unique(np.linspace(0, len(places) - 1, MOST_SAMPLED).astype(int)).tolist()
        kernels = {index: self._kernel(index) for index in sample}
        nearest = [kernels[min(sample, key=lambda other: abs(other - index))] for index in range(len(places))]
        total = np.zeros_like(self._total)
        for kernel, place in zip(nearest, places, strict=True):
            total += kernel.conj() * wave(*place)
        shares = [
            (self._moon * (self._from_others(kernel, total, own := wave(*places[index])) * own.conj()).real).sum()
            for index, kernel in kernels.items()
        ]
        return float(np.mean(shares))

    def gain_at(self, index: int, pixels: Array) -> Array:
        """At (x, y) points of one frame, which run along the last axis."""
        places = (pixels - self._views[index].geometry.origin) @ np.linalg.inv(self._matrices[index]).T + self._centre
        return ndimage.map_coordinates(self.gain, np.moveaxis(places, -1, 0)[::-1], order=1)

    def retained(self, pixels: Array) -> float:
        """The share of a moon's flux that is left on this path."""
        gain = np.mean([self.gain_at(index, pixel[None]) for index, pixel in enumerate(pixels)])
        return float(np.clip(1 - gain * self.overlap(pixels), LEAST_RETAINED, 1))

    def retained_map(self, paths: dict[float, list[Array]], pixels: Array, separation: Array) -> Array:
        """That share at these `pixels` of the middle frame, from sample `paths` at a few separations."""
        overlaps = [np.mean([self.overlap(path) for path in sample]) for sample in paths.values()]
        overlap = np.interp(separation, list(paths), overlaps).astype(np.float32)
        return np.clip(1 - self.gain_at(self._count // 2, pixels) * overlap, LEAST_RETAINED, 1)
