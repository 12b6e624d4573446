"""The measured positions as a LaTeX table, which needs no package."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from dehalo._formats.atomic import write_text

ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"{`}"}
ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
HEADINGS = r"Target & Moon & MJD (UTC) & East (mas) & North (mas) & $\Delta m$ & S/N & Filter & Note \\"


def escaped(text: str) -> str:
    return "".join(ESCAPES.get(char, char if char.isprintable() else " ") for char in text)


def rounded(value: float, error: float) -> str:
    """To the error's first digit, or to its second if that first is 1 or 2."""
    decimals = -math.floor(math.log10(error / 2.95))
    return "${} \\pm {}$".format(
        *(f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in (value, error))
    )


def write_astrometry(path: Path, moons: list[dict[str, Any]]) -> None:
    lines = ["% Moon minus the primary's photocentre. Errors leave out those of the scale and of true north."]
    lines += [r"\begin{tabular}{lcrrrrrll}", r"\hline", HEADINGS, r"\hline"]
    for moon in (moon for moon in moons if moon.get("east_mas") is not None):
        cells = [escaped(moon["target"]), str(moon["moon"] or ""), f"{moon['mjd']:.5f}" if moon["mjd"] else ""]
        cells += [rounded(moon[f"{axis}_mas"], moon[f"{axis}_err_mas"]) for axis in ("east", "north")]
        cells += [rounded(moon["dmag"], moon["dmag_err"]), f"{moon['snr']:.1f}", escaped(moon["filter"])]
        notes = filter(None, (moon["flags"], moon.get("verdict_note")))
        lines.append(" & ".join([*cells, escaped("; ".join(notes))]) + r" \\")
    write_text(path, "\n".join([*lines, r"\hline", r"\end{tabular}", ""]))
