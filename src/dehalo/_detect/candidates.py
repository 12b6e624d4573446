"""The calibrated significance map of one frame, and its peaks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, Quality
from dehalo._deconvolve.blind import Deconvolved
from dehalo._detect import classic
from dehalo._detect.limits import Limits, detection_limits
from dehalo._detect.primary import BARELY_RESOLVED, Primary, measure_primary
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import limb_distance
from dehalo._numerics.convolve import correlate
from dehalo._numerics.points import Source, Stamp, local_peaks, peak_position
from dehalo._sources.accuracy import dmag_error, photocentre_variance, position_covariance
from dehalo._sources.matched import FluxMap, MatchedFilter, centred_core, core_offset
from dehalo._sources.outliers import sharp_outliers
from dehalo._sources.shape import (
    BRIGHTEST_SPECKLE,
    EDGE_ZONE,
    LIMB_ZONE,
    Kind,
    classify,
    edge_distance,
    is_shoulder,
    speckle_ceiling,
)

TRACK_PIXELS = 3  # an outlier at least this long is a cosmic ray


@dataclass(frozen=True)
class Candidate:
    """A peak. `covariance` is that of its offset from the photocentre, in px^2; `limb` its distance from the body."""

    x: float
    y: float
    covariance: Array
    dmag: float
    dmag_err: float
    snr: float
    kind: Kind
    limb: float
    masked: bool = False  # an outlier that was left out of the maps


@dataclass(frozen=True)
class Detection:
    """`contrast` holds fluxes relative to the primary's, so that frames of any transparency add."""

    contrast: FluxMap
    sigma: Array
    ceiling: Array
    sigma_paper: Array
    median_subtracted: Array
    primary: Primary
    body: Array  # the object in a square centred on its photocentre
    candidates: tuple[Candidate, ...]
    trusted: Array  # where a peak can be confirmed: clear of the limb and the edge
    limits: Limits


def _defects(outliers: Array, whitened: Array, sigma: Array, threshold: float) -> list[tuple[int, int, Kind]]:
    """The masked outliers that would have been peaks, so that nothing is dropped without a word."""
    labels, _ = ndimage.label(outliers & (whitened > 0), np.ones((3, 3)))
    defects = []
    for label, part in enumerate(ndimage.find_objects(labels), 1):
        values = whitened[part] * (labels[part] == label)
        row, column = divmod(int(values.argmax()), values.shape[1])
        row, column = row + part[0].start, column + part[1].start
        if sigma[row, column] >= threshold:
            long = max(Box.holding(values > 0.3 * values.max()).shape) >= TRACK_PIXELS
            defects.append((row, column, Kind.COSMIC_RAY if long else Kind.HOT_PIXEL))
    return defects


