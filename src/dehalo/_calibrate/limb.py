"""Find the blurred body in an image, also where it stands on a halo nearly as bright as itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array

PROMINENCE = 1.6  # of the limb's slope over the slope a little further out
LEAST_SLOPE = 0.25  # of the steepest: the halo's own edge, at the control radius, is a gentler step
LEAST_STEP = 0.25  # of the level
POINT_RADIUS = 6  # px: within it, the profile may be a bright moon's or a star's
TWIN_SHARE, TWIN_GAP = 0.2, 5.0  # of the body's flux, and of its radius
SOFT_EDGE = 8.0  # px: an isophote whose level takes longer than this to fall away may lie in a halo


@dataclass(frozen=True)
class Limb:
    """The isophote where the light falls fastest. `width` is that fall's FWHM in px, `step` the light lost over it."""

    level: float
    width: float
    step: float


def _profile(smooth: Array) -> tuple[Array, Array]:
    """The level and slope of the isophotes with the area of a disc of radius 0, 1, 2 ... px, whatever their shape."""
    radii = np.arange(int(np.sqrt(smooth.size / np.pi)))
    levels = np.sort(smooth, axis=None)[::-1][(np.pi * radii**2).astype(int)].astype(float)
    return levels, ndimage.uniform_filter1d(-np.gradient(levels), 3)


def find_limb(smooth: Array, within: float) -> Limb | None:
    """The outermost clear step within a radius of `within` px: steps further in are clouds or moons."""
    levels, slopes = _profile(smooth)
    least = LEAST_SLOPE * slopes[POINT_RADIUS:].max(initial=0)
    for radius in range(min(int(within), levels.size - 1), 0, -1):
        span = max(4, int(0.3 * radius))
        around, beyond = slopes[max(radius - span // 2, 0) : radius + span], slopes[radius + span - 1 :][:3]
        if not beyond.size or slopes[radius] < max(around.max(), PROMINENCE * beyond.mean(), least):
            continue
        runs, _ = ndimage.label(slopes >= slopes[radius] / 2)
        fall = slopes[runs == runs[radius]]
        if fall.sum() > LEAST_STEP * levels[radius]:
            return Limb(float(levels[radius]), float(fall.size), float(fall.sum()))
    return None


def _brightest(smooth: Array, threshold: float) -> tuple[Array, float]:
    """The brightest patch, with any resolved twin close by: left out, a twin would end up in the PSF."""
    labels, _ = ndimage.label(smooth > threshold)
    areas, fluxes = np.bincount(labels.ravel())[1:], np.bincount(labels.ravel(), smooth.ravel())[1:]
    body = labels == 1 + fluxes.argmax()
    twins = np.flatnonzero((fluxes > TWIN_SHARE * fluxes.max()) & (areas > np.pi * (POINT_RADIUS - 1) ** 2)) + 1
    if twins.size > 1:
        close = ndimage.distance_transform_edt(~body) < TWIN_GAP * np.sqrt(body.sum() / np.pi)
        body = body | np.isin(labels, np.intersect1d(twins, labels[close]))
    return body, float(np.percentile(smooth[body], 70))


def find_body(smooth: Array) -> tuple[Array, float]:
    """The mask of the brightest extended source, and its plateau. `smooth` has no background.

    The threshold starts low and settles at half the plateau, so that neither a bright cloud nor a moon with a higher
    peak sets it. At a low Strehl ratio it settles in the halo, and the limb is then sought further in.
    """
    threshold = 0.12 * float(smooth.max())
    for _ in range(12):
        body, plateau = _brightest(smooth, threshold)
        if abs(plateau / 2 - threshold) < 0.02 * threshold:
            break
        threshold = plateau / 2
    levels, slopes = _profile(smooth)
    radius = min(round(np.sqrt(np.count_nonzero(smooth > threshold) / np.pi)), levels.size - 1)
    if levels[radius] > min(0.2 * radius, SOFT_EDGE) * slopes[radius]:
        limb = find_limb(smooth, radius + 4)
        if limb and limb.level > 1.25 * threshold and radius > POINT_RADIUS:
            return _brightest(smooth, limb.level)
    return body, plateau
