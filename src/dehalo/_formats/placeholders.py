"""The empty products of a job that failed on bad data."""

from __future__ import annotations

from pathlib import Path

from dehalo._formats import layouts
from dehalo._formats.atomic import write_text
from dehalo._formats.products import write_images
from dehalo._formats.provenance import Provenance
from dehalo._formats.tables import columns, write_table


def write_placeholder(path: Path, message: str, provenance: Provenance) -> None:
    if path.suffix == ".fits":
        write_images(path, {}, provenance, cards={"STATUS": ("failed", ""), "MESSAGE": (message, "")})
    elif path.suffix == ".ecsv":
        write_table(
            path, layouts.BY_FILE.get(path.stem, columns("mjd")), [], provenance, status="failed", message=message
        )
    else:
        write_text(path, "")
