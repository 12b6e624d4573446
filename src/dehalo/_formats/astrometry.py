"""Positions of moons, in tables as dehalo and orbitize write them and as papers publish them."""

from __future__ import annotations

import math
import re
from typing import Any

from dehalo._errors import ConfigError
from dehalo._formats.text import Row, read_rows

OPTIONAL = ("dmag", "v_east_mas_min", "v_north_mas_min", "v_east_err_mas_min", "v_north_err_mas_min")
STEMS = {
    "east": "east|raoff|dra|delta_ra",
    "north": "north|decoff|ddec|delta_dec",
    "separation": "separation|sep|rho",
    "pa": "pa|position_angle|theta",
}
IMPLIED = {
    "raoff": "mas",
    "decoff": "mas",
    "sep": "mas",
    "pa": "deg",
    "position_angle": "deg",
    "theta": "deg",
}  # orbitize's
LENGTHS, TURNS = {"mas": 1.0, "arcsec": 1e3, "as": 1e3, "arcmin": 6e4}, {"deg": 1.0, "rad": math.degrees(1)}
NAMES = ("moon", "satellite", "name", "object")
KEYS = {
    f"{stem}{unit}"
    for stems in STEMS.values()
    for stem in stems.split("|")
    for unit in ("", "_mas", "_arcsec", "_as", "_deg")
}


def _column(path: str, names: dict[str, str], quantity: str, *, error: bool) -> tuple[str, float] | None:
    """The column of a quantity or of its error, and what turns it into mas or degrees."""
    factors = TURNS if quantity == "pa" else LENGTHS
    pattern = rf"(?P<before>e_|err_|sigma_)?(?P<stem>{STEMS[quantity]})(?P<after>_err(?:or)?)?"
    pattern += rf"(?:_(?P<unit>{'|'.join(factors)}))?(?P<last>_err)?"
    for name, declared in names.items():
        if (found := re.fullmatch(pattern, name)) and error == any(found.group("before", "after", "last")):
            implied = IMPLIED.get(found["stem"]) if quantity == "pa" or "epoch" in names else None
            unit = found["unit"] or declared or implied
            if unit not in factors or declared not in ("", unit):
                raise ConfigError(
                    f"{path}: the unit of the column {name} is unclear."
                    f" Name it {name}_{next(iter(factors))}, or give its true unit"
                )
            return name, factors[unit]
    return None


def _columns(path: str, names: dict[str, str]) -> dict[str, tuple[str, float]]:
    for pair in (("east", "north"), ("separation", "pa")):
        found = {
            f"{quantity}{'_err' * error}": _column(path, names, quantity, error=error)
            for quantity in pair
            for error in (False, True)
        }
        if found[pair[0]]:
            if missing := [key for key, column in found.items() if column is None]:
                raise ConfigError(
                    f"{path}: no column {missing[0]}_{'deg' if missing[0][:2] == 'pa' else 'mas'}."
                    " Each offset needs its error"
                )
            return {key: column for key, column in found.items() if column}
    raise ConfigError(f"{path}: no column east_mas or separation_mas. See docs/orbits.md for the columns of astrometry")


def _position(line: Row, columns: dict[str, tuple[str, float]]) -> dict[str, float]:
    values = {key: line.number(name) * factor for key, (name, factor) in columns.items()}
    if min(value for key, value in values.items() if key.endswith("_err")) <= 0:
        raise ConfigError(f"{line.where}: an error is not above zero. Give each offset's error")
    if "pa" in values:
        sin, cos = math.sin(math.radians(values["pa"])), math.cos(math.radians(values["pa"]))
        size, along, across = (
            values["separation"],
            values["separation_err"],
            values["separation"] * math.radians(values["pa_err"]),
        )
        values = {"east": size * sin, "east_err": math.hypot(along * sin, across * cos)}
        values |= {"north": size * cos, "north_err": math.hypot(along * cos, across * sin)}
    return {f"{key}_mas": value for key, value in values.items()}


def read_astrometry(path: str, target: str | None = None) -> list[dict[str, Any]]:
    """Rows whose `kind`, if they have one, is moon. A row's `name` is its moon's, where a column gives it."""
    names, lines = read_rows(path, KEYS)
    columns, rows = _columns(path, names), []
    targets = sorted({line.cells.get("target", "") for line in lines})
    if (target is None and len(targets) > 1) or target not in (None, *targets):
        raise ConfigError(
            f"{path}: it holds the targets {', '.join(targets) or '(none named)'}. Choose one with --target"
        )
    naming, spellings = next((name for name in NAMES if name in names), ""), dict[str, str]()
    for line in lines:
        if line.cells.get("kind", "moon").lower() == "moon" and target in (None, line.cells.get("target")):
            name = line.cells.get(naming, "").removesuffix(".0")
            row = {"mjd": line.date(), "name": spellings.setdefault(name.casefold(), name) or None}
            rows.append(
                row | _position(line, columns) | {key: line.number(key) for key in OPTIONAL if key in line.cells}
            )
    return rows
