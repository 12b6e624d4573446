"""Orbits as table rows: elements with errors, residuals and predictions."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from dehalo._numerics.ephemeris import Sight
from dehalo._numerics.geometry import separation_and_angle
from dehalo._orbits.fit import Points, Solution
from dehalo._orbits.kepler import ANGLES, Orbit, scatter
from dehalo._orbits.link import Moon

Row = dict[str, Any]
CURVE_POINTS = 181


def _error_name(name: str) -> str:
    stem, _, unit = name.rpartition("_")
    return f"{stem}_err_{unit}" if stem else f"{name}_err"


def orbit_row(solution: Solution) -> Row:
    """The row's `state` and `covariance` are not columns: later jobs rebuild the orbit from them."""
    orbit = solution.orbit
    elements = orbit.elements()
    periods = np.array([360.0 if name in ANGLES else np.inf for name in elements])
    errors = scatter(orbit, solution.covariance, lambda draw: np.array(list(draw.elements().values())), periods)
    fit = {
        "reference_mjd": orbit.reference,
        "rms_mas": solution.rms_mas,
        "chi2": solution.chi2,
        "points": int(solution.used.sum()),
    }
    return (
        elements
        | dict(zip(map(_error_name, elements), errors.tolist(), strict=True))
        | fit
        | {"state": asdict(orbit), "covariance": solution.covariance}
    )


def moon_rows(number: int, moon: Moon, points: Points, origin: str) -> list[Row]:
    """The moon's best orbit, then its rivals."""
    kinds = sorted({kind for kind, _ in moon.rivals})
    note = f"the data cannot choose between this orbit and the {' and '.join(kinds)} rows below" if kinds else ""
    brightness = points.dmag[moon.best.used & np.isfinite(points.dmag)]
    shared = {
        "moon": number,
        "origin": origin,
        "false_alarm": moon.false_alarm,
        "dmag": float(np.median(brightness)) if brightness.size else None,
    }
    return [
        orbit_row(solution) | shared | {"kind": kind, "note": note * (kind == "moon")}
        for kind, solution in (("moon", moon.best), *moon.rivals)
    ]


def residual_rows(points: Points, solutions: dict[int, Solution]) -> list[Row]:
    """A row per point. One that no moon uses is compared with the nearest orbit, and has `used` false."""
    misses = {number: points.offset - solution.orbit.on_sky(points.sight) for number, solution in solutions.items()}
    rows = []
    for index in range(len(points)):
        (east, north), error = points.offset[index].tolist(), points.error[index].tolist()
        row = {
            "mjd": float(points.sight.mjd[index]),
            "east_mas": east,
            "north_mas": north,
            "east_err_mas": error[0],
            "north_err_mas": error[1],
            "used": False,
        }
        row["separation_km"] = float(np.hypot(east, north) / points.sight.mas_per_km[index])
        if solutions:
            _, _, number = min(
                (not solutions[number].used[index], np.hypot(*miss[index]), number) for number, miss in misses.items()
            )
            row |= dict(zip(("east_residual_mas", "north_residual_mas"), misses[number][index].tolist(), strict=True))
            row |= {"moon": number, "used": bool(solutions[number].used[index])}
        rows.append(row)
    return rows


def prediction_rows(moon: Row, sight: Sight) -> list[Row]:
    orbit = Orbit.from_state(moon["state"])
    offsets, errors = orbit.on_sky(sight), scatter(orbit, np.array(moon["covariance"]), lambda draw: draw.on_sky(sight))
    names = (
        "mjd",
        "east_mas",
        "north_mas",
        "east_err_mas",
        "north_err_mas",
        "separation_mas",
        "pa_deg",
        "separation_km",
    )
    return [
        dict(
            zip(
                names,
                (mjd, *offset, *error, *separation_and_angle(*offset), float(np.hypot(*offset) / scale)),
                strict=True,
            )
        )
        | {"moon": moon["moon"]}
        for mjd, offset, error, scale in zip(
            sight.mjd.tolist(), offsets.tolist(), errors.tolist(), sight.mas_per_km, strict=True
        )
    ]


def curves(moon: Row, sight: Sight) -> list[Any]:
    """One turn of the orbit on the sky, as seen at the first, middle and last date."""
    orbit, dates = Orbit.from_state(moon["state"]), np.argsort(sight.mjd)[[0, sight.mjd.size // 2, -1]]
    later = np.linspace(0, 2 * np.pi / orbit.rate, CURVE_POINTS)
    return [orbit.on_sky(sight[np.full(CURVE_POINTS, date)], later).round(2) for date in dates]
