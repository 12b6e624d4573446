"""One reduction, as a notebook shows it. The user's own matplotlib settings are left as they are."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from dehalo._numerics.arrays import Array
from dehalo._plots.style import MOON, OTHER, SIGNED, compass, limit_curve, show


def draw_reduction(images: dict[str, Array], candidates: list[Any], limits: list[Any], matrix: Array | None) -> Figure:
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), gridspec_kw={"wspace": 0.5, "hspace": 0.25})
    for panel, (title, image) in zip(axes.flat, images.items(), strict=False):
        extent = (-0.5, image.shape[1] - 0.5, -0.5, image.shape[0] - 0.5)
        if signed := title in ("Residuals", "Significance"):
            show(panel, image, extent, title, "sigma", cmap=SIGNED, vmin=-6, vmax=6)
        else:
            scaled = np.log10(np.maximum(image / np.nanmax(image), 1e-4))
            show(panel, scaled, extent, title, "log10 of peak", cmap="magma", vmin=-4, vmax=0)
        if matrix is not None:
            compass(panel, matrix, "black" if signed else "white")
    for found in (found for found in candidates if found["kind"] not in ("hot_pixel", "cosmic_ray")):
        colour, at = MOON if found["kind"] == "moon" else OTHER, (found["x"], found["y"])
        axes[1, 1].plot(*at, "o", ms=14, mfc="none", mec=colour, scalex=False, scaley=False)
        axes[1, 1].annotate(found["kind"], at, (8, 8), textcoords="offset points", color=colour)
    limit_curve(axes[1, 2], limits, [found for found in candidates if found["kind"] == "moon"])
    plt.close(figure)  # or a notebook shows it twice
    return figure
