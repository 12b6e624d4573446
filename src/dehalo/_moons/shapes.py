"""What a peak is: the best fit of a moon, against the best of each rival, under the local noise and speckles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

import numpy as np
from scipy import fft, ndimage, optimize, special

from dehalo._moons.accuracy import DISC_ERROR
from dehalo._moons.matched import MatchedFilter, Spectra
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import laplacian_spectrum
from dehalo._numerics.points import FWHM_PER_SIGMA, Source

# Costs are -2 ln(prior odds against a plain moon), with the many shapes that a rival may take counted in.
RIVAL_COST, TRAIL_COST = 6.0, 9.0
DEFECT_SIZES = np.geomspace(3, 12, 4)  # px: of a cosmic ray's track or blot
UNDECIDED = 2.0  # chi-squared: a rival that wins by less leaves the peak ambiguous
LEAST_FLUX = 1 / 3  # of the map's: a moon that is fitted fainter does not account for the peak
UNSURE_SHARE = 0.5  # of the throughput
BLUR_RANGE = 0.5  # of the PSF's own variance
LONGEST_TRAIL = 3.0  # FWHM
RIDGE = LONGEST_TRAIL + 2  # FWHM: more than the diagonal of a box round the longest trail
CREST_SIGMA = 2.5  # noise seldom joins up above this
SHIFTS, FINE_SHIFTS = np.linspace(-1.5, 1.5, 7), np.linspace(-1.5, 1.5, 61)  # px


class Kind(StrEnum):
    MOON = "moon"
    HOT_PIXEL = "hot_pixel"
    COSMIC_RAY = "cosmic_ray"
    EDGE = "edge"
    LIMB = "limb"
    STRIPE = "stripe"
    EXTENDED = "extended"
    SPECKLE = "speckle"
    STAR = "star"
    MARGINAL = "marginal"
    AMBIGUOUS = "ambiguous"


@dataclass(frozen=True)
class Rival:
    kind: Kind
    spectrum: Array


@dataclass(frozen=True)
class Shape:
    """The moon that fits a peak best, and the covariance of its (x, y, flux).

    `odds` is the chi-squared by which it beats the best `rival`, priors included. It is negative if the rival wins.
    `over_speckle` is that by which it beats an image of the body, without the prior, so that it adds over frames.
    """

    source: Source
    plain: Source  # as the map alone gives it
    covariance: Array
    rival: Kind
    odds: float
    over_speckle: float = 0.0

    @staticmethod
    def unfit(peak: Source, width: float, rival: Kind) -> Shape:
        """Of a peak that no moon fits."""
        return Shape(peak, peak, np.diag([width, width, peak.flux]) ** 2, rival, -np.inf)

    @staticmethod
    def of_dominant(source: Source, width: float, snr: float) -> Shape:
        """Of a source that was fitted together with the primary, and that only a speckle could rival."""
        size = np.hypot(width / FWHM_PER_SIGMA, source.radius / 2)
        errors = np.array([size, size, source.flux]) * np.hypot(1 / snr, DISC_ERROR * source.is_resolved(width))
        return Shape(source, source, np.diag(errors**2), Kind.SPECKLE, snr**2)

    def beaten(self) -> Shape:
        """With its rival as the winner, on other grounds than the fit."""
        return replace(self, odds=min(self.odds, -UNDECIDED))

    @property
    def kind(self) -> Kind:
        return Kind.MOON if self.odds >= 0 else Kind.AMBIGUOUS if self.odds > -UNDECIDED else self.rival


def _pixel_variance(whitened: Array) -> float:
    """How far an earlier interpolation or smoothing spread each pixel, in px^2, from its noise's correlation.

    Stripes correlate the pixels along one axis only.
    """
    noise = np.clip(whitened, -3, 3)
    alike = min(np.vdot(image[1:], image[:-1]) for image in (noise, noise.T)) / (np.vdot(noise, noise) + 1e-30)
    alike = float(np.clip(alike, 0, 0.9))
    return alike * (1 - alike**2 / 2) / (1 - alike**2)  # about inverts I1(2 v) / I0(2 v), for a Gaussian on pixels


def rivals_of(spectra: Spectra, width: float, whitened: Array) -> list[Rival]:
    """Defects are as sharp as the noise in the `whitened` residuals."""
    ky, kx = spectra.frequencies
    radius = np.hypot(ky, kx)
    pixel = np.exp(-_pixel_variance(whitened) * laplacian_spectrum((spectra.side,) * 2) / 2)

    def box(along: float, across: float, angle: float = 0.0) -> Array:
        cos, sin = np.cos(angle), np.sin(angle)
        return pixel * np.sinc(along * (kx * cos + ky * sin)) * np.sinc(across * (ky * cos - kx * sin))

    def disc(diameter: float) -> Array:
        phase = np.maximum(np.pi * diameter * radius, 1e-6)
        return pixel * 2 * special.j1(phase) / phase

    thicknesses = [side for side in (1.0, 2.0) if side == 1 or side < 0.7 * width]
    return [
        *(Rival(Kind.HOT_PIXEL, box(side, side)) for side in (0.0, *thicknesses)),
        *(Rival(Kind.COSMIC_RAY, disc(diameter)) for diameter in DEFECT_SIZES),
        *(Rival(Kind.STRIPE, box(RIDGE * width, side)) for side in thicknesses),
        *(
            Rival(Kind.COSMIC_RAY, box(length, side, angle))
            for length in DEFECT_SIZES
            for side in thicknesses
            for angle in np.arange(0, np.pi, np.pi / (length + 2))
        ),
        *(Rival(Kind.EXTENDED, spectra.psf * np.exp(-2 * (np.pi * blur * width * radius) ** 2)) for blur in (0.7, 1.2)),
    ]


def crest_of(sigma: Array, row: int, column: int, width: float) -> tuple[Box, Array]:
    """The pixels that join a peak above a third of its height, or half if it is low, and the box that they cover."""
    box = Box.around(column, row, int(RIDGE * width) + 1) & Box.of(sigma.shape)
    high = sigma[box.slices] > min(sigma[row, column] / 2, max(sigma[row, column] / 3, CREST_SIGMA))
    return box, ndimage.binary_propagation(box.radius(column, row) < 1, np.ones((3, 3)), high)


def is_ridge(crest: Array, width: float) -> bool:
    """Whether a crest is longer than any moon's trail: a ring, a spider's spike or a stripe, whatever its knots."""
    return bool(np.hypot(*Box.holding(crest).shape) > RIDGE * width)


def _gains(shapes: Array, data: Array, weight: Array, spectra: Spectra, shifts: Array) -> Array:
    """The chi-squared that each of these spectra removes, with a positive flux, at the best of the `shifts`."""
    rows, columns = (np.exp(2j * np.pi * np.outer(shifts, axis)).astype(np.complex64) for axis in spectra.frequencies)
    shapes = shapes.astype(np.complex64)
    match = (rows @ (shapes.conj() * (weight * data).astype(np.complex64)) @ columns.T).real
    return np.maximum(match.max((1, 2)), 0) ** 2 / ((np.abs(shapes) ** 2 * weight).sum((1, 2)) + 1e-30)


def _fit_moon(
    data: Array, weight: Array, spectra: Spectra, width: float, blur_error: float, trail_cost: float, start: Source
) -> tuple[Source, Array, float]:
    """Returns the source, the covariance of its (x, y, flux), and the chi-squared that it removes less its cost."""
    band = np.abs(spectra.psf) ** 2 * weight > 1e-4 * (np.abs(spectra.psf) ** 2 * weight).max()
    ky, kx = (np.broadcast_to(axis, band.shape)[band].astype(float) for axis in spectra.frequencies)
    root = np.sqrt(weight[band])
    target, psf, variance = data[band] * root, spectra.psf[band] * root, (width / FWHM_PER_SIGMA) ** 2

    def source(values: Array) -> Source:
        x, y, gain, blur, *stretch = values.tolist()
        # A trail's second moment is smooth in these two terms, where its length and angle are not.
        trail = np.sqrt(12 * variance * complex(*stretch or (0,)))
        trail /= max(abs(trail) / (LONGEST_TRAIL * width), 1)
        return Source(x, y, gain * start.flux, trail.real, trail.imag, BLUR_RANGE * variance * np.tanh(blur))

    def misfit(values: Array, tails: Callable[[float], float] = float) -> Array:
        rest, wider = target - psf * source(values).spectrum(ky, kx), values[3] * BLUR_RANGE / blur_error
        return np.r_[rest.real, rest.imag, tails(wider), (values[:2] - [start.x, start.y]) / width]

    def no_thinner(values: Array) -> Array:
        """A trail that was free to be thinner than the PSF would fit a cosmic ray."""
        return np.r_[values[:3], abs(values[3]), values[4:]]

    fit = partial(optimize.least_squares, method="lm", ftol=1e-4, max_nfev=60)
    plain = fit(misfit, [start.x, start.y, 1, 0])
    trailed = fit(lambda values: misfit(no_thinner(values)), [*plain.x, 0.01, 0.01])
    trailed.x = no_thinner(trailed.x)
    total = float(np.square(np.abs(target)).sum())
    better = 2 * (plain.cost - trailed.cost)
    best, cost = (trailed, TRAIL_COST) if better > trail_cost else (plain, 0.0)
    # A soft limb passes for a wider PSF, which only a moon's own width can show. So the moon is measured under a
    # prior with long tails. It is not judged under that prior, or a smoothed defect would pass for it.
    free, units = fit(misfit, best.x, args=(np.arcsinh,)), np.array([1, 1, start.flux])
    covariance = np.linalg.pinv(free.jac.T @ free.jac)[:3, :3] * np.outer(units, units)
    # A trail that is too faint to claim still takes light from the peak, so its probability counts in the error.
    covariance[2, 2] += special.expit((better - TRAIL_COST) / 2) * ((trailed.x[2] - best.x[2]) * start.flux) ** 2
    return source(free.x), covariance, (total - 2 * best.cost) * (best.x[2] > 0) - cost


def fit_shape(
    matched: MatchedFilter,
    weighted: Array,
    peak: Source,
    *,
    subtracted: Source | None,
    scale: float,
    rivals: list[Rival],
    blur_error: float,
) -> Shape:
    """Fit the `weighted` residuals round a peak, from which a source may have been `subtracted` already.

    `scale` is the map's measured spread there. `blur_error` is that of the PSF's variance, relative.
    """
    spectra, whole = matched.spectra, Box.of(weighted.shape)
    row, column = whole.nearest(peak.x, peak.y)
    share, local = spectra.left(float(matched.strength[row, column])), float(matched.weight[row, column])
    stamp = reframe(weighted, whole, Box.centred((spectra.side,) * 2).moved(row, column))
    # Where the speckles take nearly all, how little they leave is not known well enough to count.
    weight = spectra.metric * share * share / (share + UNSURE_SHARE * float(matched.throughput[row, column]))
    weight *= local * spectra.energy(share) / float((weight * np.abs(spectra.psf) ** 2).sum()) / scale**2
    data = fft.rfft2(fft.ifftshift(stamp)) / (local * share)
    if subtracted:
        data = data + spectra.psf * subtracted.moved(-column, -row).spectrum(*spectra.frequencies)
    trail_cost = TRAIL_COST / np.sqrt(matched.throughput[row, column])  # a speckle beside a moon draws it out too
    moon, covariance, gain = _fit_moon(
        data, weight, spectra, matched.width, blur_error, trail_cost, peak.moved(-column, -row)
    )
    others = _gains(np.stack([rival.spectrum for rival in rivals]), data, weight, spectra, SHIFTS)
    # A speckle may differ little from a moon, and would lose by its place alone unless that is fitted as finely.
    over_speckle = gain - float(_gains(spectra.copy[None], data, weight, spectra, FINE_SHIFTS)[0])
    odds, rival = min(
        (over_speckle, Kind.SPECKLE),
        *((gain - float(own), other.kind) for own, other in zip(others, rivals, strict=True)),
    )
    if moon.flux <= LEAST_FLUX * peak.flux or moon.distance(peak.moved(-column, -row)) > matched.width:
        return Shape.unfit(peak, matched.width, rival)
    return Shape(moon.moved(column, row), peak, covariance, rival, odds + RIVAL_COST, over_speckle)
