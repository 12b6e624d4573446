"""Read a frame and its calibrations as a job's recipe names them, and calibrate it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dehalo._calibrate import detector
from dehalo._calibrate.frame import prepare
from dehalo._calibrate.quality import Quality
from dehalo._calibrate.sky import estimate_sky
from dehalo._errors import DataError
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.fits_pixels import find_image, read_plane
from dehalo._formats.products import read_images
from dehalo._numerics.arrays import Array, Box

Recipe = dict[str, Any]


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """An error in a calibration file says which file."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error


def read_exposure(source: Recipe, *, raw: bool = True) -> tuple[Array, Array]:
    """The linear image on the calibrated grid, and its quality bits."""
    image = read_plane(source["path"], find_image(source["path"], source["extension"]), source["plane"])
    counts, coadds = image, source["coadds"] or 1
    if raw and source["layout"] == "zimpol":
        image, bias = detector.unpack_zimpol(image)
        counts = image + bias
    saturated = counts >= coadds * source["saturation"] if source["saturation"] else np.zeros(image.shape, bool)
    if raw and source["linearity"]:
        image = detector.linearise(image, coadds, source["linearity"])
    flips = tuple(axis for axis, key in enumerate(("flip_y", "flip_x")) if raw and source[key])
    return np.flip(image, flips), np.flip(saturated, flips) * np.uint8(Quality.SATURATED)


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


def _calibrate_raw(
    recipe: Recipe, image: Array, quality: Array, steps: list[str], warnings: list[str]
) -> tuple[Array, Array]:
    masters = {name: read_master(recipe[name]) for name in ("dark", "flat", "bad_pixels")}
    steps += ["overscan"] * bool(recipe["frame"]["layout"]) + ["linearity"] * bool(recipe["frame"]["linearity"])
    steps += [name for name, master in masters.items() if master is not None]
    image, quality = detector.apply_masters(image, quality, *masters.values())
    if recipe["sky"]:
        others = [
            detector.apply_masters(other, np.zeros_like(quality), *masters.values())
            for other in read_exposures(recipe["sky"])
        ]
        blanked = [
            np.where(bits & np.uint8(Quality.BAD), np.nan, pixels) for pixels, bits in ((image, quality), *others)
        ]
        sky = estimate_sky(blanked[0], blanked[1:], dithered=recipe["dithered"])
        if sky is None:
            warnings.append("no sky subtracted: the frames near it in time are not dithered far enough")
        else:
            image, quality = image - sky[0], quality | sky[1] * np.uint8(Quality.BAD)
            steps.append("sky from dithers" if recipe["dithered"] else "sky")
    return image, quality


def calibrate(recipe: Recipe, *, crop: int | None, primary: list[float] | None = None) -> Calibrated:
    facts, steps, warnings, corner = recipe["frame"], list[str](), list(recipe["warnings"]), None
    image, quality = read_exposure(facts, raw=facts["raw"])
    if facts["raw"]:
        image, quality = _calibrate_raw(recipe, image, quality, steps, warnings)
    distortion = None
    if recipe["distortion"]:
        maps = [(read_master(master), master["path"]) for master in recipe["distortion"]]
        distortion = np.stack(
            [detector.subarray(np.nan_to_num(plane), image.shape, path) for plane, path in maps if plane is not None]
        )
        steps.append("distortion, in the coordinates")
    named = [facts["primary_x"], facts["primary_y"]]
    near = primary if None in named else named
    frame = prepare(image, quality, near=(near[0], near[1]) if near else None)
    if crop:
        box = Box.of((crop, crop)).moved(round(frame.y) - crop // 2, round(frame.x) - crop // 2) & Box.of(image.shape)
        frame, corner = (
            prepare(frame.image[box.slices], frame.quality[box.slices], near=(frame.x - box.x0, frame.y - box.y0)),
            [box.x0, box.y0],
        )
        distortion = None if distortion is None else distortion[:, *box.slices]
    return Calibrated(frame, facts | {"steps": steps, "warnings": warnings, "corner": corner}, distortion)


def what_there_is(folder: Path, source: Recipe) -> dict[str, Array]:
    """The images of a frame that failed: those of its products, or else its input."""
    images = read_images(folder / "calibrated.fits", "SCI").images or {"SCI": read_exposure(source, raw=False)[0]}
    if not np.isfinite(images["SCI"]).any():
        raise DataError("the image is empty")
    return images | read_images(folder / "deconvolved.fits").images
