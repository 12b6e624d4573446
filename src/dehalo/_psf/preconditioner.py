"""An approximate inverse of the PSF step's Hessian."""

from __future__ import annotations

import numpy as np
from scipy import fft

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import Grid, fast_shape, laplacian_spectrum

LEVEL_RATIO = 1000.0
WEAKEST = 0.02  # data weaker than this, against the prior, count as this


def _power_on(autocorrelation: Array, shape: tuple[int, int]) -> Array:
    """The power spectrum on a smaller grid. The triangular taper keeps it positive and fills its zeros."""
    lags = [np.rint(fft.fftfreq(n) * n).astype(int) for n in shape]
    rows, columns = (
        np.maximum(1 - np.abs(lag) / (n // 2), 0).astype(np.float32) for lag, n in zip(lags, shape, strict=True)
    )
    return np.maximum(fft.rfft2(autocorrelation.take(lags[0], 0).take(lags[1], 1) * rows[:, None] * columns).real, 0)


class Preconditioner:
    """Near each offset the Hessian in `ln p` is `p^2 w |O(k)|^2 + mu k^2`, a convolution.

    The data's strength `p^2 w / mu` spans eight decades, so the inverse is blended from a few levels of it. The strong
    levels surround the core, and need only small transforms.
    """

    def __init__(self, grid: Grid, scene: Array, psf: Array, weight: Array, stiffness: Array) -> None:
        flux = np.float32(scene[0, 0].real)
        share = scene / flux
        # A point source rings where it falls between pixels, which must not make a weight negative.
        seen = np.maximum(grid.correlate(share * np.exp(-laplacian_spectrum(grid.shape) / 2), weight), 0)
        strength = np.maximum(np.square(psf * flux) * seen / stiffness, WEAKEST)
        autocorrelation = grid.image(np.abs(share) ** 2)
        lowest = float(strength.min())
        count = max(int(np.ceil(np.log(float(strength.max()) / lowest) / np.log(LEVEL_RATIO))), 1)
        ratio = max((float(strength.max()) / lowest) ** (1 / count), 1.01)
        position = np.log(strength / lowest) / np.float32(np.log(ratio))
        self._levels, powers = [], {}
        for level in range(count + 1):
            near = np.abs(position - level) < 1
            box = Box.holding(near) if near.any() else Box(0, 1, 0, 1)
            shape = fast_shape(*(min(side + 12, whole) for side, whole in zip(box.shape, grid.shape, strict=True)))
            if shape not in powers:
                powers[shape] = _power_on(autocorrelation, shape)
            data = np.float32(lowest * ratio**level) * powers[shape]
            response = 1 / (data + laplacian_spectrum(shape))
            offset = np.clip(position[box.slices] - level, -1, 1)
            blend = np.cos(np.float32(np.pi / 2) * offset) * np.exp(np.float32(-0.25 * np.log(ratio)) * offset)
            self._levels.append((box.slices, shape, blend / np.sqrt(stiffness[box.slices]), response))
        shape = max(powers, key=np.prod)
        self._strength = strength
        self._spectra = powers[shape].ravel()[1:], laplacian_spectrum(shape).ravel()[1:]

    def __call__(self, gradient: Array) -> Array:
        out = np.zeros_like(gradient)
        for part, shape, blend, response in self._levels:
            spectrum = fft.rfft2(gradient[part] * blend, shape)
            spectrum *= response
            out[part] += blend * fft.irfft2(spectrum, shape, overwrite_x=True)[: blend.shape[0], : blend.shape[1]]
        return out

    def freedom(self) -> Array:
        """For each pixel of the PSF, the share of a degree of freedom that the data determine."""
        levels, (power, prior) = np.geomspace(WEAKEST, 2 * self._strength.max(), 16), self._spectra
        shares = [np.mean(level * power / (level * power + prior)) for level in levels.tolist()]
        return np.exp(np.interp(np.log(self._strength), np.log(levels), np.log(shares)), dtype=np.float32)
