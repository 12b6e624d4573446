"""A matched filter whose significance is calibrated on the frame itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import correlate, fast_shape, laplacian_spectrum
from dehalo._numerics.points import Source, Stamp, peak_position
from dehalo._numerics.robust import Zones, clipped_spread

# Lengths are in FWHM of the PSF.
FILTER_RADIUS = 6.0
HIGH_PASS = 1.4  # the Gaussian sigma of what the filter ignores
RESPONSE_RADIUS = 3.0
LIMB_GUARD = 0.5  # the object is free to explain light this close to it
RIPPLE_ZONE = 8.0  # FWHM from the limb
RIPPLE_SAMPLES = 4.0  # contours per FWHM
RIPPLE_CLIP = 2.5
LOCAL_WINDOW = 3.5  # the Gaussian sigma over which a local excess of noise is measured
LOCAL_CHANCE = 1.17  # a local spread up to this is chance
ZONE_AREA = 250  # FWHM^2: about a hundred independent samples, for a spread good to 7%
LEAST_COVERAGE = 0.15  # of the filter's weight: below it a position is not searched


@dataclass(frozen=True)
class Throughput:
    """The share of a faint moon's filtered signal that survives the halo fit, against distance from the limb in px."""

    distance: Array
    share: Array

    def at(self, distance: Array) -> Array:
        return np.interp(distance, self.distance, self.share).astype(np.float32)


FULL_THROUGHPUT = Throughput(np.zeros(1), np.ones(1))


def taper(radius: Array, outer: float) -> Array:
    """One out to half of `outer`, then a cosine down to zero."""
    return np.cos(np.float32(np.pi) * np.clip(radius / np.float32(outer) - 0.5, 0, 0.5)) ** 2


def core_offset(psf: Array, offsets: Box) -> tuple[float, float]:
    """The (x, y) of the PSF's peak. A blind fit can trade it against the object's position."""
    box = Box.around(0, 0, 8)
    smooth = ndimage.gaussian_filter(reframe(psf, offsets, box), 1.0)
    x, y = peak_position(smooth, *divmod(int(smooth.argmax()), smooth.shape[1]))
    return x + box.x0, y + box.y0


def centred_core(psf: Array, offsets: Box, width: float) -> Array:
    """The PSF out to the filter's radius, with its peak on the central pixel."""
    box, (x, y) = Box.around(0, 0, int(np.ceil(FILTER_RADIUS * width))), core_offset(psf, offsets)
    return Stamp(-x, -y, box, offsets).image(psf) * taper(box.radius(), FILTER_RADIUS * width)


def noise_autocorrelation(whitened: Array, use: Array, half: int) -> Array:
    """The autocorrelation of clipped residuals out to `half` pixels."""
    shape = fast_shape(whitened.shape[0] + half, whitened.shape[1] + half)
    power = np.abs(fft.rfft2(np.clip(whitened, -3.5, 3.5) * use, shape)) ** 2
    lags = np.arange(-half, half + 1)
    return fft.irfft2(power, shape)[np.ix_(lags % shape[0], lags % shape[1])] / max(int(use.sum()), 1)


def matched_kernel(core: Array, autocorrelation: Array, width: float) -> Array:
    """The PSF, weakened at the spatial frequencies where the noise has more than its usual power, as row stripes do.

    Its broad part is removed: there the residuals hold more of the halo's misfit than of a moon.
    """
    half = core.shape[0] // 2
    side = fft.next_fast_len(4 * half, real=True)
    window = np.bartlett(2 * half + 3)[1:-1]

    def spectrum(image: Array) -> Array:
        return fft.rfft2(np.roll(np.pad(image, (0, side - image.shape[0])), (-half, -half), (0, 1)))

    signal, power = spectrum(core), spectrum(autocorrelation * np.outer(window, window)).real
    order = np.argsort(power.ravel())
    # The halo fit empties the lowest frequencies, so the usual power is read where the core's own light is.
    energy = np.cumsum((np.abs(signal) ** 2 * laplacian_spectrum((side, side))).ravel()[order])
    usual = max(power.ravel()[order[np.searchsorted(energy, 0.5 * energy[-1])]], 1e-12)
    broad = np.exp(-0.5 * (HIGH_PASS * width) ** 2 * laplacian_spectrum((side, side)))
    kernel = fft.irfft2(signal * (1 - broad) / np.maximum(power / usual, 1), (side, side))
    return np.roll(kernel, (half, half), (0, 1))[: core.shape[0], : core.shape[1]].astype(np.float32)


@dataclass(frozen=True)
class FluxMap:
    """The flux that a point source would have at each pixel, and its error. NaN where nothing was searched."""

    flux: Array
    error: Array
    response: Array  # the map of a unit source

    @property
    def sigma(self) -> Array:
        return self.flux / self.error

    def with_sources(self, sources: list[Source]) -> FluxMap:
        """Put back the cores of sources that were subtracted. Their speckles stay out, and so make no peaks."""
        flux, offsets = self.flux.copy(), Box.centred(self.response.shape)
        for source in sources:
            box = Box.around(source.x, source.y, offsets.y1) & Box.of(flux.shape)
            if not box.empty:
                flux[box.slices] += source.flux * Stamp(source.x, source.y, box, offsets).image(self.response)
        return FluxMap(flux, self.error, self.response)


