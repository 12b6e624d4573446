"""The calibrated significance map of one frame, and its peaks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame
from dehalo._calibrate.quality import Quality, edge_distance, has
from dehalo._core_fit.result import Nature
from dehalo._deconvolve.result import Deconvolved
from dehalo._detect import classic
from dehalo._detect.limits import Limits, detection_limits
from dehalo._detect.primary import Primary, measure_primary
from dehalo._errors import DataError
from dehalo._moons.accuracy import core_doubt, dmag_error, photocentre_variance
from dehalo._moons.errors import POINT_SKEW, spot_share
from dehalo._moons.field import MOST_PEAKS, NEAREST, Field
from dehalo._moons.matched import FILTER_RADIUS, RESPONSE_RADII
from dehalo._moons.outliers import point_light, sharp_outliers
from dehalo._moons.shapes import LEAST_FLUX, Kind
from dehalo._moons.survey import Peak, Survey, is_settled, survey, worth_modelling
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import core_of
from dehalo._psf.prior import Rings

TRACK_PIXELS = 3  # an outlier at least this long is a cosmic ray
EDGE_ZONE = 1.3  # FWHM from the end of the data, within which a shape cannot be tested
MODELLED = 4.5  # Gaussian sigma: rarer peaks are subtracted before the map's spread is measured
NO_MAP = (
    "the residuals could not be searched. Look at the frame's picture in the report, and exclude it if it is spoilt"
)


@dataclass(frozen=True)
class Candidate:
    """A peak. `covariance` is that of its offset from the photocentre, in px^2; `limb` its distance from the body.

    `odds` is the chi-squared by which a moon beats the best `rival`. `trail` is how far it is drawn out, and
    `size` is its diameter if it is resolved, both in px.
    """

    x: float
    y: float
    covariance: Array
    dmag: float
    dmag_err: float
    snr: float
    kind: Kind
    limb: float
    false_alarm: float = np.nan
    rival: str = ""
    odds: float = np.nan
    trail: float = np.nan
    size: float = np.nan
    gain: float = np.nan  # its flux over the height of the map, which its trail and its width lower
    over_speckle: float = 0.0  # chi-squared by which a moon beats an image of the body, with no prior
    masked: bool = False  # an outlier that was left out of the maps


@dataclass(frozen=True)
class Detection:
    """`contrast` and its `error` are fluxes relative to the primary's, so that frames of any transparency add.

    `own_error` leaves out what other peaks add. `speckled` is the speckles' share of the whole variance, `skew` their
    skewness, and `threshold` the S/N that a moon needs. `response` is the map of a unit source, and `responses` that
    at each of `RESPONSE_RADII` from the limb. `plain` is the frame less its smooth `halo` and its defects, in the same
    unit, and `core` is what a unit source adds to it.
    """

    contrast: Array
    error: Array
    own_error: Array
    speckled: Array
    skew: float
    threshold: Array
    response: Array
    responses: Array
    plain: Array
    halo: Array
    core: Array
    sigma_paper: Array
    median_subtracted: Array
    primary: Primary
    body: Array  # the object in a square centred on its photocentre
    candidates: tuple[Candidate, ...]
    trusted: Array  # where a peak can be confirmed: clear of the limb and the edge
    limits: Limits

    @property
    def sigma(self) -> Array:
        return self.contrast / self.error


def _field(frame: Frame, fit: Deconvolved) -> Field:
    """In units of the frame's plateau."""
    unit, box = np.float32(frame.plateau), Box.holding(fit.body > 0)
    moons, core = np.maximum(fit.moons, 0), core_of(fit.psf, fit.grid.offsets, 3)
    root = np.sqrt(fit.weight / (1 + fit.weight * fit.noise.eta * moons)).astype(np.float32)
    data = np.where(frame.good, frame.image - fit.background, 0) / unit
    stiffness = Rings.of(fit.grid.offsets).paint(2 * fit.mu)
    field = Field(
        data,
        (fit.weight * (float(unit) ** 2 / fit.correlation)).astype(np.float32),
        ~frame.good,
        fit.body[box.slices] / unit,
        box,
        fit.grid,
        fit.psf,
        stiffness,
        float(fit.noise.eta * fit.correlation / unit),
        fit.offset,
    )
    points = point_light(data - field.halo if fit.nature == Nature.AIRLESS else data, fit.diffraction) * unit
    left = np.where(frame.good, fit.residual - fit.moons, 0)
    return replace(field, outliers=sharp_outliers(left * root, core, moons=np.maximum(moons, points) * root))


