"""The PSFs that a telescope can give: an Airy core, blurred by jitter, in a halo with speckles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from dehalo._core_fit.band import Band
from dehalo._numerics.arrays import Array, Box

HALO_BETA = 11 / 6  # Kolmogorov turbulence leaves wings that fall as r^(-11/3)
HALO_WIDTHS = (2.0, 4.0, 8.0, 16.0, 40.0)  # FWHM, in lambda/D
# The priors, each as a mean and a standard deviation. They span what adaptive optics gives, from 0.6 to 4 microns.
USUAL_SHARES, SHARE_ERROR = (0.35, 0.08, 0.12, 0.2, 0.15, 0.1), 1.0  # of the light in the core and in each halo
JITTER, JITTER_ERROR = 0.015, 1.0  # its variance in (lambda/D)^2, and the error of its logarithm
OBSCURATION, OBSCURATION_ERROR = 0.25, 0.1  # the secondary mirror's share of the diameter
NARROWEST_CORE = 0.9  # lambda/D: the FWHM under the largest central obscuration
FIRST_RING = 1.5  # lambda/D: nearer in, aberrations change the PSF by no more than they do here
LATTICE_RADIUS = 8, 5  # in steps, of the finest lattice of speckles and of each coarser one


def moffat(radius: Array, fwhm: float, beta: float = HALO_BETA) -> Array:
    """`(1 + (2^(1/beta) - 1) (2 r / fwhm)^2)^-beta`, scaled to a unit integral over the plane."""
    sharpness = np.float32(4 * (2 ** (1 / beta) - 1) / fwhm**2)
    return np.float32(sharpness * (beta - 1) / np.pi) * (1 + sharpness * np.square(radius)) ** np.float32(-beta)


def wings(radius: Array, diffraction: float, fluxes: Array) -> Array:
    """The mean light of the Airy rings and the halos, given the `fluxes` of the core and of each halo."""
    radius = np.maximum(radius, np.float32(FIRST_RING * diffraction))
    light = np.float32(fluxes[0] * diffraction / np.pi**3) / radius**3
    for flux, width in zip(fluxes[1:], HALO_WIDTHS, strict=True):
        light += np.float32(flux) * moffat(radius, diffraction * width)
    return light


def _overlap(gap: Array, one: float, other: float) -> Array:
    """The area shared by two discs of these radii, whose centres are `gap` apart."""
    halves = [
        (radius, np.arccos(np.clip((gap**2 + radius**2 - rest**2) / (2 * gap * radius), -1, 1)))
        for radius, rest in ((one, other), (other, one))
    ]
    return np.asarray(sum(radius**2 * (angle - np.sin(2 * angle) / 2) for radius, angle in halves))


@lru_cache(8)
def _shared_area(obscuration: float) -> tuple[Array, Array]:
    gaps, inner = np.linspace(1e-6, 2, 200), min(max(obscuration, 1e-3), 0.7)
    shared = _overlap(gaps, 1, 1) + _overlap(gaps, inner, inner) - 2 * _overlap(gaps, 1, inner)
    return gaps / 2, np.maximum(shared / shared[0], 0)


def airy_transfer(frequency: Array, diffraction: float, obscuration: float) -> Array:
    """The transform of an annular pupil's PSF: the area that the pupil shares with itself, moved by `f lambda`."""
    return np.interp(frequency * diffraction, *_shared_area(float(obscuration))).astype(np.float32)


@dataclass(frozen=True)
class Lattice:
    """Speckles at these `rows` and `columns`, which are in half pixels. `step` is in pixels.

    The points are in opposite pairs, the first with the last. Each speckle lights its opposite by the share `pairing`.
    """

    step: float
    rows: Array
    columns: Array
    pairing: float

    def paired(self, values: Array) -> Array:
        return values + np.float32(self.pairing) * values[::-1]


