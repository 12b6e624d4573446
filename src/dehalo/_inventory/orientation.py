"""The pixel scale and the direction of north, from a WCS or from an instrument's facts."""

from __future__ import annotations

import math
from typing import Any

from dehalo._formats.fits_headers import Cards, number

MAS_PER_UNIT = {
    "deg": 3.6e6,
    "degree": 3.6e6,
    "degrees": 3.6e6,
    "arcmin": 6e4,
    "arcsec": 1e3,
    "mas": 1.0,
    "rad": math.degrees(3.6e6),
}
COARSEST_MAS = 5000.0  # a coarser "scale" is a placeholder, such as CDELT = 1

Matrix = list[list[float]]  # (east, north) in mas = matrix @ (dx, dy)


def wcs_matrix(cards: Cards) -> Matrix | None:
    """From CD, PC with CDELT, or CDELT with CROTA2. None unless the axes are right ascension and declination."""
    types = [cards.get(f"CTYPE{axis}", "").upper()[:3].strip("-") for axis in (1, 2)]
    if types not in (["RA", "DEC"], ["DEC", "RA"], ["", ""]):
        return None
    cd, pc = ([[number(cards, f"{name}{i}_{j}") for j in (1, 2)] for i in (1, 2)] for name in ("CD", "PC"))
    steps = [number(cards, f"CDELT{axis}") for axis in (1, 2)]
    if any(map(any, cd)):
        matrix = [[value or 0.0 for value in row] for row in cd]
    elif any(map(any, pc)):
        matrix = [
            [(steps[i] or 1.0) * (float(i == j) if value is None else value) for j, value in enumerate(row)]
            for i, row in enumerate(pc)
        ]
    elif steps[0] and steps[1] and (types[0] or "CROTA2" in cards or steps[0] < 0):
        turn = math.radians(number(cards, "CROTA2") or 0)
        matrix = [
            [steps[0] * math.cos(turn), -steps[1] * math.sin(turn)],
            [steps[0] * math.sin(turn), steps[1] * math.cos(turn)],
        ]
    else:
        return None
    units = [MAS_PER_UNIT.get(cards.get(f"CUNIT{axis}", "deg").lower(), 0.0) for axis in (1, 2)]
    (a, b), (c, d) = matrix = [[unit * value for value in row] for unit, row in zip(units, matrix, strict=True)]
    if not 0 < abs(a * d - b * c) < COARSEST_MAS**2:
        return None
    return matrix[::-1] if types[0] == "DEC" else matrix


def _lone_scale(cards: Cards) -> float | None:
    """The scale of a header that has too few cards for an orientation."""
    scales = (abs(number(cards, key) or 0) * 3.6e6 for key in ("CD1_1", "CDELT1"))
    return next((scale for scale in scales if 0 < scale < COARSEST_MAS), None)


def sky_matrix(scale_mas: float, up_pa_deg: float, *, mirrored: bool = False, y_stretch: float = 1.0) -> Matrix:
    cos, sin, hand = math.cos(math.radians(up_pa_deg)), math.sin(math.radians(up_pa_deg)), -1 if mirrored else 1
    return [
        [-hand * scale_mas * cos, scale_mas * y_stretch * sin],
        [hand * scale_mas * sin, scale_mas * y_stretch * cos],
    ]


def orient(cards: Cards, facts: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """`scale_mas` (along x), `up_pa_deg` and `matrix`, each None if unknown.

    What the user has `given` wins over the WCS, and that over the instrument's formulae.
    """
    scale, up, mirrored, stretch = (
        facts["scale_mas"],
        facts["up_pa_deg"],
        bool(facts["mirrored"]),
        facts["y_stretch"] or 1.0,
    )
    matrix = wcs_matrix(cards) if facts["use_wcs"] else None
    if matrix:
        (a, b), (c, d) = matrix
        scale, up, mirrored = (
            math.hypot(a, c),
            math.degrees(math.atan2(b, d)) + given.get("north_offset_deg", 0),
            a * d - b * c > 0,
        )
        stretch = math.hypot(b, d) / scale
    else:
        scale = (_lone_scale(cards) if facts["use_wcs"] else None) or scale
        up = None if up is None else up + given.get("north_offset_deg", facts["north_offset_deg"] or 0)
    scale, up = given.get("scale_mas", scale), given.get("up_pa_deg", up)
    if given.keys() & {"scale_mas", "up_pa_deg", "mirrored", "north_offset_deg"} or not matrix:
        known = scale is not None and up is not None
        matrix = sky_matrix(scale, up, mirrored=given.get("mirrored", mirrored), y_stretch=stretch) if known else None
    return {"scale_mas": scale, "up_pa_deg": None if up is None else 180 - (180 - up) % 360, "matrix": matrix}
