"""What the report's pictures share. They use no pyplot, which is slow to import."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dehalo._formats.atomic import writing
from dehalo._numerics.arrays import Array

MOON, OTHER = "#009e73", "#e69f00"
SIGNED = "RdBu_r"
NORTH_UP = np.array([[-1.0, 0], [0, 1]])
STYLE = {"font.size": 8, "axes.titlesize": 9, "text.parse_math": False, "axes.formatter.use_mathtext": False}
VECTOR = {"pdf.fonttype": 42, "svg.hashsalt": "dehalo"}  # journals refuse type 3 fonts
PAPER_FONTS = ["cmss10", "DejaVu Sans"]  # TeX's own, which is also ten times quicker to embed in a PDF


def new_figure(width: float, height: float, *, for_paper: bool = False) -> Figure:
    fonts = PAPER_FONTS if for_paper else PAPER_FONTS[1:]
    matplotlib.rcParams.update(STYLE | VECTOR | {"font.family": fonts})  # type: ignore[arg-type]
    figure = Figure((width, height), dpi=100)
    FigureCanvasAgg(figure)
    return figure


def save(figure: Figure, path: Path) -> None:
    with writing(path) as partial:
        figure.canvas.print_png(partial, pil_kwargs={"compress_level": 3})  # type: ignore[attr-defined]


def save_for_paper(figure: Figure, stem: Path) -> None:
    logging.getLogger("fontTools").setLevel(logging.ERROR)  # it frets about the dates in TeX's fonts
    for form, undated in (("pdf", "CreationDate"), ("svg", "Date")):
        with writing(stem.with_suffix(f".{form}")) as partial:
            figure.savefig(partial, format=form, metadata={undated: None})


def show(axes: Axes, image: Array, extent: tuple[float, ...], title: str, bar: str, **options: Any) -> None:
    """An image with a colour bar labelled `bar`."""
    drawn = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **options)  # type: ignore[arg-type]
    axes.set_title(title, y=1.0)
    axes.locator_params(nbins=4)
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.04, 1)), ticks=MaxNLocator(4)).set_label(
        bar, labelpad=1
    )


def compass(axes: Axes, matrix: Array, colour: str) -> None:
    """Arrows north and east. `matrix` turns the axes' (right, up) into (east, north)."""
    for label, direction in zip("EN", np.linalg.inv(matrix).T, strict=True):
        tip = direction / np.hypot(*direction)
        axes.annotate(
            label, (0.84, 0.16), tuple(22 * tip), "axes fraction", "offset points",
            {"arrowstyle": "<-", "color": colour, "shrinkA": 0, "shrinkB": 0}, color=colour, ha="center", va="center",
        )  # fmt: skip


def limit_curve(axes: Axes, limits: list[dict[str, Any]], moons: list[dict[str, Any]]) -> None:
    on_sky = bool(limits) and limits[0]["separation_mas"] is not None

    def separation(row: dict[str, Any]) -> float:
        return (
            row["separation_mas"] / 1000
            if on_sky
            else row.get("separation_px") or float(np.hypot(row["dx_px"], row["dy_px"]))
        )

    for level, style in ((50, "-"), (95, "--")):
        axes.plot(
            list(map(separation, limits)),
            [row[f"dmag_{level}"] for row in limits],
            style,
            color="#0072b2",
            label=f"{level}% found",
        )
    if moons and limits:
        axes.plot(list(map(separation, moons)), [moon["dmag"] for moon in moons], "o", color=MOON, label="moons")
    axes.invert_yaxis()
    axes.set(xlabel=f"separation ({'arcsec' if on_sky else 'px'})", ylabel="dmag")
    axes.set_title("Detection limit", y=1.0)
    axes.legend(loc="upper right", frameon=False)
