"""Read the pixels of an input file, one plane at a time."""

from __future__ import annotations

import warnings

import numpy as np

from dehalo._errors import DataError
from dehalo._formats.fits_headers import Image, number, open_bytes, scan
from dehalo._numerics.arrays import Array

TYPES = {"8": "u1", "16": ">i2", "32": ">i4", "64": ">i8", "-32": ">f4", "-64": ">f8"}


def find_image(path: str, index: int | None = None) -> Image:
    """The image in HDU `index`, or the file's first."""
    contents = scan(path)
    for image in contents.images:
        if index in (None, image.index):
            return image
    raise DataError(contents.problem or f"HDU {index} holds no image any more. Run again")


def read_plane(path: str, image: Image, plane: int = 0) -> Array:
    """Physical values as float32, with NaN for blank pixels."""
    _, height, width = image.shape
    if image.tiled:
        return _read_tiled(path, image, plane)
    kind = np.dtype(TYPES[image.cards["BITPIX"]])
    size = height * width * kind.itemsize
    with open_bytes(path) as stream:
        stream.seek(image.data_start + plane * size)
        raw = stream.read(size)
    if len(raw) < size:
        raise DataError("the file is truncated. Fetch it again")
    stored = np.frombuffer(raw, kind).reshape(height, width)
    with np.errstate(all="ignore"):
        values = (stored * np.float64(number(image.cards, "BSCALE") or 1) + (number(image.cards, "BZERO") or 0)).astype(
            np.float32
        )
    if kind.kind != "f" and (blank := number(image.cards, "BLANK")) is not None:
        values[stored == blank] = np.nan
    return values


def _read_tiled(path: str, image: Image, plane: int) -> Array:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, ignore_missing_end=True) as hdus:
            hdu = hdus[image.index]
            long = [axis for axis, side in enumerate(hdu.shape) if side > 1]
            leading = np.unravel_index(plane, hdu.shape[: long[-2]]) if long[-2] else ()
            return np.array(hdu.section[(*map(int, leading), ...)], np.float32).reshape(image.shape[1:])
    except MemoryError:
        raise
    except Exception as error:  # the codecs raise types of their own
        raise DataError(
            f"the tile-compressed image cannot be decoded ({error}). Fetch it again, or funpack it"
        ) from error
