"""One frame through the numerical stages, at the default settings."""

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, prepare
from dehalo._calibrate.quality import despiked
from dehalo._config.settings import resolve
from dehalo._core_fit.start import fit_core
from dehalo._deconvolve.blind import deconvolve
from dehalo._deconvolve.model import Settings
from dehalo._deconvolve.result import Deconvolved
from dehalo._detect.candidates import Detection, detect
from dehalo._numerics.arrays import Array
from dehalo._numerics.robust import Zones, clipped_spread

CONFIG = resolve()
SETTINGS = Settings(**CONFIG["deconvolve"])


def reduce(image: Array) -> tuple[Frame, Deconvolved, Detection]:
    frame = prepare(image)
    fit = deconvolve(frame, fit_core(frame), SETTINGS)
    return frame, fit, detect(frame, fit, **CONFIG["detect"])


def median_filter_map(frame: Frame, found: Detection) -> Array:
    """The classic image at its best: without spikes, smoothed to the core, and over its spread round each contour."""
    width, limb = found.primary.psf_fwhm, ndimage.distance_transform_edt(~found.primary.mask)
    image = ndimage.gaussian_filter(despiked(found.median_subtracted, frame.good), width / 3)
    zones = Zones.of(limb, found.trusted, least=int(25 * width**2), width=width)
    values = zones.samples(image)
    image -= zones.paint([np.median(part) for part in values])
    return np.where(
        found.trusted, image / zones.paint([clipped_spread(part - np.median(part)) for part in values]), np.nan
    )
