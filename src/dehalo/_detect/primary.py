"""Measures of the primary, and the flags that say how far to trust a frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._calibrate.frame import Frame, Quality
from dehalo._deconvolve.blind import Deconvolved
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.body import diameter, outline
from dehalo._numerics.points import fwhm
from dehalo._numerics.robust import spread
from dehalo._sources.matched import core_offset

UNRESOLVED, BARELY_RESOLVED = 1.2, 3.5  # diameters, in FWHM
POOR_FIT = 1.6  # the spread of whitened residuals on and near the body
INFLATED_NOISE = 25.0  # a fitted variance this far above that between neighbouring pixels is hiding misfit


@dataclass(frozen=True)
class Primary:
    """Positions and lengths in pixels. `outline` is a mask on the frame's grid, `flux` is in the frame's units."""

    x: float
    y: float
    flux: float
    diameter: float
    psf_fwhm: float
    outline: Array
    residual_spread: float
    flags: tuple[str, ...]


def measure_primary(frame: Frame, fit: Deconvolved, limb: Array, edge: Array) -> Primary:
    box = Box.holding(fit.body > 0)
    body = fit.body[box.slices]
    (x, y), (dx, dy) = centroid(body, box), core_offset(fit.psf, fit.offsets)
    mask, width = reframe(outline(body), box, Box.of(limb.shape)), max(fwhm(fit.psf, fit.offsets), 1.5)
    size = diameter(body)
    whitened = (fit.residual - fit.moons) * np.sqrt(fit.weight)
    away = spread(whitened[frame.good & (limb > 2 * width)])
    level = np.array(0.1 * frame.plateau)
    inflated = bool(fit.noise.variance(level) > INFLATED_NOISE * frame.noise.variance(level))
    flags = {
        "unresolved": size < UNRESOLVED * width,
        "barely_resolved": UNRESOLVED * width <= size < BARELY_RESOLVED * width,
        "saturated": bool((frame.quality[limb < 2] & np.uint8(Quality.SATURATED)).any()),
        "cut_by_edge": bool(np.any(edge[mask & (frame.quality != Quality.SATURATED)] <= 2)),
        "not_converged": not fit.converged,
        "poor_fit": spread(whitened[frame.good & (limb <= 2 * width)]) > POOR_FIT or away > POOR_FIT or inflated,
    }
    raised = tuple(name for name, on in flags.items() if on)
    return Primary(x + dx, y + dy, float(body.sum(dtype=float)), size, width, mask, away, raised)
