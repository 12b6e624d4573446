"""The error of a flux map, and the chance of a peak in it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from dehalo._moons.accuracy import position_covariance
from dehalo._moons.chance import Chance, trials_at
from dehalo._moons.field import MOST_PEAKS, SHARPEST, Cleaned, Field, stray_variance
from dehalo._moons.kinship import from_kin, round_sources
from dehalo._moons.matched import MatchedFilter
from dehalo._moons.scatter import Scatter, measure_scatter
from dehalo._moons.shapes import LONGEST_TRAIL
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.points import Source

EXPONENTIAL_SKEW = 2.0  # of static speckles at their fullest
POINT_SKEW = 1.4  # the same through the filter, whose dark ring takes some away
SPOT_CONTRAST = 0.25  # the usual rms of a point's speckles over its halo
NULL_SIGMA = 2.0  # the least that detect.threshold may be
RINGING = 2.5  # FWHM: a lower peak this near a source is its ring. Any wider, and a noisy patch shows too few peaks.
PHOTON_EXCESS = 2 / 3  # the mean of a Gaussian core under its own square, over its peak


@dataclass(frozen=True)
class Errors:
    """A `flux` map and its rms: its `own`, `wider` by the speckles of bright sources, and in `total` by a peak's kin.

    `calm` leaves out what the patch adds, and half of what the contour adds. `scale` is the total over what the
    weights lead one to expect, and `stray` the share of the variance that the sources' speckles make.
    """

    flux: Array
    own: Array
    wider: Array
    total: Array
    calm: Array
    scale: Array
    stray: Array
    scatter: Scatter


def _with_sources(flux: Array, matched: MatchedFilter, sources: tuple[Source, ...]) -> Array:
    """Put the sources that were subtracted back into the map."""
    flux, whole = flux.copy(), Box.of(flux.shape)
    for source in sources:
        (row, column), shown = whole.nearest(source.x, source.y), source
        if source.dominant:  # the map gives the flux of a point
            shown = Source(source.x, source.y, source.flux)
        image = matched.response(shown.moved(-column, -row), float(matched.strength[row, column]))
        box = Box.centred(image.shape).moved(row, column)
        flux[(box & whole).slices] += image[(box & whole).within(box)]
    return flux


def _clear_cores(field: Field, matched: MatchedFilter, sources: tuple[Source, ...], flux: Array, error: Array) -> None:
    """On the core of a dominant source, the map and its scatter hold only that source's own misfit.

    So the map is emptied there, and the error is that of the noise and of the primary's speckles.
    """
    for source in filter(attrgetter("dominant"), sources):
        whole = field.grid.window
        reach = field.width + source.reach
        core, pixel = matched.searched & (whole.radius(source.x, source.y) < reach), whole.nearest(source.x, source.y)
        noise = 1 / np.sqrt(matched.weight[pixel] * matched.spectra.energy() + 1e-30)
        flux[core], error[core] = 0, np.hypot(noise, SPOT_CONTRAST * field.halo[pixel] / field.smooth_psf.max())


def measure_errors(field: Field, cleaned: Cleaned, matched: MatchedFilter, flux: Array, rough: Array | float) -> Errors:
    """`rough` is the factor by which bright speckles raise the error of the `flux` map."""
    error = rough / np.sqrt(matched.information)
    scatter = measure_scatter(flux / error, field.limb, field.width, matched.searched)
    own = error * scatter.spread
    # Where the speckles leave almost nothing of a moon, a small misfit passes for more light than there is.
    flux = np.minimum(flux, math.hypot(SHARPEST, LONGEST_TRAIL) * field.most_flux + NULL_SIGMA * own)
    _clear_cores(field, matched, cleaned.sources, flux, own)
    flux = _with_sources(flux, matched, cleaned.sources)
    wider = np.sqrt(np.square(own) + round_sources(field, flux, own))
    # The weight is the mean under a peak, whose own pixel may be masked.
    stray = matched.weight * stray_variance(field.grid, field.smooth_psf, field.width, cleaned.sources, 0.0)
    stray = np.minimum(2 * stray * (1 - matched.speckled), 1)
    total = np.sqrt(np.square(wider) + from_kin(field, cleaned.sources, stray, flux, wider))
    contour = scatter.spread / scatter.excess
    calm = wider / (rough * scatter.excess * np.sqrt(np.maximum(contour / np.median(contour[::4, ::4]), 1)))
    return Errors(flux, own, wider, total, calm, total / error, stray, scatter)


def own_photons(field: Field, matched: MatchedFilter, flux: Array) -> Array:
    """The variance that a source of this `flux` adds by its own photons, over that of the map."""
    gain = np.float32(PHOTON_EXCESS * field.eta * field.psf.max())
    return gain * np.nan_to_num(flux) * matched.weight * (1 - matched.speckled)


def spot_share(field: Field, error: Array) -> Array:
    """The rms of a point's speckles over a map's `error`, at their usual contrast whatever the fit took it to be."""
    return np.minimum(SPOT_CONTRAST * field.spot_halo / error, 1)


def chances(field: Field, matched: MatchedFilter, errors: Errors) -> tuple[Chance, Chance]:
    """The chance of a peak as the model has it, and with the tail that the map's own peaks show."""
    width, whole = field.width, field.grid.window
    # Where speckles are faint against the noise, it is their few brightest that show.
    skew = np.float32(POINT_SKEW) * np.fmax(
        field.pointedness * np.sqrt(matched.speckled), spot_share(field, errors.own)
    )
    # The speckles of sources are those of a point.
    near = np.nan_to_num(1 - np.square(errors.own / errors.wider))
    skew = np.fmax(skew, EXPONENTIAL_SKEW * np.minimum(errors.stray + near, 1))
    length = float(np.linalg.det(position_covariance(matched.typical_response())) ** 0.25)
    trials = trials_at(whole.radius(*field.centre), matched.searched, length)
    plain = Chance(skew, errors.scatter.freedom, trials, matched.searched.sum() / length**2)
    # A frame with noisy patches also has some that are too small to be measured, so the peaks of all of them count.
    sigma = errors.flux / errors.wider * errors.scatter.excess
    crowd = [(*top, float(sigma[top])) for top in local_peaks(sigma, NULL_SIGMA, RINGING * width)[:MOST_PEAKS]]
    return plain, plain.with_crowd(crowd)