class MatchedFilter:
    """Equation 11 for a `weight` that is zero on outliers. `limb` is each pixel's distance from the body, in px."""

    def __init__(self, residual: Array, weight: Array, core: Array, width: float, limb: Array) -> None:
        self.width, self.limb, self.core = width, limb, core
        self.weight = weight * (limb > LIMB_GUARD * width)
        whitened = residual * np.sqrt(self.weight)
        self.kernel = matched_kernel(core, noise_autocorrelation(whitened, self.weight > 0, core.shape[0] // 2), width)
        energy = np.maximum(self.kernel * core, 0) * np.float32(
            (self.kernel * core).sum() / np.maximum(self.kernel * core, 0).sum()
        )
        coverage = correlate((self.weight > 0).astype(np.float32), energy) / energy.sum()
        self.searched = (coverage > LEAST_COVERAGE) & (limb > LIMB_GUARD * width)
        self.information = np.where(self.searched, np.maximum(correlate(self.weight, energy), 1e-30), np.nan)

    def flux(self, residual: Array) -> Array:
        return self.flux_of(self.weight * residual)

    def flux_of(self, weighted: Array) -> Array:
        return correlate(weighted, self.kernel) / self.information

    def measure(self, residual: Array, throughput: Throughput) -> FluxMap:
        """Correct the filtered residuals for what the fit absorbs, and scale their error to their measured spread."""
        share = throughput.at(self.limb)
        flux, error = self.flux(residual) / share, 1 / np.sqrt(self.information * share)
        if self.searched.any():
            error *= radial_spread(flux / error, self.limb, self.width)
            flux -= error * ring_level(flux / error, self.limb, self.width)
            error *= radial_spread(flux / error, self.limb, self.width)
            error *= local_excess(flux / error, self.width)
        response = correlate(self.core, self.kernel)
        box = Box.around(0, 0, int(np.ceil(RESPONSE_RADIUS * self.width)))
        response = reframe(response, Box.centred(response.shape), box) * taper(
            box.radius(), RESPONSE_RADIUS * self.width
        )
        return FluxMap(flux, error, response / response.max())


def ring_level(sigma: Array, limb: Array, width: float) -> Array:
    """The mean of a map along each contour round the limb.

    The PSF's prior flattens its diffraction rings, which leaves ripples of half a sigma parallel to the limb. They are
    the same in every frame, so a stack would add them up.
    """
    near = np.isfinite(sigma) & (limb < RIPPLE_ZONE * width)
    place, values = limb[near] * (RIPPLE_SAMPLES / width), sigma[near]
    level, ring = np.zeros(sigma.shape, np.float32), np.rint(place).astype(np.intp)
    counts = np.bincount(ring)
    if not counts.any():
        return level
    middles = np.bincount(ring, place)[counts > 0] / counts[counts > 0]
    # A short contour says little, and must not take a moon with it.
    means = np.bincount(ring, np.clip(values, -RIPPLE_CLIP, RIPPLE_CLIP)) / (counts + 0.5 * width**2)
    level[near] = np.interp(place, middles, means[counts > 0]) * np.minimum(RIPPLE_ZONE - place / RIPPLE_SAMPLES, 1)
    return level


def radial_spread(sigma: Array, distance: Array, width: float) -> Array:
    """The spread of a map at each `distance`. A zone that is quiet by chance is raised towards the typical one."""
    zones = Zones.of(distance, np.isfinite(sigma), least=int(ZONE_AREA * width**2), width=width, growth=0.3)
    spreads = np.array([clipped_spread(values) for values in zones.samples(sigma)])
    typical = float(np.median(spreads))
    return zones.paint(np.maximum(np.maximum(spreads, np.sqrt(spreads * typical)), 1e-6))


def local_excess(sigma: Array, width: float) -> Array:
    """A factor of at least one where a patch is noisier than its zone: smeared columns, an edge, a misfit limb."""
    step = max(int(width / 2), 1)
    values = sigma[::step, ::step]
    known = np.isfinite(values)
    square, spread = np.square(np.where(known, values, 0)), np.ones(values.shape, np.float32)
    # A moon must not raise its own noise, so the surroundings of each high peak are left out.
    peaks = np.where(known, values, 0) > 4.0
    known &= ~(ndimage.maximum_filter(peaks, 2 * int(width / step) + 1) if peaks.any() else peaks) | (values < 0)
    scale = LOCAL_WINDOW * width / step
    count = ndimage.gaussian_filter(known.astype(np.float32), scale, truncate=2.5) + 0.02
    for _ in range(3):
        total = ndimage.gaussian_filter(np.minimum(square, 9 * spread**2) * known, scale, truncate=2.5) + 0.02
        spread = np.maximum(np.sqrt(total / count), 1)
    excess = np.clip(1 + 2 * (spread - LOCAL_CHANCE), 1, spread * 1.15)
    return np.repeat(np.repeat(excess, step, 0), step, 1)[: sigma.shape[0], : sigma.shape[1]]
