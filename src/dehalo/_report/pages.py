"""The static report: campaign, target, epoch and frame pages that work offline and after a move."""

from __future__ import annotations

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import jinja2

from dehalo._campaign.campaign import Campaign, Row
from dehalo._formats.atomic import write_text
from dehalo._inventory.listing import target_id
from dehalo._plots.sprites import CUTOUT_PX, MOST_CUTOUTS
from dehalo._report.vetting import vetting_data
from dehalo._version import __version__

TEMPLATES = Path(__file__).with_name("templates")
PAGE_ROWS = 1000  # of the table of all frames
FRONT_ROWS = 100  # of each table on the front page
GALLERY = 24  # a campaign up to this size shows every frame's picture on the front page


def _number(value: Any, form: str = ".2f") -> str:
    return (
        "" if isinstance(value, jinja2.Undefined) or value is None or not math.isfinite(value) else format(value, form)
    )


def with_error(value: Any, error: Any, form: str) -> str:
    """Both in `form`, with more decimals where that would round the error away."""
    if not _number(value) or not _number(error):
        return _number(value, form)
    scientific = form.endswith("e")
    exponent = math.floor(math.log10(abs(value))) if scientific and value else 0
    decimals = exponent - math.floor(math.log10(error)) if error > 0 else 0
    if decimals <= int(form[1:-1]):
        return f"{value:{form}} ± {error:{form}}"
    if scientific:
        return f"{value:.{decimals}e} ± {error:.0e}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _concern(frame: Row) -> tuple[bool, bool, bool]:
    return frame["status"] != "failed", not frame.get("flags"), frame["status"] != "ok"


def write_report(folder: Path, campaign: Campaign, *, intermediates: bool) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"n": _number, "with_error": with_error, "target_id": target_id}
    environment.globals |= {
        "version": __version__,
        "CUTOUT_PX": CUTOUT_PX,
        "MOST_CUTOUTS": MOST_CUTOUTS,
        "epochs": campaign.epochs,
        "pictures": campaign.pictures,
        "published": campaign.published,
    }
    written = set()

    def page(path: str, template: str, **values: Any) -> None:
        written.add(folder / path)
        write_text(folder / path, environment.get_template(template).render(root="../" * path.count("/"), **values))

    frames = sorted(campaign.frames, key=_concern)
    by_epoch: dict[str, list[Row]] = defaultdict(list)
    epochs_of: dict[str, list[str]] = defaultdict(list)
    for frame in frames:
        by_epoch[frame["epoch"]].append(frame)
        if frame["status"] == "ok":
            page(f"frames/{frame['id']}.html", "frame.html", frame=frame, intermediates=intermediates)
    for name, epoch in campaign.epochs.items():
        epochs_of[epoch["target"]].append(name)
        page(f"epochs/{name}.html", "epoch.html", name=name, epoch=epoch, frames=by_epoch[name])
    targets = []
    for target, names in sorted(epochs_of.items()):
        tables = campaign.targets.get(target_id(target))
        page(f"targets/{target_id(target)}.html", "target.html", target=target, tables=tables, names=names)
        moons = sum(moon["kind"] == "moon" for name in names for moon in campaign.epochs[name]["moons"])
        orbits = sum(row["kind"] == "moon" for row in tables["orbits"]) if tables else 0
        targets.append(
            {
                "name": target,
                "epochs": len(names),
                "frames": sum(campaign.epochs[name]["frames"] for name in names),
                "moons": moons,
                "orbits": orbits,
            }
        )
    pages = -(-len(frames) // PAGE_ROWS)
    for number in range(pages):
        page(
            f"frames-{number + 1}.html",
            "frames.html",
            frames=frames[number * PAGE_ROWS : (number + 1) * PAGE_ROWS],
            pages=pages,
            number=number + 1,
        )
    for name in ("report.css", "report.js", "vetting.js"):
        write_text(folder / name, (TEMPLATES / name).read_text(encoding="utf-8"))
    page("vetting.html", "vetting.html", data=vetting_data(campaign))
    page(
        "index.html",
        "index.html",
        headline=campaign.headline(),
        frames=frames,
        targets=targets,
        most=FRONT_ROWS,
        gallery=len(frames) <= GALLERY,
    )
    for old in {
        *folder.glob("frames-*.html"),
        *(path for part in ("frames", "epochs", "targets") for path in folder.glob(f"{part}/*.html")),
    } - written:
        old.unlink()
