"""Equation 5: the PSF is smooth in its logarithm. How smooth is measured ring by ring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import frequencies, gradient, gradient_adjoint, smoothed

CORE_RADIUS = 12.0  # px: within it the PSF's slope is its own, and not a trend
LOOSEST, STIFFEST = 3.5, 3000.0
BAND_EDGE = 1.0, 1.3  # D/lambda, with room for twice the error of one that was read from the frame
KEPT_CORE = 1.5  # FWHM of radius that the smooth PSF takes from the fitted one


@dataclass(frozen=True)
class SmoothPrior:
    """The penalty on a rough PSF. `stiffness` is twice its weight `mu` at each pixel."""

    stiffness: Array
    trend: Array | float = 0.0

    def cost(self, psf: Array) -> float:
        """`R(p) = sum mu |grad(ln p - trend)|^2`"""
        slopes = gradient(np.log(psf) - self.trend)
        return 0.5 * float((self.stiffness * np.square(slopes)).sum(dtype=float))

    def hessian(self, change: Array) -> Array:
        slopes = gradient(change)
        slopes *= self.stiffness
        return gradient_adjoint(slopes)

    def gradient(self, psf: Array) -> Array:
        """With respect to `ln p`."""
        return self.hessian(np.log(psf) - self.trend)


@dataclass(frozen=True)
class Rings:
    """Rings of the PSF, four to an octave. `middles` are their radii."""

    index: Array
    middles: Array
    below: Array
    above: Array

    @staticmethod
    def of(offsets: Box) -> Rings:
        radius = offsets.radius()
        index = (4 * np.log2(1 + radius / 4)).astype(np.intp)
        counts = np.maximum(np.bincount(index.ravel()), 1)
        middles = np.maximum.accumulate(np.bincount(index.ravel(), radius.ravel()) / counts)
        below = np.clip(np.searchsorted(middles, radius) - 1, 0, middles.size - 2)
        above = np.clip((radius - middles[below]) / np.maximum(np.diff(middles), 1e-3)[below], 0, 1)
        return Rings(index, middles, below, above.astype(np.float32))

    def sum(self, image: Array) -> Array:
        return np.bincount(self.index.ravel(), image.ravel())

    def paint(self, values: Array) -> Array:
        values = values.astype(np.float32)
        return values[self.below] + self.above * np.diff(values)[self.below]

    def trend(self, psf: Array, seen: Array) -> Array:
        """The PSF's mean radial slope costs nothing outside the core, so that the prior weighs only its structure."""
        counts = self.sum(seen)
        known = counts > 0.05 * np.bincount(self.index.ravel())
        profile = self.sum(np.log(psf) * seen)[known] / counts[known]
        profile = np.minimum.accumulate(np.interp(self.middles, self.middles[known], profile))
        return self.paint(np.minimum(profile, np.interp(CORE_RADIUS, self.middles, profile)))


def most_probable_mu(rings: Rings, mu: Array, structure: Array, freedom: Array) -> Array:
    """One step of MacKay's rule: the penalty of `structure` should be half the degrees of `freedom` in use."""
    roughness = np.square(gradient(structure)).sum(0) * (freedom > 0)
    used, rough = (ndimage.gaussian_filter1d(values, 1.0) for values in (rings.sum(freedom), rings.sum(roughness) * mu))
    return np.clip(mu * np.clip((used + 1) / (2 * rough + 1), 1 / 4, 4), LOOSEST, STIFFEST)


def band_limited(psf: Array, diffraction: float) -> Array:
    """The PSF without the detail that no telescope can pass. `diffraction` is lambda/D in px.

    A resolved body hardly shows such detail, so a fit would turn a small misfit into a great deal of it.
    """
    passed = np.interp(diffraction * np.hypot(*frequencies(psf.shape)), BAND_EDGE, (1, 0)).astype(np.float32)
    return np.maximum(fft.irfft2(fft.rfft2(psf) * passed, psf.shape), psf / 2)


def without_speckles(psf: Array, offsets: Box, width: float) -> Array:
    """The PSF's core, rings and broad shape. A fitted PSF may hold a moon among its speckles; this one cannot."""
    radius = offsets.radius()
    ring = np.rint(radius).astype(np.intp).ravel()
    counts = np.maximum(np.bincount(ring), 1)
    profile = np.exp(np.bincount(ring, np.log(psf).ravel()) / counts)
    rings = np.interp(radius, np.maximum.accumulate(np.bincount(ring, radius.ravel()) / counts), profile).astype(
        np.float32
    )
    shape = np.exp(smoothed(np.log(psf / rings), 2 * width) / smoothed(np.ones_like(psf), 2 * width))
    return psf + np.clip(radius / np.float32(width) - np.float32(KEPT_CORE), 0, 1) * (rings * shape - psf)
