"""One pass over a field: its flux map, the error of that map, and what each peak is."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._moons.chance import Chance
from dehalo._moons.errors import Errors, chances, measure_errors, own_photons
from dehalo._moons.field import FULL_STEPS, MOST_PEAKS, NEAREST, ROUGH_STEPS, SHARPEST, Field, remove_speckles
from dehalo._moons.kinship import SUSPECT_SNR
from dehalo._moons.matched import LIMB_GUARD, RESPONSE_RADIUS, MatchedFilter, matched_filter
from dehalo._moons.probes import measure_gain
from dehalo._moons.scatter import bright_speckles
from dehalo._moons.shapes import Kind, Shape, crest_of, fit_shape, is_ridge, rivals_of
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import local_peaks, peak_position
from dehalo._numerics.points import Source

SKIRT_SIGMA = 1.5
MOST_SUSPECTS = 8


@dataclass(frozen=True)
class Peak:
    """A peak of the map at (row, column). `snr` is the map's height there.

    A `suspect` would be high but for the noise round it, which a moon that is not subtracted makes itself.
    """

    row: int
    column: int
    snr: float
    false_alarm: float
    gaussian: float  # the Gaussian sigma that is as rare
    shape: Shape
    suspect: bool


@dataclass(frozen=True)
class Survey:
    """`flux` is that of a moon at each pixel and `error` its rms, both NaN where nothing was searched.

    `own_error` leaves out what other peaks add. `speckles` is the fit to start the next pass from, and `outliers`
    includes the defects that this one found. `crests` are the pixels of every peak, as `crest_of` finds them.
    """

    flux: Array
    error: Array
    own_error: Array
    chance: Chance
    matched: MatchedFilter
    sources: tuple[Source, ...]
    peaks: tuple[Peak, ...]
    residual: Array
    speckles: Array
    outliers: Array
    crests: Array
    gain: Array | None


def _defect_pixels(whitened: Array, peaks: list[Peak], width: float) -> Array:
    """The bright pixels that join up round each peak that is a defect."""
    found, whole = np.zeros(whitened.shape, bool), Box.of(whitened.shape)
    for peak in peaks:
        if peak.shape.kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY):
            box = Box.around(peak.column, peak.row, int(RESPONSE_RADIUS * width)) & whole
            high = whitened[box.slices] > SKIRT_SIGMA
            seeds = high & (box.radius(peak.column, peak.row) < 2)
            found[box.slices] |= ndimage.binary_propagation(seeds, np.ones((3, 3)), high)
    return found


def is_settled(field: Field, found: Survey, sources: tuple[Source, ...]) -> bool:
    """Whether another pass with these `sources` would add nothing: each is subtracted already, and no defect is new."""
    same = len(sources) == len(found.sources) and all(
        any(new.distance(old) < field.width / 10 and abs(new.flux / old.flux - 1) < 0.1 for old in found.sources)
        for new in sources
    )
    return same and not any(
        peak.shape.kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY) and peak.snr > SUSPECT_SNR for peak in found.peaks
    )


def _tops(field: Field, errors: Errors, threshold: float) -> list[tuple[tuple[int, int], Source, bool]]:
    """The peaks above the threshold, then the other suspects: each one's pixel, its source, and whether it is one."""
    sigma, calm, width = errors.flux / errors.total, errors.flux / errors.calm, field.width
    high = local_peaks(sigma, threshold, width)[:MOST_PEAKS]
    most = MOST_SUSPECTS if field.resolved else 0  # a point's waffle spot, once subtracted, would outgrow its twins
    suspects = local_peaks(calm, SUSPECT_SNR, RESPONSE_RADIUS * width)[:most]

    def among(top: tuple[int, int], others: list[tuple[int, int]]) -> bool:
        return any(math.dist(top, other) <= width for other in others)

    return [
        (top, Source(*peak_position(image, *top), float(errors.flux[top])), among(top, suspects))
        for image, tops in ((sigma, high), (calm, [top for top in suspects if not among(top, high)]))
        for top in tops
    ]


