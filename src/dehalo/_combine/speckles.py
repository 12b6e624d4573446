"""Take out the speckles that persist through an epoch.

A speckle that the fit of one frame could not resolve leaves a faint image of the body's limb. As the body spins, that
image moves at about a moon's speed and adds up along a track. All frames together do resolve it: each frame's share is
predicted from the others, as one pattern fixed to the pupil and convolved with that frame's body.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.views import View
from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import laplacian_spectrum

REACH = 45.0  # FWHM: further out the halo is fainter than the noise
SAMPLES_PER_FWHM = 3.0
ABSORBED = 0.35  # of a moon's signal, by the fit of a single frame at a typical distance
PERSISTENCE = 5.0  # the prior's ratio of persistent to independent power; the fitted gain corrects it
GAIN_WINDOW = 5.0  # FWHM
CLIP_SIGMA = 4.0
LEAST_FRAMES = 4


def _pupil_matrix(view: View, step_mas: float, pupil_known: bool) -> Array:
    """Turns (column, row) offsets on the pupil's grid into offsets in the frame's pixels."""
    matrix = view.geometry.matrix
    turn = np.radians(view.pupil_pa_deg or 0) if pupil_known else np.arctan2(matrix[0, 1], matrix[1, 1])
    return step_mas * np.linalg.inv(matrix) @ np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])


def _resample(image: Array, matrix: Array, origin: Array, centre: Array, shape: tuple[int, ...], order: int) -> Array:
    """`out[at] = image[origin + matrix @ (at - centre)]`, with points as (x, y)."""
    return ndimage.affine_transform(image, matrix[::-1, ::-1], (origin - matrix @ centre)[::-1], shape, order=order)


class Speckles:
    """Subtracts the persistent pattern from the views' maps, in place, and says what that costs a moon."""

    def __init__(self, views: list[View]) -> None:
        self._views, width = views, float(np.median([view.width_mas for view in views]))
        self._step = width / SAMPLES_PER_FWHM
        field = max(max(view.flux.shape) * view.geometry.scale_mas for view in views)
        side = fft.next_fast_len(int(2 * min(REACH * width, 0.72 * field) / self._step), real=True)
        self._shape, self._centre = (side, side), np.full(2, side // 2)
        known = all(view.pupil_pa_deg is not None for view in views)
        self._matrices = [_pupil_matrix(view, self._step, known) for view in views]
        self._moon = np.abs(self._spectrum(0, views[0].response, np.array(views[0].response.shape) // 2))
        self._moon[:, 1:] *= 2  # the half of the plane that a real transform leaves out
        self._moon /= self._moon.sum()
        self._kernels = self._limb_kernels()
        self._power = sum(np.abs(kernel) ** 2 for kernel in self._kernels)
        self.gain = np.zeros(self._shape, np.float32)
        self._subtract()

    def _on_grid(self, index: int, image: Array, origin: Array, order: int = 3) -> Array:
        return _resample(image, self._matrices[index], origin, self._centre, self._shape, order)

    def _spectrum(self, index: int, stamp: Array, origin: Array) -> Array:
        return fft.rfft2(fft.ifftshift(self._on_grid(index, stamp, origin)))

    def _limb_kernels(self) -> list[Array]:
        """What each frame's fit leaves of a speckle: the body, less the spatial frequencies that the fit took up."""
        frequency = np.sqrt(laplacian_spectrum(self._shape) + np.float32(1e-6))
        bodies = []
        for index, view in enumerate(self._views):
            origin = np.array(view.body.shape[::-1]) // 2 + view.geometry.origin - np.rint(view.geometry.origin)
            bodies.append(self._spectrum(index, view.body / view.body.sum(), origin) / frequency)
        power, strengths = np.abs(bodies[0]) ** 2, np.geomspace(1e-3, 1e7, 31)
        absorbed = [float((self._moon * (1 - 1 / (1 + strength * power))).sum()) for strength in strengths]
        strength = np.float32(np.exp(np.interp(ABSORBED, absorbed, np.log(strengths))))
        return [np.sqrt(strength) * body / (1 + strength * np.abs(body) ** 2) for body in bodies]

    def _from_others(self, index: int, total: Any, own: Array) -> Array:
        """The Wiener estimate of one frame's share, from the sum over all frames of `conj(kernel) * spectrum`."""
        kernel = self._kernels[index]
        return kernel * (total - kernel.conj() * own) / (1 / PERSISTENCE + self._power - np.abs(kernel) ** 2)

    def _subtract(self) -> None:
        views = self._views
        maps = [
            self._on_grid(
                index, np.clip(view.flux * np.sqrt(view.weight), -CLIP_SIGMA, CLIP_SIGMA), view.geometry.origin
            )
            for index, view in enumerate(views)
        ]
        total = sum(kernel.conj() * fft.rfft2(image) for kernel, image in zip(self._kernels, maps, strict=True))
        agreement, power = np.zeros((2, *self._shape), np.float32)
        for index, image in enumerate(maps):
            maps[index] = fft.irfft2(self._from_others(index, total, fft.rfft2(image)), self._shape)
            agreement += maps[index] * image
            power += np.square(maps[index]) * (np.abs(image) > 1e-3)
        # Where nothing persists, the prediction is noise and its gain comes out as zero.
        agreement, power = (
            ndimage.gaussian_filter(part, GAIN_WINDOW * SAMPLES_PER_FWHM) for part in (agreement, power)
        )
        chance = 4 * power / (np.pi * GAIN_WINDOW**2)  # four times the variance of the agreement
        agreement = np.maximum(agreement - chance / np.maximum(agreement, 1e-9), 0)
        self.gain = np.minimum(agreement / (power + 0.02 * power.mean()), 1.2)
        for view, matrix, image in zip(views, self._matrices, maps, strict=True):
            pattern = _resample(
                self.gain * image, np.linalg.inv(matrix), self._centre, view.geometry.origin, view.flux.shape, 3
            )
            view.flux[...] -= pattern / np.sqrt(np.where(view.weight > 0, view.weight, np.inf))

    def _places(self, pixels: Array) -> Array:
        return np.array(
            [
                np.linalg.solve(matrix, pixel - view.geometry.origin)
                for view, matrix, pixel in zip(self._views, self._matrices, pixels, strict=True)
            ]
        )

    def overlap(self, pixels: Array) -> float:
        """The share of a moon at these pixels that the other frames predict."""
        rows, columns = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])

        def wave(x: float, y: float) -> Array:
            return np.outer(*(np.exp(-2j * np.pi * axis).astype(np.complex64) for axis in (rows * y, columns * x)))

        places = self._places(pixels)
        total = sum(kernel.conj() * wave(*place) for kernel, place in zip(self._kernels, places, strict=True))
        shares = [
            (self._moon * (self._from_others(index, total, own := wave(*place)) * own.conj()).real).sum()
            for index, place in enumerate(places)
        ]
        return float(np.mean(shares))

    def gain_at(self, index: int, pixels: Array) -> Array:
        """At (x, y) points of one frame, which run along the last axis."""
        places = (pixels - self._views[index].geometry.origin) @ np.linalg.inv(self._matrices[index]).T + self._centre
        return ndimage.map_coordinates(self.gain, np.moveaxis(places, -1, 0)[::-1], order=1)

    def retained(self, pixels: Array) -> float:
        """The share of a moon's flux that is left on this path."""
        gain = np.mean([self.gain_at(index, pixel[None]) for index, pixel in enumerate(pixels)])
        return float(np.clip(1 - gain * self.overlap(pixels), 0.15, 1))
