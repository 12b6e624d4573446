"""Cells that several tables share."""

from __future__ import annotations

from typing import Any

import numpy as np

from dehalo._numerics.geometry import separation_and_angle

FOR_THE_EPOCH = ("gain", "over_speckle")  # a frame stores these with each peak, and no table shows them


def offset_cells(offset: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
    """The sky columns of an (east, north) offset in mas."""
    values = (*offset.tolist(), *np.sqrt(np.diag(covariance)).tolist(), *separation_and_angle(*offset))
    return dict(
        zip(("east_mas", "north_mas", "east_err_mas", "north_err_mas", "separation_mas", "pa_deg"), values, strict=True)
    )


def limit_rows(limits: Any, step_mas: float | None, step_px: float = 1.0) -> list[dict[str, Any]]:
    """`step_mas` and `step_px` are the sizes of one unit of the limits' separation."""
    return [
        {
            "separation_px": at * step_px,
            "separation_mas": step_mas and at * step_mas,
            "dmag_50": half,
            "dmag_95": most,
            "coverage": share,
        }
        for at, half, most, share in np.array(
            [limits.separation, limits.dmag_50, limits.dmag_95, limits.coverage]
        ).T.tolist()
    ]
