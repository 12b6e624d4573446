"""Read the pixels that a recipe names: planes, their channel, and the masks and errors that come with them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import ndimage

from dehalo._calibrate import detector
from dehalo._calibrate.quality import Quality
from dehalo._errors import DataError
from dehalo._formats.fits_pixels import find_image, read_plane, read_planes
from dehalo._numerics.arrays import Array

Recipe = dict[str, Any]
MOST_FLAGGED = 0.5  # a mask that marks more than this marks the good pixels
NOISIER = 4.0  # than its neighbours: the frame's noise model cannot describe such a pixel


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """An error in a calibration file says which file."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error


def _distrusted(source: Recipe) -> Array | bool:
    """The pixels that the file's own mask flags, or to which its errors give no weight or hardly any."""
    bad: Array | bool = False
    for role, index in source.get("companions", {}).items():
        image = find_image(source["path"], index)
        values = read_plane(source["path"], image, min(source["plane"], image.shape[0] - 1))
        if role == "mask":
            flagged = np.nan_to_num(values, nan=1) != 0
            bad = bad | (flagged if flagged.mean() < MOST_FLAGGED else ~flagged & (values.max() == 1))
        elif np.mean(np.isfinite(values) & (values > 0)) > 1 - MOST_FLAGGED:
            with np.errstate(all="ignore"):
                error = np.nan_to_num(
                    values ** {"error": 1, "variance": 0.5, "weight": -0.5}[role], nan=np.inf, posinf=np.inf
                )
            bad = (
                bad
                | np.isinf(error)
                | (error > NOISIER * np.maximum(ndimage.median_filter(error, 5), np.median(error)))
            )
    return bad


def exposures(source: Recipe, *, raw: bool = True) -> Iterator[tuple[Array, Array]]:
    """Each plane's linear image on the calibrated grid, and its quality bits."""
    coadds, bad = source["coadds"] or 1, _distrusted(source) if not source["layout"] else False
    flips = tuple(axis for axis, key in enumerate(("flip_y", "flip_x")) if raw and source[key])
    for image in read_planes(
        source["path"], find_image(source["path"], source["extension"]), source["plane"], source["planes"]
    ):
        counts = image
        if raw and source["layout"] == "zimpol":
            image, bias = detector.unpack_zimpol(image)
            counts = image + bias
        saturated = counts >= coadds * (source["saturation"] or np.nan)
        quality = np.where(saturated, Quality.SATURATED, bad * np.uint8(Quality.BAD)).astype(np.uint8)
        if raw and source["linearity"]:
            image = detector.linearise(image, coadds, source["linearity"])
        image, quality = (
            np.flip(np.array_split(plane, source["channels"], 1)[source["channel"]], flips)
            for plane in (image, quality)
        )
        yield image, quality


def read_exposure(source: Recipe, *, raw: bool = True) -> tuple[Array, Array]:
    """The mean of the source's planes as they lie, and their quality bits."""
    planes = exposures(source, raw=raw)
    total, bits = next(planes)
    for image, quality in planes:
        total, bits = total + image, bits | quality
    return total / np.float32(source["planes"]), bits


def read_exposures(sources: list[Recipe]) -> list[Array]:
    images = []
    for source in sources:
        with _naming(source["path"]):
            images.append(read_exposure(source)[0])
    return images


def read_master(master: Recipe | None) -> Array | None:
    if master is None:
        return None
    with _naming(master["path"]):
        return read_plane(master["path"], find_image(master["path"]))
