"""The user's verdicts on candidates, and which tracks they are about."""

from __future__ import annotations

import math
import re
from typing import Any

from dehalo._errors import ConfigError
from dehalo._formats.dates import parse_mjd
from dehalo._formats.text import read_rows

Row = dict[str, Any]
COLUMNS = ("epoch", "east_mas", "north_mas", "verdict")
VERDICTS = {"accept": "accept", "accepted": "accept", "reject": "reject", "rejected": "reject"}
KINDS = {"accept": "moon", "reject": "rejected"}
RENAMED_D = 2 / 24  # an epoch is named after its first frame, so an earlier frame renames it by up to this
_DATED = re.compile(r"(.*)-(\d{8})T(\d\d)(\d\d)(\d\d)", re.IGNORECASE)


def read_verdicts(path: str | None) -> list[Row]:
    """A row with no verdict is skipped. A note loses the apostrophe that keeps a spreadsheet from running it."""
    names, lines = read_rows(path, {"verdict"}) if path else (dict.fromkeys(COLUMNS, ""), [])
    if missing := [name for name in COLUMNS if name not in names]:
        raise ConfigError(f"{path}: no column {missing[0]}. A vetting table has {', '.join(COLUMNS)} and note")
    rows = []
    for line in (line for line in lines if "verdict" in line.cells):
        if (verdict := VERDICTS.get(line.cells["verdict"].lower())) is None:
            raise ConfigError(f"{line.where}: the verdict '{line.cells['verdict']}' is neither accept nor reject")
        if "epoch" not in line.cells:
            raise ConfigError(f"{line.where}: epoch is empty. Copy it from astrometry.ecsv")
        row = {
            "epoch": line.cells["epoch"],
            "verdict": verdict,
            "note": re.sub(r"^'(?=\s*[=+@-])", "", line.cells.get("note", "")),
        }
        rows.append(
            row | {name: line.number(name) for name in ("east_mas", "north_mas", *["mjd"] * ("mjd" in line.cells))}
        )
    return rows


def _days_apart(one: str, other: str) -> float:
    """Between the names of two epochs. Infinite unless they are of one target."""
    if one.casefold() == other.casefold():
        return 0.0
    first, second = (_DATED.fullmatch(name) for name in (one, other))
    if not first or not second or first[1].casefold() != second[1].casefold():
        return math.inf
    start, end = (parse_mjd("{}T{}:{}:{}".format(*found.groups()[1:])) or math.nan for found in (first, second))
    return abs(end - start)


def by_epoch(verdicts: list[Row], epochs: list[str]) -> dict[str, list[Row]]:
    """Each verdict under the epoch that it names or, if that was renamed, the nearest one of the same target."""
    known, sorted_out = {name.casefold(): name for name in epochs}, dict[str, list[Row]]()
    for verdict in verdicts:
        if (given := verdict["epoch"].casefold()) not in known:
            near = [(gap, name) for name in epochs if (gap := _days_apart(name, given)) < RENAMED_D]
            known[given] = min(near)[1] if near else verdict["epoch"]
        sorted_out.setdefault(known[given], []).append(verdict)
    return sorted_out


def _miss_mas(track: Row, verdict: Row) -> float:
    if track.get("east_mas") is None:
        return math.inf
    minutes = 1440 * (verdict.get("mjd", math.inf) - (track["mjd"] or 0))
    minutes = minutes if abs(minutes) < 1440 * RENAMED_D else 0  # a spreadsheet may have rounded the date
    return min(
        math.hypot(
            *(
                track[f"{axis}_mas"] + time * track.get(f"v_{axis}_mas_min", 0) - verdict[f"{axis}_mas"]
                for axis in ("east", "north")
            )
        )
        for time in (0, minutes)
    )


def judged(epoch: Row, verdicts: list[Row]) -> Row:
    """The epoch with each verdict on the nearest track within one FWHM, and those that found none as `unmatched`."""
    tracks, unmatched = [track | {"pipeline_kind": track["kind"]} for track in epoch["moons"]], []
    for verdict in verdicts:
        miss, index = min(
            ((_miss_mas(track, verdict), index) for index, track in enumerate(tracks)), default=(math.inf, 0)
        )
        if miss < epoch["width_mas"]:
            tracks[index] |= {
                "kind": KINDS[verdict["verdict"]],
                "verdict": verdict["verdict"],
                "verdict_note": verdict["note"],
            }
        else:
            unmatched.append(verdict)
    return epoch | {"moons": tracks, "unmatched": unmatched}


def judged_epochs(epochs: dict[str, Row | None], verdicts: dict[str, list[Row]]) -> dict[str, Row | None]:
    return {name: epoch and judged(epoch, verdicts.get(name, [])) for name, epoch in epochs.items()}
