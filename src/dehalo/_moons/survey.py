"""One pass over a field: its flux map, the error of that map, and what each peak is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._moons.accuracy import position_covariance
from dehalo._moons.chance import Chance, trials_at
from dehalo._moons.field import Field, remove_speckles, stray_variance
from dehalo._moons.kinship import BRIGHT_SNR, from_kin, round_sources
from dehalo._moons.matched import LIMB_GUARD, MatchedFilter, matched_filter
from dehalo._moons.outliers import measure_spill
from dehalo._moons.probes import measure_gain
from dehalo._moons.scatter import measure_scatter, rough_patches, skewness
from dehalo._moons.shapes import Kind, Shape, fit_shape, limb_rivals, rivals_of
from dehalo._numerics.arrays import Array, Box, centroid
from dehalo._numerics.peaks import local_peaks, peak_position
from dehalo._numerics.points import Source

EXPONENTIAL_SKEW = 2.0  # of static speckles at their fullest
DOMINANT = 0.5  # of the body's flux
NULL_SIGMA = 2.0  # the least that detect.threshold may be
NEAREST = 0.9  # FWHM from the limb: nearer in, the object is free to take a moon's light, or to leave its own
MOST_PEAKS = 60
BLUR_ERROR = 0.08, 0.3  # of the PSF's variance: under a large body, and under a point
SKIRT_SIGMA = 1.5


@dataclass(frozen=True)
class Peak:
    """A peak of the map at (row, column). `snr` is the map's height there."""

    row: int
    column: int
    snr: float
    false_alarm: float
    gaussian: float  # the Gaussian sigma that is as rare
    shape: Shape


@dataclass(frozen=True)
class Survey:
    """`flux` is that of a moon at each pixel and `error` its rms, both NaN where nothing was searched.

    `own_error` leaves out what other peaks add. `speckles` is the fit to start the next pass from, and `outliers`
    includes the defects that this one found.
    """

    flux: Array
    error: Array
    own_error: Array
    skew: float
    chance: Chance
    matched: MatchedFilter
    sources: tuple[Source, ...]
    peaks: tuple[Peak, ...]
    residual: Array
    speckles: Array
    outliers: Array
    gain: Array | None


def _with_sources(flux: Array, matched: MatchedFilter, sources: tuple[Source, ...]) -> Array:
    """Put the sources that were subtracted back into the map."""
    flux, whole = flux.copy(), Box.of(flux.shape)
    for source in sources:
        row, column = whole.nearest(source.x, source.y)
        image = matched.response(source.moved(-column, -row), float(matched.strength[row, column]))
        box = Box.centred(image.shape).moved(row, column)
        flux[(box & whole).slices] += image[(box & whole).within(box)]
    return flux


def _defect_pixels(whitened: Array, peaks: list[Peak], width: float) -> Array:
    """The bright pixels that join up round each peak that is a defect."""
    found, whole = np.zeros(whitened.shape, bool), Box.of(whitened.shape)
    for peak in peaks:
        if peak.shape.kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY):
            box = Box.around(peak.column, peak.row, int(2.5 * width) + 2) & whole
            high = whitened[box.slices] > SKIRT_SIGMA
            seeds = high & (box.radius(peak.column, peak.row) < 2)
            found[box.slices] |= ndimage.binary_propagation(seeds, np.ones((3, 3)), high)
    return found


def _is_new(source: Source, before: Survey | None, width: float) -> bool:
    return before is None or all(source.distance(old) > width / 2 for old in before.sources)


def is_settled(field: Field, found: Survey, sources: tuple[Source, ...]) -> bool:
    """Whether another pass with these `sources` would add nothing: each is subtracted already, and no defect is new."""
    same = len(sources) == len(found.sources) and all(
        any(new.distance(old) < field.width / 10 and abs(new.flux / old.flux - 1) < 0.1 for old in found.sources)
        for new in sources
    )
    return same and not any(
        peak.shape.kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY) and peak.snr > BRIGHT_SNR / 2 for peak in found.peaks
    )