@dataclass(frozen=True)
class Telescope:
    """The PSFs on a periodic grid of this `shape`, as a function of one vector of values.

    The values are the logarithm of lambda/D over `diffraction` (px), the three terms of the logarithm of the jitter's
    covariance, the central obscuration, the logarithm of the flux in the core and in each halo, and the flux of each
    speckle on a few lattices.
    """

    shape: tuple[int, int]
    diffraction: float
    diffraction_error: float

    JITTER = range(1, 4)
    OPTICS = 5  # the values before the fluxes
    SMOOTH = OPTICS + len(USUAL_SHARES)  # and those before the speckles

    @cached_property
    def band(self) -> Band:
        """It has room for a lambda/D that is smaller than `diffraction` by its error, and for the finest speckles."""
        return Band(self.shape, 1 / min(self.diffraction * (1 - self.diffraction_error), 2 * self.lattices[0].step))

    @cached_property
    def _frequencies(self) -> tuple[Array, Array, Array]:
        ky, kx = self.band.frequencies
        return ky, kx, np.hypot(ky, kx)

    @cached_property
    def _profiles(self) -> Array:
        radius = Box.centred(self.shape).radius()
        halos = [
            self.band.spectrum(fft.ifftshift(moffat(radius, self.diffraction * width))).real for width in HALO_WIDTHS
        ]
        return np.array([np.ones_like(halos[0]), *halos])

    @cached_property
    def lattices(self) -> list[Lattice]:
        """The finest samples the PSF as Nyquist asks. Further out, a body blurs the speckles, and fewer will do."""
        step, inner, lattices = max(int(self.diffraction), 2), 0.0, list[Lattice]()
        rows, columns = np.mgrid[-LATTICE_RADIUS[0] : LATTICE_RADIUS[0] + 1, -LATTICE_RADIUS[0] : LATTICE_RADIUS[0] + 1]
        radius = np.hypot(rows, columns)
        while inner < 0.8 * max(self.shape):
            outer = LATTICE_RADIUS[bool(lattices)] * step
            used = (radius * step < outer) & (radius * step > max(inner - step / 2, 0))
            used &= (np.abs(rows) * step < self.shape[0]) & (np.abs(columns) * step < self.shape[1])
            # Single speckles are odd as often as even. Over a cell that holds many, only the even part is left.
            odd = min(self.diffraction / step, 1) ** 2 if lattices else 1
            lattices.append(Lattice(step / 2, step * rows[used], step * columns[used], (1 - odd) / (1 + odd)))
            step, inner = 2 * int(outer / LATTICE_RADIUS[1] + 0.5), outer
        return lattices

    @cached_property
    def cells(self) -> list[Array]:
        """The transform of one speckle of each lattice.

        A fine one has the pupil's transfer function for its power spectrum, where the core has its square.
        """
        frequency, (finest, *coarse) = self._frequencies[2], (lattice.step for lattice in self.lattices)
        speckle = np.sqrt(airy_transfer(frequency, 2 * finest, 0))
        return [speckle, *(np.exp(np.float32(-((np.pi * step) ** 2) / 2) * frequency**2) for step in coarse)]

    def prior(self, flux: float) -> tuple[Array, Array]:
        """The mean and the standard deviation of each value, for about this total `flux`."""
        mean = np.r_[0, np.log(JITTER), 0, 0, OBSCURATION, np.log(np.multiply(USUAL_SHARES, flux))]
        errors = np.r_[self.diffraction_error, [JITTER_ERROR] * 3, OBSCURATION_ERROR, [SHARE_ERROR] * len(USUAL_SHARES)]
        mean = np.r_[mean, np.zeros(sum(lattice.rows.size for lattice in self.lattices))]
        return mean, np.r_[errors, self.speckle_errors(mean)]

    def fluxes(self, values: Array) -> Array:
        return np.exp(values[self.OPTICS : self.SMOOTH]).astype(np.float32)

    @cached_property
    def _rings(self) -> tuple[Array, Array]:
        """The ring of each pixel, in lambda/D, and the count of pixels in each ring."""
        ring = np.rint(Box.centred(self.shape).radius() / self.diffraction).astype(int).ravel()
        return ring, np.maximum(np.bincount(ring), 1)

    def speckle_errors(self, values: Array) -> Array:
        """The rms flux of each speckle at a contrast of one, which follows the mean light at its radius."""
        profile = np.bincount(self._rings[0], self.image(values).ravel()) / self._rings[1]
        radius = np.concatenate([np.hypot(lattice.rows, lattice.columns) / 2 for lattice in self.lattices])
        radius = np.maximum(radius, FIRST_RING * self.diffraction)
        light = np.interp(radius / self.diffraction, np.arange(profile.size), profile)
        areas = [
            np.full(one.rows.size, one.step * max(one.step, self.diffraction) / (1 + one.pairing))
            for one in self.lattices
        ]
        return np.concatenate(areas) * np.maximum(light, wings(radius, self.diffraction, self.fluxes(values)))

    def tilts(self) -> Array:
        """Two rows, which turn the values into the light that the speckles move across the core, along y and x."""
        finest, rows = self.lattices[0], np.zeros((2, self.SMOOTH + sum(one.rows.size for one in self.lattices)))
        places = np.array([finest.rows, finest.columns]) / 2 / self.diffraction
        rows[:, self.SMOOTH : self.SMOOTH + finest.rows.size] = places * np.exp(-1.5 * np.square(places).sum(0))
        return rows

    def pupil(self, values: Array) -> Array:
        """The transform of the Airy core."""
        return airy_transfer(self._frequencies[2], self.diffraction * np.exp(values[0]), values[4])

    def jitter(self, values: Array) -> Array:
        """The transform of a Gaussian, which blurs the core, the halos and the speckles alike."""
        (ky, kx, _), (size, along, across) = self._frequencies, values[self.JITTER]
        stretch = np.hypot(along, across) + 1e-9
        variance, oval = np.exp(size) * self.diffraction**2, np.sinh(stretch) / stretch
        xx, yy = (variance * (np.cosh(stretch) + oval * np.array([along, -along]))).astype(np.float32)
        exponent = xx * kx**2 + np.float32(2 * variance * oval * across) * kx * ky + yy * ky**2
        return np.exp(np.float32(-2 * np.pi**2) * exponent)

    def optics_slopes(self, values: Array, transfer: Array) -> Array:
        """The derivatives of the PSF's `transfer` by the first `OPTICS` values."""
        step, blur = 0.01, self.jitter(values) + np.float32(1e-30)
        pupil, jitter = (self.pupil, self.halos(values).sum(0) * blur), (self.jitter, transfer / blur)
        nudges = zip((pupil, jitter, jitter, jitter, pupil), step * np.eye(self.OPTICS, values.size), strict=True)
        return np.array([(part(values + by) - part(values - by)) * rest for (part, rest), by in nudges]) / (2 * step)

    def halos(self, values: Array) -> Array:
        """The transform of the core's and of each halo's light, before the core's blur."""
        return self.fluxes(values)[:, None, None] * self._profiles

    def transfer(self, values: Array) -> Array:
        """The transform of the whole PSF about its origin: `J (T sum F_j H_j + sum s_l C_l exp(-2 pi i k x_l))`."""
        start = self.SMOOTH
        total = (self.pupil(values) * self.halos(values).sum(0)).astype(np.complex64)
        for (down, along), lattice, cell in zip(self._waves, self.lattices, self.cells, strict=True):
            total += cell * (
                (down * lattice.paired(values[start : start + lattice.rows.size].astype(np.float32))) @ along
            )
            start += lattice.rows.size
        return total * self.jitter(values)

    @cached_property
    def _waves(self) -> list[tuple[Array, Array]]:
        ky, kx, _ = self._frequencies
        return [
            (
                np.exp(-1j * np.pi * ky * lattice.rows).astype(np.complex64),
                np.exp(-1j * np.pi * lattice.columns[:, None] * kx).astype(np.complex64),
            )
            for lattice in self.lattices
        ]

    def image(self, values: Array) -> Array:
        """The PSF, with its origin at `shape // 2`."""
        return self.band.images(self.transfer(values), Box.centred(self.shape))