def _kind(peak: Peak, field: Field, found: Survey, night: Array, edge: Array, false_alarm: float) -> Kind:
    """The hypothesis that wins, unless the peak's place or its rarity leaves it in doubt."""
    kind, pixel, width = peak.shape.kind, (peak.row, peak.column), field.width
    if kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY):
        return kind
    trail = np.hypot(peak.shape.source.trail_x, peak.shape.source.trail_y)
    if edge[pixel] - trail / 2 < EDGE_ZONE * width:
        return Kind.EDGE
    if field.limb[pixel] < NEAREST * width:
        return Kind.LIMB
    if kind in (Kind.MOON, Kind.AMBIGUOUS) and peak.false_alarm > false_alarm:
        noise = (1 - found.matched.speckled[pixel]) * (found.own_error[pixel] / found.error[pixel]) ** 2
        return Kind.MARGINAL if noise > 0.5 else Kind.SPECKLE
    if night[pixel]:
        return Kind.AMBIGUOUS if kind == Kind.MOON else Kind.LIMB
    outshines = peak.shape.source.flux > field.body.sum() and not peak.shape.source.is_resolved(width)
    return Kind.STAR if kind == Kind.MOON and outshines else kind


def _measured(peak: Peak, kind: Kind, field: Field, primary: Primary, found: Survey) -> Candidate:
    source, covariance = peak.shape.source, peak.shape.covariance
    limb = float(field.limb[peak.row, peak.column])
    near = Box.around(source.x, source.y, 4)
    flux = np.nan_to_num(reframe(found.flux, field.grid.window, near))
    height = max(
        ndimage.map_coordinates(flux, [[source.y - near.y0], [source.x - near.x0]])[0], LEAST_FLUX * source.flux
    )
    resolved = source.is_resolved(field.width)
    hill = kind == Kind.AMBIGUOUS and primary.night[peak.row, peak.column]
    return Candidate(
        source.x,
        source.y,
        covariance[:2, :2] + np.eye(2) * photocentre_variance(field.width, primary.flags, core_doubt(primary.doubt)),
        float(-2.5 * np.log10(source.flux / field.body.sum())),
        dmag_error(source.flux / np.sqrt(covariance[2, 2] + 1e-30), core_doubt(primary.doubt), limb / field.width),
        peak.snr,
        kind,
        limb,
        peak.false_alarm,
        str(Kind.LIMB if hill else peak.shape.rival),
        0.0 if hill else peak.shape.odds,
        np.nan if resolved else float(np.hypot(source.trail_x, source.trail_y)),
        source.diameter if resolved else np.nan,
        source.flux / height,
        0.0 if primary.nature == Nature.POINT else peak.shape.over_speckle,
    )


def _defects(frame: Frame, fit: Deconvolved, field: Field, found: Survey, threshold: float) -> list[Candidate]:
    """The masked outliers that would have been peaks, so that nothing is dropped without a word."""
    masked = (found.outliers | has(frame.quality, Quality.HIT)) & (field.limb > field.width)
    light = np.where(masked, (fit.residual - fit.moons).astype(float) / frame.plateau, 0)
    variance = fit.noise.scaled(1 / frame.plateau).variance((fit.model - fit.background) / np.float32(frame.plateau))
    labels, peak, defects = segments(light > 0), float(field.psf.max()), []
    area = found.matched.spectra.energy() / peak**2
    for label, part in enumerate(ndimage.find_objects(labels), 1):
        values = light[part] * (labels[part] == label)
        row, column = np.add(np.unravel_index(values.argmax(), values.shape), (part[0].start, part[1].start)).tolist()
        flux = min(values.sum(), values.max() * area) / area / peak
        if (snr := float(flux * peak * np.sqrt(area / variance[row, column]))) >= threshold:
            long = max(Box.holding(values > 0.3 * values.max()).shape) >= TRACK_PIXELS
            kind, dmag = Kind.COSMIC_RAY if long else Kind.HOT_PIXEL, -2.5 * np.log10(flux / field.body.sum())
            limb = float(field.limb[row, column])
            defects.append(
                Candidate(column, row, np.eye(2) / 12, dmag, dmag_error(snr, 0), snr, kind, limb, masked=True)
            )
    return defects


