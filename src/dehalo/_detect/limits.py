"""Detection limits from a map of flux errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dehalo._numerics.arrays import Array

DMAGS = np.arange(0, 16.01, 0.1)
SCALE_ERROR = 0.1  # relative: the error map is measured, and the PSF's peak is fitted
MISSED_SHARE = 0.01  # moons lost at any brightness, under a cosmic ray or to the shape test


@dataclass(frozen=True)
class Limits:
    """The dmag found half and 95% of the time in rings of `separation`, and each ring's searched share.

    `completeness[ring, i]` is the share found of the moons at `DMAGS[i]`.
    """

    separation: Array
    dmag_50: Array
    dmag_95: Array
    coverage: Array
    completeness: Array


def completeness(contrast: Array, errors: Array, thresholds: Array, doubts: Array | float = 0.0) -> Array:
    """For each contrast, the share of moons found among positions that have these `errors` and `thresholds`.

    The search raises a faint moon by a few percent, as it picks the highest place. A frame's own fit takes as much.
    """
    snr = contrast[:, None] / errors
    variance = 1 + (SCALE_ERROR**2 + np.square(doubts)) * np.square(np.minimum(snr, 1.5 * thresholds))
    found = special.ndtr((snr - thresholds) / np.sqrt(variance))
    return (1 - MISSED_SHARE) * found.mean(1)


def detection_limits(
    error: Array, separation: Array, step: float, threshold: Array | float, doubt: Array | float = 0.0
) -> Limits:
    """`error` is the 1 sigma contrast at each pixel, NaN where not searched. Rings start `step` wide.

    `doubt` is the relative error of a moon's height that follows from the error of the PSF's width.
    """
    searched = np.isfinite(error)
    edges = [0.0]
    while edges[-1] <= separation.max():
        edges.append(edges[-1] + max(step, 0.06 * edges[-1]))
    ring = np.searchsorted(edges, separation.ravel(), "right") - 1
    order = np.argsort(ring.astype(np.int16), kind="stable")
    rows, shares = [], []
    for index, pixels in enumerate(np.split(order, np.cumsum(np.bincount(ring))[:-1])):
        inside = pixels[searched.ravel()[pixels]]
        if inside.size >= 8:
            sample = inside[np.linspace(0, inside.size - 1, min(inside.size, 200)).astype(int)]
            errors = error.ravel()[sample].astype(float)
            thresholds, doubts = (np.broadcast_to(image, error.shape).flat[sample] for image in (threshold, doubt))
            contrast = np.geomspace(errors.min(), 3 * (thresholds * errors).max(), 48)
            dmag, found = -2.5 * np.log10(contrast), completeness(contrast, errors, thresholds, doubts)
            limits = np.interp([0.5, 0.95], found, dmag)
            shares.append(np.interp(DMAGS, dmag[::-1], found[::-1], right=0))
            rows.append(((edges[index] + edges[index + 1]) / 2, *limits, inside.size / pixels.size))
    middles, half, most, coverage = np.array(rows).reshape(-1, 4).T
    return Limits(middles, half, most, coverage, np.reshape(shares, (-1, DMAGS.size)))