def detect(frame: Frame, fit: Deconvolved, *, threshold: float, y_stretch: float = 1.0) -> Detection:
    """Search the residuals of `fit` for point sources above `threshold` sigma.

    `y_stretch` is a pixel's height over its width. The limits' separations are in pixel widths.
    """
    limb, edge = limb_distance(fit.body), edge_distance(frame.quality & ~np.uint8(Quality.SATURATED) == 0)
    primary = measure_primary(frame, fit, limb, edge)
    width, whole = primary.psf_fwhm, Box.of(limb.shape)
    core = centred_core(fit.psf, fit.offsets, width)
    unit = primary.flux * float(core.max())  # the peak of a source as bright as the primary
    core /= core.max()
    moons = fit.moons / np.float32(unit)
    residual = np.where(frame.good, fit.residual / np.float32(unit) - moons, 0)
    weight = (fit.weight / (1 + fit.weight * fit.noise.eta * np.maximum(fit.moons, 0)) * unit**2).astype(np.float32)
    whitened = residual * np.sqrt(weight)
    outliers = sharp_outliers(whitened, core, bright=moons * np.sqrt(weight))
    clean = weight * ~outliers
    matched = MatchedFilter(residual, clean, core, width, limb)
    dx, dy = core_offset(fit.psf, fit.offsets)
    modelled = [Source(source.x + dx, source.y + dy, source.flux / primary.flux) for source in fit.sources]
    contrast = matched.measure(residual, fit.throughput).with_sources(modelled)
    sigma = contrast.sigma
    share = fit.throughput.at(limb)
    # A source enters the model, and so is measured whole, only once what the fit leaves of it clears the ceiling.
    ceiling = speckle_ceiling(fit.model - fit.background, primary.diameter, width) / np.float32(unit)
    small = primary.diameter < BARELY_RESOLVED * width
    unit_covariance = position_covariance(contrast.response)

    def candidate(source: Source, snr: float, kind: Kind) -> Candidate:
        covariance = unit_covariance / snr**2 + np.eye(2) * photocentre_variance(width, barely_resolved=small)
        dmag, error = -2.5 * np.log10(source.flux), dmag_error(snr, barely_resolved=small)
        return Candidate(
            source.x,
            source.y,
            covariance,
            float(dmag),
            float(error),
            snr,
            kind,
            float(limb[round(source.y), round(source.x)]),
        )

    peaks, filled = [], np.nan_to_num(sigma)
    for row, column in local_peaks(sigma, threshold, 1.2 * width):
        source, image = Source(*peak_position(filled, row, column), float(contrast.flux[row, column])), residual
        others = float(moons[row, column])
        for known in modelled:
            if (
                np.hypot(known.x - source.x, known.y - source.y) < 0.6 * width
                and not (Box.around(known.x, known.y, 0) & whole).empty
            ):
                source, image, box = known, residual.copy(), Box.around(known.x, known.y, core.shape[0] // 2) & whole
                own = known.flux * Stamp(known.x, known.y, box, Box.centred(core.shape)).image(core)
                image[box.slices] += own
                others -= float(own[row - box.y0, column - box.x0])
                break
        kind = classify(image, clean, core, width, source.x, source.y, limb=limb[row, column], edge=edge[row, column])
        if kind == Kind.MOON and any(is_shoulder(source, known, width) for known in modelled):
            kind = Kind.SPECKLE
        if kind == Kind.MOON and source.flux < max(
            BRIGHTEST_SPECKLE * others, ceiling[row, column] / (1 if source in modelled else share[row, column])
        ):
            kind = Kind.SPECKLE
        peaks.append(candidate(source, float(sigma[row, column]), kind))
    hole = np.isnan(contrast.error) & (limb > width)  # a large defect leaves the maps no value at its middle
    spurious = np.where(hole, residual, matched.flux_of(weight * outliers * residual))
    spurious_sigma = np.where(hole, whitened, spurious / contrast.error)
    for row, column, kind in _defects(outliers, whitened, spurious_sigma, threshold):
        source = Source(column, row, float(spurious[row, column]))
        peaks.append(replace(candidate(source, float(spurious_sigma[row, column]), kind), masked=True))
    # The halo was fitted beside each confirmed moon and took none of it, so it stands in RESID at its full height.
    # Against the null spread alone that height could exceed what photon noise allows, so it is capped there.
    height = np.clip(contrast.error * np.sqrt(np.maximum(correlate(clean, np.square(core)), 0)), 1, 1 / share)
    protected = [
        Source(
            source.x,
            source.y,
            source.flux * (float(np.nan_to_num(height[round(source.y), round(source.x)], nan=1)) - 1),
        )
        for source in modelled
        if any(peak.kind == Kind.MOON and (peak.x, peak.y) == (source.x, source.y) for peak in peaks)
    ]
    separation = whole.radius(primary.x, primary.y)
    limb_reach = separation[primary.outline].max()
    if y_stretch != 1:
        rows, columns = whole.coordinates()
        separation = np.hypot((rows - primary.y) * y_stretch, columns - primary.x)
    trusted = matched.searched & (limb >= LIMB_ZONE * width) & (edge >= EDGE_ZONE * width)
    paper_weight = classic.paper_weight(fit.weight, fit.robust, limb <= width)
    return Detection(
        contrast=contrast,
        sigma=contrast.with_sources(protected).flux / contrast.error,
        ceiling=ceiling / share,
        sigma_paper=classic.paper_significance(fit.residual, paper_weight, fit.psf_on_frame),
        median_subtracted=classic.median_subtracted(frame.image, frame.good, width),
        primary=primary,
        body=reframe(fit.body, whole, Box.around(primary.x, primary.y, int(limb_reach) + 4)),
        candidates=tuple(sorted(peaks, key=lambda peak: (peak.kind != Kind.MOON, -peak.snr))),
        trusted=trusted,
        limits=detection_limits(
            np.where(trusted, contrast.error, np.nan), separation, width, threshold, ceiling / share
        ),
    )
