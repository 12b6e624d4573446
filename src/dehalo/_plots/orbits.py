"""The picture of a target's orbits: on the sky, their residuals, and the stack along each one found by search."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dehalo._plots.style import NORTH_UP, SIGNED, compass, new_figure, save, show


def _shown(tables: dict[str, Any] | None) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    orbits = [row for row in (tables["orbits"] if tables else []) if row["kind"] in ("moon", "candidate", "marginal")]
    return orbits, tables["residuals"] if tables else []


def _on(orbit: dict[str, Any], points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [point for point in points if point.get("used") and point["moon"] == orbit["moon"]]


def draw_sky(sky: Axes, tables: dict[str, Any] | None) -> None:
    """The orbits at the middle date and, faintly, at the first and the last."""
    orbits, points = _shown(tables)
    for index, orbit in enumerate(orbits):
        colour, mine = f"C{index}", _on(orbit, points)
        for number, curve in enumerate(orbit["curves"]):
            label = f"{orbit['kind']} {orbit['moon']}: {orbit['period_d']:.4f} d" if number == 1 else None
            sky.plot(
                *np.array(curve).T / 1000,
                "-" if orbit["kind"] == "moon" else ":",
                color=colour,
                lw=1,
                alpha=1 if label else 0.3,
                label=label,
            )
        sky.plot(
            *([point[f"{axis}_mas"] / 1000 for point in mine] for axis in ("east", "north")), "o", color=colour, ms=4
        )
    if strays := [point for point in points if not point.get("used")]:
        sky.plot(
            *([point[f"{axis}_mas"] / 1000 for point in strays] for axis in ("east", "north")),
            "x",
            color="gray",
            label="on no fitted orbit",
        )
    sky.plot(0, 0, "+", color="black", label="primary")
    sky.set(xlabel="east (arcsec)", ylabel="north (arcsec)")
    sky.margins(0.2)
    sky.set_aspect("equal", "datalim")
    sky.invert_xaxis()
    sky.legend(loc="upper left", frameon=False)
    compass(sky, NORTH_UP, "black")


def draw_orbits(path: Path, tables: dict[str, Any] | None) -> None:
    orbits, points = _shown(tables)
    stacks = [row for row in orbits if "stack" in row][:2]
    figure = new_figure(10.5 + 3.5 * len(stacks), 4.8)
    grid = figure.add_gridspec(
        2,
        2 + len(stacks),
        left=0.06,
        right=0.95,
        bottom=0.11,
        top=0.93,
        wspace=0.3,
        hspace=0.1,
        width_ratios=[1.3, 1.3] + [1] * len(stacks),
    )
    sky, residuals = figure.add_subplot(grid[:, 0]), [figure.add_subplot(grid[row, 1]) for row in (0, 1)]
    start = int(min((point["mjd"] for point in points), default=0))
    draw_sky(sky, tables)
    sky.set_title("On the sky (faint: first and last view)")
    for index, orbit in enumerate(orbits):
        colour, mine = f"C{index}", _on(orbit, points)
        for axes, axis in zip(residuals, ("east", "north"), strict=True):
            axes.errorbar(
                [point["mjd"] - start for point in mine],
                [point[f"{axis}_residual_mas"] for point in mine],
                [point[f"{axis}_err_mas"] for point in mine],
                fmt="o",
                color=colour,
                ms=3,
            )
    for axes, axis in zip(residuals, ("east", "north"), strict=True):
        axes.axhline(0, color="gray", lw=0.5)
        axes.set_ylabel(f"{axis} (mas)")
    residuals[0].set(title="Measured minus orbit", xticklabels=[])
    residuals[1].set_xlabel(f"MJD - {start}")
    for column, orbit in enumerate(stacks, 2):
        axes, image = figure.add_subplot(grid[:, column]), np.array(orbit["stack"])
        half = orbit["step_mas"] * image.shape[0] / 2000
        show(
            axes,
            image,
            (half, -half, -half, half),
            f"Stack along orbit {orbit['moon']}",
            "sigma",
            cmap=SIGNED,
            vmin=-orbit["snr"],
            vmax=orbit["snr"],
        )
        axes.set_xlabel("east (arcsec)")
        compass(axes, NORTH_UP, "black")
    save(figure, path)