def survey(
    field: Field, sources: tuple[Source, ...], threshold: float, before: Survey | None = None, *, final: bool = False
) -> Survey:
    """Search a field, with `sources` subtracted so that they spoil neither the speckles' fit nor the map's spread.

    A `final` pass fits the speckles closely, and measures the filter's throughput, which is otherwise only predicted.
    """
    width, whole, outliers = field.width, field.grid.window, before.outliers if before else field.outliers
    steps = FULL_STEPS if final else ROUGH_STEPS
    cleaned = remove_speckles(field, outliers, sources, before.speckles if before else None, steps)
    residual, sources, weight = cleaned.residual, cleaned.sources, cleaned.weight * (field.limb > LIMB_GUARD * width)
    matched = matched_filter(field, weight, residual)
    gain = before.gain if before else None
    if final and gain is None:
        gain = measure_gain(field, matched, cleaned, weight)
    matched = matched if gain is None else matched.corrected(gain)
    everywhere = cleaned.weight + field.weight * outliers
    whitened = residual * np.sqrt(
        everywhere / (1 + everywhere * field.eta * np.maximum(cleaned.light, 0, dtype=np.float32))
    )
    rough: Array | float = 1.0
    if field.resolved:  # beside a point, a moon is a bright speckle itself
        contrast = (field.data - cleaned.light - residual) / np.maximum(field.halo, 1e-9) - 1
        excess = bright_speckles(contrast, field.limb, width, field.diameter, matched.searched & (field.fade > 0))
        rough = np.sqrt(1 + matched.speckled * (excess - 1))
    errors = measure_errors(field, cleaned, matched, matched.flux(weight * residual), rough)
    plain, chance = chances(field, matched, errors)
    rivals = rivals_of(matched.spectra, width, whitened * (weight > 0))
    photons, peaks = own_photons(field, matched, errors.flux), []
    sigma, crests = errors.flux / errors.calm, np.zeros(whole.shape, bool)

    def shape_of(pixel: tuple[int, int], start: Source, snr: float) -> Shape:
        known = min((one for one in sources if one.distance(start) < width), key=start.distance, default=None)
        if known and known.dominant:
            return Shape.of_dominant(known, width, snr)
        box, crest = crest_of(sigma, *pixel, width)
        crests[box.slices] |= crest
        if is_ridge(crest, width):
            return Shape.unfit(start, width, Kind.EXTENDED)
        return fit_shape(
            matched,
            weight * residual,
            start,
            subtracted=known,
            # Its place and its shape, unlike its significance, suffer from its own photons too.
            scale=float(np.sqrt(errors.scale[pixel] ** 2 + photons[pixel])),
            rivals=rivals,
            blur_error=field.blur_error,
        )

    for pixel, start, suspect in _tops(field, errors, threshold):
        snr = start.flux / float(errors.total[pixel])
        rarity = chance.at(*pixel).false_alarm(snr), float(plain.at(*pixel).gaussian(snr))
        shape = shape_of(pixel, start, snr)
        if shape.rival == Kind.SPECKLE and field.is_ghost(shape.source):
            shape = shape.beaten()
        peaks.append(Peak(*pixel, snr, *rarity, shape, suspect))
    return Survey(
        errors.flux,
        errors.total,
        errors.own,
        chance,
        matched,
        sources,
        tuple(peaks),
        residual,
        cleaned.speckles,
        outliers | _defect_pixels(whitened, peaks, width),
        crests,
        gain,
    )


def worth_modelling(field: Field, found: Survey, least: float, most: int, *, on_trial: bool) -> tuple[Source, ...]:
    """The point sources among the peaks that are as rare as `least` Gaussian sigma, the strongest first.

    Until a bright moon is subtracted, the fit bends round it and gives it a broad foot. So while a later pass can
    still drop them, suspects and peaks that look too broad are taken `on_trial`.
    """
    kinds = (Kind.MOON, Kind.AMBIGUOUS, *((Kind.EXTENDED, Kind.SPECKLE) if on_trial else ()))
    kept = [source for source in found.sources if source.dominant]
    for peak in found.peaks:
        shape, pixel = peak.shape, (peak.row, peak.column)
        if (
            shape.kind in kinds
            and (peak.gaussian > least or (on_trial and peak.suspect))
            and np.isfinite(shape.odds)
            and field.limb[pixel] > NEAREST * field.width
        ):
            source = shape.source if shape.kind == Kind.MOON else shape.plain
            # No moon has more light than its pixels hold.
            length = np.hypot(source.trail_x, source.trail_y) / field.width
            most_flux = float(
                field.most_flux[field.grid.window.nearest(source.x, source.y)] * np.hypot(SHARPEST, length)
            )
            if most_flux > 0 and all(source.distance(other) > field.width for other in kept):
                kept.append(source.scaled(min(most_flux / source.flux, 1)))
    return tuple(kept[:most])