def detect(
    frame: Frame, fit: Deconvolved, *, threshold: float, false_alarm: float, y_stretch: float = 1.0
) -> Detection:
    """List the peaks above `threshold` sigma. A moon must also be rarer than `false_alarm` in a frame with none.

    `y_stretch` is a pixel's height over its width. The limits' separations are in pixel widths.
    """
    if fit.soundness.failure:
        raise DataError(fit.soundness.failure)
    with breaking_down(NO_MAP):
        return _detect(frame, fit, threshold, false_alarm, y_stretch)


def _detect(frame: Frame, fit: Deconvolved, threshold: float, false_alarm: float, y_stretch: float) -> Detection:
    field, edge = _field(frame, fit), edge_distance(frame.quality)
    width, whole, flux = field.width, field.grid.window, np.float32(field.body.sum())
    primary, least = measure_primary(frame, fit, width, field.limb, edge), min(threshold, MODELLED)
    # First, while little else is in memory: it needs double precision and the whole PSF.
    sigma_paper = classic.paper_significance(
        fit.residual, classic.paper_weight(fit.weight, fit.robust, field.limb <= width), fit.psf_on_frame
    )
    found = survey(field, tuple(source.scaled(1 / frame.plateau) for source in fit.sources), least, final=True)
    if not is_settled(field, found, sources := worth_modelling(field, found, MODELLED, MOST_PEAKS, on_trial=True)):
        found = survey(field, sources, least, found, final=True)
    listed: list[Peak] = []
    for peak in sorted(found.peaks, key=lambda peak: -peak.snr):  # two peaks may be fitted as one source
        if peak.snr >= threshold and all(peak.shape.source.distance(one.shape.source) > width / 2 for one in listed):
            listed.append(peak)
    peaks = [
        _measured(peak, _kind(peak, field, found, primary.night, edge, false_alarm), field, primary, found)
        for peak in listed
    ]
    peaks += _defects(frame, fit, field, found, threshold)
    trusted = found.matched.searched & ~primary.night & (field.limb >= NEAREST * width) & (edge >= EDGE_ZONE * width)
    needed, (rows, columns) = np.maximum(found.chance.threshold(false_alarm), threshold), whole.coordinates()
    separation = np.hypot((rows - primary.y) * y_stretch, columns - primary.x)
    reach = int(whole.radius(primary.x, primary.y)[primary.mask].max()) + 4
    own = np.fmax(found.matched.speckled, np.square(spot_share(field, found.own_error)))
    return Detection(
        contrast=found.flux / flux,
        error=found.error / flux,
        own_error=found.own_error / flux,
        speckled=1 - (1 - own) * np.square(found.own_error / found.error),  # what kin and bright sources add lasts too
        skew=POINT_SKEW * field.pointedness,
        threshold=needed,
        response=found.matched.typical_response(),
        responses=np.array(
            [
                found.matched.typical_response(np.abs(separation - radius * width) < 1)
                for radius in RESPONSE_RADII + primary.diameter / 2 / width
            ]
        ),
        plain=(field.data - field.halo - found.residual * (found.outliers | ~frame.good)) / flux,
        halo=field.halo / flux,
        core=core_of(field.smooth_psf, field.grid.offsets, int(FILTER_RADIUS * width)),
        sigma_paper=sigma_paper,
        median_subtracted=classic.median_subtracted(frame.image, frame.good, width),
        primary=primary,
        body=reframe(fit.object, whole, Box.around(primary.x, primary.y, reach)),
        candidates=tuple(sorted(peaks, key=lambda peak: (peak.kind != Kind.MOON, -peak.snr))),
        trusted=trusted,
        limits=detection_limits(
            np.where(trusted, found.error / flux, np.nan),
            separation,
            width,
            needed,
            field.blur_error * found.matched.blur_loss,
        ),
    )
