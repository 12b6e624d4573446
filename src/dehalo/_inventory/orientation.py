"""The pixel scale and the direction of north, from a WCS or from an instrument's facts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dehalo._errors import DataError
from dehalo._formats.fits_cards import Cards
from dehalo._formats.fits_wcs import COARSEST_MAS, celestial_wcs, local_matrix, lone_scale

Matrix = list[list[float]]  # (east, north) in mas = matrix @ (dx, dy)
GEOMETRY = {"scale_mas", "up_pa_deg", "mirrored", "north_offset_deg"}
TURNED = 0.035  # two degrees: an archive's own WCS is nearer than this to the instrument's formula


def sky_matrix(scale_mas: float, up_pa_deg: float, *, mirrored: bool = False, y_stretch: float = 1.0) -> Matrix:
    cos, sin, hand = math.cos(math.radians(up_pa_deg)), math.sin(math.radians(up_pa_deg)), -1 if mirrored else 1
    return [
        [-hand * scale_mas * cos, scale_mas * y_stretch * sin],
        [hand * scale_mas * sin, scale_mas * y_stretch * cos],
    ]


def _from_wcs(cards: Cards, notes: list[str]) -> tuple[Matrix | None, list[float] | None]:
    """The matrix at the middle of the frame, and where that points."""
    try:
        wcs = celestial_wcs(cards)
        if wcs is None or not 0 < abs(np.linalg.det(wcs.pixel_scale_matrix)) < (COARSEST_MAS / 3.6e6) ** 2:
            return None, None
        matrix, place = local_matrix(wcs, np.array([float(cards.get(f"NAXIS{axis}", 1)) - 1 for axis in (1, 2)]) / 2)
    except DataError as error:
        notes.append(f"{error}, so it is ignored. Mend the header")
        return None, None
    if wcs.wcs.has_pc() and wcs.wcs.has_cd() and not np.allclose(wcs.pixel_scale_matrix, wcs.wcs.cd, 1e-3, 1e-10):
        notes.append("its PC and CD matrices disagree. PC was used, as astropy does; delete the stale one")
    return matrix.tolist(), place


def orient(
    cards: Cards, facts: dict[str, Any], given: dict[str, Any], notes: list[str], drift: float
) -> dict[str, Any]:
    """`scale_mas` (along x), `up_pa_deg`, `matrix` and the `place` pointed at, each None if unknown.

    What the user has `given` wins over the WCS, and that over the instrument's formulae. With `by_wcs`, the matrix is
    worked out again at the body. `drift` is how far the field turned from the exposure's start, in degrees.
    """
    scale, up, mirrored = facts["scale_mas"], facts["up_pa_deg"], bool(facts["mirrored"])
    stretch, offset = facts["y_stretch"] or 1.0, given.get("north_offset_deg", facts["north_offset_deg"] or 0)
    matrix, place = _from_wcs(cards, notes) if facts["use_wcs"] or facts["wcs_if_turned"] else (None, None)
    if matrix and not facts["use_wcs"] and scale and up is not None:
        formula = np.array(sky_matrix(scale, up + offset, mirrored=mirrored, y_stretch=stretch))
        if np.abs(formula - matrix).max() < (TURNED + math.radians(abs(drift))) * scale:
            matrix = None
        else:
            notes.append("its WCS disagrees with the rotator's cards, so another pipeline turned it. The WCS was used")
    if matrix:
        (a, b), (c, d) = matrix
        scale, mirrored = math.hypot(a, c), a * d - b * c > 0
        up, stretch = math.degrees(math.atan2(b, d)) + given.get("north_offset_deg", 0), math.hypot(b, d) / scale
    else:
        scale = (lone_scale(cards) if facts["use_wcs"] else None) or scale
        up = None if up is None else up + offset
    scale, up = given.get("scale_mas", scale), given.get("up_pa_deg", up)
    if not (by_wcs := bool(matrix) and not given.keys() & GEOMETRY):
        known = scale is not None and up is not None
        matrix = sky_matrix(scale, up, mirrored=given.get("mirrored", mirrored), y_stretch=stretch) if known else None
    # Rounded clear of the arithmetic's own noise, which would show in the tables.
    scale, up = (None if value is None else round(value, 7) for value in (scale, up))
    up = None if up is None else round(180 - (180 - up) % 360, 7)
    return {"scale_mas": scale, "up_pa_deg": up, "matrix": matrix, "by_wcs": by_wcs, "place": place}
