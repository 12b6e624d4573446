"""The tables of a target, and the astrometry table that `dehalo orbit` reads."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

from dehalo._errors import ConfigError
from dehalo._formats import layouts
from dehalo._formats.provenance import Provenance
from dehalo._formats.tables import write_orbitize, write_table
from dehalo._formats.text import read_rows

Row = dict[str, Any]
REQUIRED = ("mjd", "east_mas", "north_mas", "east_err_mas", "north_err_mas")
OPTIONAL = ("dmag", "v_east_mas_min", "v_north_mas_min", "v_east_err_mas_min", "v_north_err_mas_min")
ORBITIZE = dict(zip(REQUIRED, ("epoch", "raoff", "decoff", "raoff_err", "decoff_err"), strict=True))


def numbered(tables: Row) -> list[Row]:
    """The measurements that have a moon's number: by their orbit or, with no orbit, by brightness in their epoch."""
    if tables["orbits"]:
        return [row | {"target": tables["target"]} for row in tables["residuals"] if row.get("used")]
    ranks: dict[Any, int] = defaultdict(int)
    rows = []
    for row in sorted(tables["residuals"], key=lambda row: row.get("dmag") or 0):
        ranks[when := row.get("epoch", row["mjd"])] += 1
        rows.append(row | {"target": tables["target"], "moon": ranks[when]})
    return sorted(rows, key=lambda row: (row["mjd"], row["moon"]))


def write_target(folder: Path, tables: Row, provenance: Provenance) -> None:
    meta = {"target": tables["target"], "message": tables["message"], "search": tables["search"]}
    write_table(folder / "orbits.ecsv", layouts.ORBITS, tables["orbits"], provenance, **meta)
    for name, layout in (
        ("residuals", layouts.RESIDUALS),
        ("predictions", layouts.PREDICTIONS),
        ("limits", layouts.TARGET_LIMITS),
    ):
        write_table(folder / f"{name}.ecsv", layout, tables[name], provenance)
    write_orbitize(folder / "orbitize.csv", numbered(tables))


def read_astrometry(path: str, target: str | None = None) -> list[Row]:
    """Rows whose `kind`, if they have one, is moon. The columns are dehalo's or orbitize's."""
    names, lines = read_rows(path, {"east_mas", "raoff"})
    columns = ORBITIZE if "raoff" in names else dict(zip(REQUIRED, REQUIRED, strict=True))
    if missing := [name for name in columns.values() if name not in names]:
        raise ConfigError(f"{path}: no column {missing[0]}. Astrometry needs {', '.join(REQUIRED)}")
    targets = sorted({line.cells.get("target", "") for line in lines})
    if (target is None and len(targets) > 1) or target not in (None, *targets):
        raise ConfigError(
            f"{path}: it holds the targets {', '.join(targets) or '(none named)'}. Choose one with --target"
        )
    rows = []
    for line in lines:
        if line.cells.get("kind", "moon").lower() == "moon" and target in (None, line.cells.get("target")):
            row = {name: line.number(column) for name, column in columns.items()}
            if min(row["east_err_mas"], row["north_err_mas"]) <= 0:
                raise ConfigError(f"{line.where}: an error is not above zero. Give each offset's error in mas")
            rows.append(row | {name: line.number(name) for name in OPTIONAL if name in line.cells})
    return rows
