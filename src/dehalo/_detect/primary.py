"""Measures of the primary, and the flags that say how far to trust a frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator

from dehalo._calibrate.frame import Frame
from dehalo._calibrate.quality import with_bounds
from dehalo._core_fit.ground import BARELY_RESOLVED, night_side
from dehalo._core_fit.result import Limb, Nature
from dehalo._core_fit.telescope import NARROWEST_CORE
from dehalo._deconvolve.result import Deconvolved
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.body import cover, outline
from dehalo._numerics.points import FWHM_PER_SIGMA
from dehalo._numerics.robust import spread


@dataclass(frozen=True)
class Primary:
    """Positions and lengths in pixels; `flux` is in the frame's units. A point's `diameter` is an upper limit.

    `mask` is the body on the frame's grid. `outlines` are closed (x, y) curves round its lit parts, and `centre` is
    the centre of the area within them, which no shading moves. `night` is where lit hills may stand apart from it.
    """

    x: float
    y: float
    flux: float
    diameter: float
    psf_fwhm: float
    mask: Array
    outlines: tuple[Array, ...]
    centre: tuple[float, float]
    night: Array
    nature: Nature
    limb: Limb | None
    doubt: float
    residual_spread: float
    flags: tuple[str, ...]


def largest_point(width: float, diffraction: float) -> float:
    """An upper limit on an unresolved body's diameter `d`, which adds `d^2 / 16` to the variance of the PSF's core."""
    return float(4 / FWHM_PER_SIGMA * np.sqrt(max(width**2 - (NARROWEST_CORE * diffraction) ** 2, width**2 / 9)))


def _inferred_share(frame: Frame, fit: Deconvolved) -> float:
    """The share of the light that the model adds to saturated pixels. It was never measured, so it is in doubt."""
    if not frame.saturated.any():
        return 0.0
    added = np.maximum(fit.model - with_bounds(frame.image, frame.quality), 0)[frame.saturated]
    return float(added.sum(dtype=float) / fit.body.sum(dtype=float))


def measure_primary(frame: Frame, fit: Deconvolved, width: float, limb: Array, edge: Array) -> Primary:
    """`width` is the PSF's FWHM. `limb` and `edge` are each pixel's distances from the body and the end of the data."""
    whole = Box.of(limb.shape)
    box = Box.holding(fit.body > 0).grown(1)
    body = reframe(fit.body, whole, box)
    mask, lit, point = reframe(outline(body), box, whole), cover(body), fit.nature == Nature.POINT
    size = largest_point(width, fit.diffraction) if point else fit.diameter
    lines = list(map(np.asarray, contour_generator(z=lit, line_type="Separate").lines(0.5)))
    outlines = tuple(line + np.add([box.x0, box.y0], fit.offset) for line in sorted(lines, key=len, reverse=True))
    photocentre, centre = ((x + fit.offset[0], y + fit.offset[1]) for x, y in (centroid(body, box), centroid(lit, box)))
    night, lopsided = night_side(fit.body, width, shaded=not frame.saturated[mask].any())
    flags = {
        "unresolved": point,
        "barely_resolved": not point and size < BARELY_RESOLVED * width,
        "saturated": bool(frame.saturated[limb < 2].any()),
        "lopsided": lopsided,
        "core_hidden": fit.hidden,
        "cut_by_edge": bool(np.any(edge[mask] <= 2)),
        "not_converged": not fit.converged,
    }
    away = frame.good & (limb > 2 * width)
    return Primary(
        *photocentre,
        flux=float(body.sum(dtype=float)),
        diameter=size,
        psf_fwhm=width,
        mask=mask,
        outlines=outlines,
        centre=centre,
        night=night,
        nature=fit.nature,
        limb=fit.limb,
        doubt=float(np.hypot(fit.doubt, _inferred_share(frame, fit))),
        residual_spread=spread(((fit.residual - fit.moons) * np.sqrt(fit.weight))[away]),
        flags=(*(name for name, raised in flags.items() if raised), *fit.soundness.flags),
    )