def survey(
    field: Field, sources: tuple[Source, ...], threshold: float, before: Survey | None = None, *, probe: bool = False
) -> Survey:
    """Search a field, with `sources` subtracted so that they spoil neither the speckles' fit nor the map's spread.

    With `probe`, the filter's throughput is measured, and not only predicted. That takes one more solution.
    """
    width, whole, outliers = field.width, field.grid.window, before.outliers if before else field.outliers
    cleaned = remove_speckles(field, outliers, sources, before.speckles if before else None)
    residual, sources, weight = cleaned.residual, cleaned.sources, cleaned.weight * (field.limb > LIMB_GUARD * width)
    matched = matched_filter(field, weight, residual)
    gain = before.gain if before else None
    if probe and (
        gain is None
        or any(
            _is_new(source, before, width)
            for source in sources
            if source.flux * np.sqrt(matched.information[whole.nearest(source.x, source.y)]) > BRIGHT_SNR
        )
    ):
        gain = measure_gain(field, matched, cleaned, weight)
    matched = matched if gain is None else matched.corrected(gain)
    flux, error = matched.flux(weight * residual), matched.dilution / np.sqrt(matched.information)
    whitened = residual * np.sqrt(cleaned.weight + field.weight * outliers)
    error *= rough_patches(whitened, weight > 0, outliers, width)
    scatter = measure_scatter(flux / error, field.limb, width, matched.searched)
    flux, error = flux - scatter.level * error, error * scatter.spread
    speckle_skew = skewness(flux / error, matched.speckled, width, field.diameter)
    # Where speckles are faint against the noise, it is their few brightest that show.
    skew = np.float32(speckle_skew) * np.sqrt(matched.speckled)
    bare, flux = flux, _with_sources(flux, matched, sources)
    stray = round_sources(field, flux, error)
    wider = np.sqrt(np.square(error) + stray)
    total = np.sqrt(np.square(wider) + from_kin(field, flux, wider))
    length = float(np.linalg.det(position_covariance(matched.typical_response())) ** 0.25)
    trials = trials_at(whole.radius(*centroid(field.body, field.box)), matched.searched, length)
    # The speckles of sources are those of a point.
    strays = cleaned.weight * stray_variance(field.grid, field.smooth_psf, width, sources, 0.0)
    skew += EXPONENTIAL_SKEW * np.minimum(2 * strays + np.nan_to_num(stray / np.square(wider)), 1)
    sigma = flux / total
    dips = local_peaks(-(bare / total), NULL_SIGMA, 1.2 * width)[:MOST_PEAKS]
    plain = Chance(skew, scatter.freedom, trials, matched.searched.sum() / length**2)
    chance = plain.checked_against([(*dip, float(-bare[dip] / total[dip])) for dip in dips])
    tops = local_peaks(sigma, NULL_SIGMA, 1.2 * width)[:MOST_PEAKS]
    crowd = [
        (*top, float(flux[top] / wider[top])) for top in local_peaks(flux / wider, NULL_SIGMA, 1.2 * width)[:MOST_PEAKS]
    ]
    chance = chance.with_crowd(crowd, np.sqrt(matched.speckled))

    rivals = rivals_of(matched.spectra, width, measure_spill(outliers, whitened))
    blur_error = float(np.interp(width / field.diameter, (0.2, 1), BLUR_ERROR))
    peaks = []
    for row, column in (top for top in tops if sigma[top] > threshold):
        start, snr = Source(*peak_position(sigma, row, column), float(flux[row, column])), float(sigma[row, column])
        shape = fit_shape(
            matched,
            weight * residual,
            start,
            subtracted=min(
                (known for known in sources if known.distance(start) < width), key=start.distance, default=None
            ),
            scale=float(scatter.spread[row, column] * total[row, column] / error[row, column]),
            rivals=rivals + limb_rivals(matched.spectra, width, field.limb, row, column),
            blur_error=blur_error,
        )
        local = chance.at(row, column)
        peaks.append(Peak(row, column, snr, local.false_alarm(snr), float(plain.at(row, column).gaussian(snr)), shape))
    outliers = outliers | _defect_pixels(whitened, peaks, width)
    return Survey(
        flux,
        total,
        error,
        speckle_skew,
        chance,
        matched,
        sources,
        tuple(peaks),
        residual,
        cleaned.speckles,
        outliers,
        gain,
    )


def worth_modelling(field: Field, found: Survey, least: float, most: int, *, on_trial: bool) -> tuple[Source, ...]:
    """The point sources among the peaks that are as rare as `least` Gaussian sigma, the strongest first.

    Until a bright moon is subtracted, the fit bends round it and gives it a broad foot. So while a later pass can
    still drop them, peaks that look too broad are taken `on_trial`.
    """
    kinds = (Kind.MOON, Kind.AMBIGUOUS, *((Kind.EXTENDED, Kind.LIMB, Kind.SPECKLE) if on_trial else ()))
    # A source as bright as the body sets the noise round itself, and the map cannot judge it.
    kept = [source for source in found.sources if source.flux > DOMINANT * field.body.sum()]
    for peak in found.peaks:
        shape, pixel = peak.shape, (peak.row, peak.column)
        if (
            shape.kind in kinds
            and peak.gaussian > least
            and np.isfinite(shape.odds)
            and field.limb[pixel] > NEAREST * field.width
        ):
            source = shape.source if shape.kind == Kind.MOON else shape.plain
            # No moon has more light than its pixels hold.
            length = np.hypot(source.trail_x, source.trail_y) / field.width
            most_flux = (
                float(field.data[(Box.around(source.x, source.y, 1) & field.grid.window).slices].max(initial=0))
                / float(field.psf.max())
                * np.hypot(1.5, length)
            )
            if most_flux > 0 and all(source.distance(other) > field.width for other in kept):
                kept.append(source.scaled(min(most_flux / source.flux, 1)))
    return tuple(kept[:most])
