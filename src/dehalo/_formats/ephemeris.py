"""Read an ephemeris: a saved JPL Horizons observer table, or a plain table."""

from __future__ import annotations

import re
from datetime import date

import numpy as np

from dehalo._errors import ConfigError
from dehalo._formats.text import read_rows, read_text
from dehalo._numerics.ephemeris import Ephemeris

COLUMNS = ("mjd", "ra_deg", "dec_deg", "distance_au")
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MJD_ZERO = date(1858, 11, 17).toordinal()
SETTINGS = "In Horizons choose an observer table with quantities 1 and 20 (see docs/orbits.md)"
_DATE = re.compile(r"(\d{4})-([A-Za-z]{3})-(\d\d) +(\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_ASTROMETRIC = r"\((ICRF|ICRF/J2000\.0|J2000\.0)\)"


def _angle(words: list[str], *, hours: bool) -> float:
    """Decimal degrees, or sexagesimal."""
    if len(words) == 1:
        return float(words[0])
    size = abs(float(words[0])) + float(words[1]) / 60 + float(words[2]) / 3600
    return size * (15 if hours else 1) * (-1 if words[0].startswith("-") else 1)


def _date(line: str) -> float:
    if found := _DATE.search(line[:45]):
        day = date(int(found[1]), MONTHS.index(found[2].lower()) + 1, int(found[3])).toordinal() - MJD_ZERO
        return day + (int(found[4]) + int(found[5]) / 60 + float(found[6] or 0) / 3600) / 24
    return float(re.split(r"[ ,]+", line.strip())[0]) - 2400000.5


def _csv_cells(heading: str, line: str) -> tuple[list[str], list[str], str]:
    cells = dict(zip((name.strip() for name in heading.split(",")), line.split(","), strict=False))
    ra, dec = (
        next(cell for name, cell in cells.items() if re.fullmatch(f"{axis}_*{_ASTROMETRIC}", name))
        for axis in (r"R\.A\.", "DEC")
    )
    return ra.split(), dec.split(), cells["delta"]


def _aligned_cells(heading: str, line: str) -> tuple[list[str], list[str], str]:
    """By position, since the Sun and Moon flags of some rows shift the fields."""
    both, delta = (
        next(re.finditer(pattern, heading)) for pattern in (rf"R\.A\._*{_ASTROMETRIC}_*DEC\S*", r"\bdelta\b")
    )

    def under(label: re.Match[str]) -> list[str]:
        return [
            word[0] for word in re.finditer(r"\S+", line) if word.start() < label.end() and word.end() > label.start()
        ]

    words = under(both)
    return words[: len(words) // 2], words[len(words) // 2 :], under(delta)[-1]


def _horizons(path: str, lines: list[str]) -> list[tuple[float, ...]]:
    start = next(index for index, line in enumerate(lines) if line.strip().startswith("$$SOE"))
    heading = next((line for line in reversed(lines[:start]) if "Date__" in line), "")
    if not (re.search(r"R\.A\._*" + _ASTROMETRIC, heading) and re.search(r"\bdelta\b", heading) and "UT" in heading):
        raise ConfigError(f"{path}: the table lacks UT dates, astrometric R.A. and DEC, or delta. {SETTINGS}")
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if line.strip().startswith("$$EOE"):
            return rows
        if line.strip() and "cut-off" not in line.lower():
            try:
                ra, dec, delta = (_csv_cells if "," in heading else _aligned_cells)(heading, line)
                if "n.a." not in (*ra, *dec, delta.strip()):
                    rows.append((_date(line), _angle(ra, hours=True), _angle(dec, hours=False), float(delta)))
            except (ValueError, IndexError, KeyError, StopIteration) as error:
                raise ConfigError(
                    f"{path}, line {number}: not a row of this Horizons table. Save the table again, unedited"
                ) from error
    raise ConfigError(f"{path}: the table has no $$EOE line, so it was cut short. Save it again")


def read_ephemeris(path: str) -> Ephemeris:
    text = read_text(path)
    if re.search(r"^ *\$\$SOE", text, re.MULTILINE):
        values = _horizons(path, text.split("\n"))
    else:
        names, rows = read_rows(path, set(COLUMNS))
        if missing := [name for name in COLUMNS[1:] if name not in names]:
            raise ConfigError(
                f"{path}: no column {missing[0]}. An ephemeris has {', '.join(COLUMNS)}, or is a saved Horizons table"
            )
        values = [(row.date(), *map(row.number, COLUMNS[1:])) for row in rows]
    if len(values) < 2:
        raise ConfigError(f"{path}: an ephemeris needs at least two rows. Save one that spans the observations")
    mjd, ra, dec, distance = np.array(values).T
    checks = {
        "mjd": (mjd > 15_000) & (mjd < 100_000),
        "dec_deg": np.abs(dec) <= 90,
        "distance_au": (distance > 0) & (distance < 1000),
    }
    for name, sound in checks.items():
        if not sound.all():
            raise ConfigError(
                f"{path}: {name} is out of range in data row {np.argmin(sound) + 1}. Give modified Julian dates,"
                " degrees and au"
            )
    return Ephemeris.of(path, mjd, ra, dec, distance)
