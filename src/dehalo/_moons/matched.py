"""The matched filter of equation 11, and how much of a moon the speckles leave to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from dehalo._moons.field import Field
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.convolve import correlate, fast_shape, frequencies, laplacian_spectrum, smoothed
from dehalo._numerics.points import FWHM_PER_SIGMA, Source
from dehalo._numerics.robust import STANDS_OUT, spread

# Lengths are in FWHM of the PSF.
FILTER_RADIUS = 6.0
HIGH_PASS = 2.0  # the Gaussian sigma of what the filter ignores, since the sky has structure too
RESPONSE_RADIUS = 3.0
RESPONSE_RADII = np.array([2.0, 3, 4.5, 6.5, 9, 13, 20])  # from the limb: nearer in, the speckles sharpen the filter
LIMB_GUARD = 0.5  # the object is free to explain light this close to it
LEAST_COVERAGE = 0.3  # of the filter's weight: below it a position is not searched
MEAN_POWER = -0.25
QUIETEST = 0.1  # of the noise's usual power. Anything from 0.05 to 0.2 serves as well.
STRENGTHS = np.geomspace(1e-5, 1e5, 41)


@dataclass(frozen=True)
class Spectra:
    """Transforms on a square stamp, with the origin in its corner.

    `psf` is a moon's image and `copy` a speckle's, both of unit flux. `colour` is the weight that the noise
    leaves to each frequency. `speckles` is their power over that of the noise, at unit strength.
    """

    psf: Array
    copy: Array
    colour: Array
    speckles: Array

    @property
    def side(self) -> int:
        return self.psf.shape[0]

    @cached_property
    def frequencies(self) -> tuple[Array, Array]:
        return frequencies((self.side, self.side))

    @cached_property
    def metric(self) -> Array:
        """The weight of each frequency in a sum over pixels: a real transform leaves out half of the plane."""
        kx = self.frequencies[1]
        return self.colour * np.where((kx == 0) | (kx == 0.5), 1, 2) / self.side**2

    def image(self, spectrum: Array) -> Array:
        return fft.fftshift(fft.irfft2(spectrum, (self.side, self.side))).astype(np.float32)

    def left(self, strength: float) -> Array:
        """The share of a moon that the fit of speckles of this strength leaves."""
        return 1 / (1 + strength * self.speckles)

    def energy(self, share: Array | float = 1.0) -> float:
        return float((self.metric * np.abs(self.psf) ** 2 * share).sum())


def _cornered(image: Array, box: Box, side: int) -> Array:
    return fft.rfft2(fft.ifftshift(reframe(image, box, Box.centred((side, side)))))


def _lag_spectrum(power: Array, shape: tuple[int, ...], side: int) -> Array:
    """A power spectrum of an image of `shape`, smoothed to the stamp's frequencies."""
    lags = np.arange(side) - side // 2
    window = np.maximum(1 - np.abs(lags) / (side // 2), 0) * (np.abs(lags) < min(shape) / 2)
    cut = fft.irfft2(power, shape)[np.ix_(lags % shape[0], lags % shape[1])]
    return np.maximum(fft.rfft2(fft.ifftshift(cut * np.outer(window, window))).real, 0)


def noise_colour(whitened: Array, psf: Array, width: float) -> Array:
    """The weight of each frequency: the usual power of the residuals over their power there.

    Stripes add power. An earlier smoothing takes it from the high frequencies, which then tell a defect from a moon.
    The speckles' fit takes it from the low ones, but it takes a moon's light with it, so those gain no weight.
    """
    side = psf.shape[0]
    shape = fast_shape(whitened.shape[0] + side // 2, whitened.shape[1] + side // 2)
    # A star's trail would lose its middle and keep its ends, so what stands out is left out.
    blurred = smoothed(whitened, width / FWHM_PER_SIGMA)
    calm = smoothed((np.abs(blurred) > STANDS_OUT * spread(blurred[::3, ::3])).astype(np.float32), width) < 0.1
    power = _lag_spectrum(np.abs(fft.rfft2(np.clip(whitened, -STANDS_OUT, STANDS_OUT) * calm, shape)) ** 2, shape, side)
    order, laplacian = np.argsort(power.ravel()), laplacian_spectrum((side, side))
    detail = np.abs(psf) ** 2 * laplacian  # the usual power is read where the core's own detail is
    energy = np.cumsum(detail.ravel()[order])
    usual = max(power.ravel()[order[np.searchsorted(energy, energy[-1] / 2)]], 1e-12)
    least = np.where(laplacian > np.average(laplacian, weights=detail), np.float32(QUIETEST), np.float32(1))
    return (1 - np.exp(-0.5 * (HIGH_PASS * width) ** 2 * laplacian)) / np.maximum(power / usual, least)


@dataclass(frozen=True)
class MatchedFilter:
    """At each pixel: the mean `weight` under a moon, the speckles' `strength`, and what follows from it.

    `throughput` is the share of a moon's filtered signal that is left. `speckled` is the speckles' share of the
    variance.
    """

    spectra: Spectra
    width: float
    searched: Array
    weight: Array
    strength: Array

    @cached_property
    def _energies(self) -> Array:
        spectra = self.spectra
        return (
            np.array([[spectra.energy(spectra.left(level) ** n) for level in STRENGTHS] for n in (1, 2)])
            / spectra.energy()
        )

    @cached_property
    def throughput(self) -> Array:
        return np.interp(np.log(self.strength), np.log(STRENGTHS), self._energies[0]).astype(np.float32)

    @cached_property
    def speckled(self) -> Array:
        once, twice = self._energies
        return np.interp(self.throughput, once[::-1], (1 - twice / once)[::-1]).astype(np.float32)

    @property
    def blur_loss(self) -> Array:
        """How fast a moon's peak falls as the variance of its image grows: faster where only sharp detail is left."""
        spectra = self.spectra
        rate = 2 * (np.pi * self.width / FWHM_PER_SIGMA * np.hypot(*spectra.frequencies)) ** 2
        losses = [spectra.energy(left * rate) / spectra.energy(left) for left in map(spectra.left, STRENGTHS)]
        return np.interp(np.log(self.strength), np.log(STRENGTHS), losses).astype(np.float32)

    def corrected(self, gain: Array) -> MatchedFilter:
        """The filter whose throughput is `gain` times this one's."""
        strength = np.interp(self.throughput * gain, self._energies[0][::-1], np.log(STRENGTHS[::-1]))
        return replace(self, strength=np.exp(strength).astype(np.float32))

    @cached_property
    def information(self) -> Array:
        """The inverse variance of a moon's flux, if the speckles are as their prior says. NaN where not searched."""
        return np.where(self.searched, self.weight * self.throughput * np.float32(self.spectra.energy()), np.nan)

    def flux(self, weighted: Array) -> Array:
        """Equation 11 as a flux: `p (*) [w r] / (p^2 (*) w)`, over the throughput. (*) is the correlation."""
        return correlate(weighted, self.spectra.image(self.spectra.psf * self.spectra.colour)) / self.information

    def response(self, source: Source, strength: float) -> Array:
        """The flux map of a source near the origin, on a stamp. Its far rings are left out: they would be peaks."""
        spectra, left = self.spectra, self.spectra.left(strength)
        spectrum = source.spectrum(*spectra.frequencies) * np.abs(spectra.psf) ** 2 * spectra.colour * left
        window = taper(Box.centred((spectra.side,) * 2).radius(), RESPONSE_RADIUS * self.width)
        return spectra.image(spectrum / spectra.energy(left)) * window

    def typical_response(self, where: Array | None = None) -> Array:
        """Of a unit source, on a square of odd side: in the whole frame, or in the pixels of a mask."""
        strength = self.strength[::4, ::4] if where is None or not where.any() else self.strength[where]
        image = self.response(Source(0, 0, 1), float(np.median(strength)))
        box = Box.around(0, 0, int(np.ceil(RESPONSE_RADIUS * self.width)))
        return reframe(image, Box.centred(image.shape), box)


def matched_filter(field: Field, weight: Array, residual: Array) -> MatchedFilter:
    """The filter for a `residual` from which the speckles were removed. `weight` is zero on outliers and the body."""
    grid, width = field.grid, field.width
    side = 2 * fft.next_fast_len(int(np.ceil(FILTER_RADIUS * width)), real=True)
    psf = _cornered(field.smooth_psf * taper(grid.offsets.radius(), FILTER_RADIUS * width), grid.offsets, side)
    body, (x, y) = grid.placed(field.body, field.box), field.sharpest
    near = field.box.moved(-round(y), -round(x))
    # The body's power falls steeply, so it is flattened before it is smoothed. The prior adds one more Laplacian.
    power = _lag_spectrum(np.abs(body) ** 2 * laplacian_spectrum(grid.shape), grid.shape, side)
    power /= np.square(laplacian_spectrum((side, side)) + np.float32(2 / side) ** 2)
    usual = float(np.average(power, weights=np.abs(psf) ** 2 * laplacian_spectrum((side, side)) ** 2))
    spectra = Spectra(
        psf=psf,
        copy=psf * _cornered(field.body / field.body.sum(), near, side),
        colour=noise_colour(residual * np.sqrt(weight), psf, width),
        speckles=power / usual,
    )
    # To imitate a point, the speckles of the whole body must act together, so the faint ones count most.
    variance = (field.smooth_psf / np.sqrt(field.stiffness)) ** np.float32(2 * MEAN_POWER)
    variance = np.maximum(grid.convolve(body / field.body.sum(), variance), variance.min()) ** (1 / MEAN_POWER)
    mean_weight, coverage = (
        ndimage.gaussian_filter(image, width / FWHM_PER_SIGMA / np.sqrt(2), mode="constant")
        for image in (weight, (weight > 0).astype(np.float32))
    )
    strength = np.clip(mean_weight * variance * usual * field.fade, STRENGTHS[0], STRENGTHS[-1]).astype(np.float32)
    searched = (coverage > LEAST_COVERAGE) & (field.limb > LIMB_GUARD * width)
    return MatchedFilter(spectra, width, searched, mean_weight, strength)
