"""The sheet of stamps that the vetting page cuts up."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image

from dehalo._formats.atomic import writing
from dehalo._numerics.arrays import Array

LEAST_RANGE = 8.0  # spreads


def _grey(tiles: Array) -> Array:
    """Mid-grey is each stamp's median, and the scale is asinh, so that the page can stretch it about that level."""
    known = np.isfinite(tiles)
    tiles = np.ma.masked_invalid(tiles.astype(float))
    tiles = (tiles - np.ma.median(tiles, (-2, -1), keepdims=True)).filled(0)
    unit = 1.4826 * float(np.median(np.abs(tiles[known]))) if known.any() else 0.0
    tiles = np.arcsinh(tiles / (2 * unit or 1))
    top = max(float(np.median(tiles.max((-2, -1)), 0).max()), np.arcsinh(LEAST_RANGE / 2))
    return np.clip(128 + 127 * tiles / top, 0, 255).astype(np.uint8)


def draw_stamps(path: Path, stamps: Array) -> None:
    """`stamps` are (frames, tracks, planes, y, x). The residuals and the point opposite share one scale."""
    frames, tracks, _, side, _ = stamps.shape
    sheet = np.zeros(stamps.shape, np.uint8)
    for track in range(tracks):
        for planes in ([0], [1, 2], [3], [4]):
            sheet[:, track, planes] = _grey(stamps[:, track, planes])
    image = sheet[..., ::-1, :].transpose(1, 2, 3, 0, 4).reshape(-1, frames * side)
    with writing(path) as partial:
        Image.fromarray(image if tracks else np.zeros((1, 1), np.uint8)).save(partial, "png")
