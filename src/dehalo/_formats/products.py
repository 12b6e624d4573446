"""What all products share: a format version, provenance, and whole-or-nothing writing of FITS files."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dehalo._errors import DehaloError
from dehalo._formats.atomic import to_json, writing
from dehalo._formats.provenance import FORMAT_VERSION, Provenance
from dehalo._numerics.arrays import Array

Cards = Mapping[str, tuple[Any, str]]  # keyword: (value, comment)
_BULKY = ("SETTINGS", "INPUTS", "STATE")


def _encoded(value: Any) -> str:
    """Return a value as JSON, escaping the characters that FITS long strings treat specially."""
    text = json.dumps(json.loads(to_json(value)), separators=(",", ":"))
    return text.replace("'", r"\u0027").replace("&", r"\u0026").replace(" ", r"\u0020")


def _header(cards: Cards) -> fits.Header:
    header = fits.Header()
    for key, (value, comment) in cards.items():
        if isinstance(value, str):
            text = value.encode("unicode_escape").decode()
            header[key] = text, comment if len(text) + len(comment) < 60 else ""
        elif value is not None and np.isfinite(value):
            header[key] = value, comment
    return header


def _storable(image: Array) -> Array:
    if image.dtype.kind == "b":
        return image.astype(np.uint8)
    fits_single = image.dtype == np.float64 and 1e-30 < np.abs(np.nan_to_num(image)).max(initial=1e-29) < 1e30
    return image.astype(np.float32) if fits_single else image


def write_images(
    path: Path,
    images: Mapping[str, Array],
    provenance: Provenance,
    *,
    cards: Cards | None = None,
    image_cards: Mapping[str, Cards] | None = None,
    state: Any = None,
) -> None:
    """Write a FITS product. `cards` go in its primary header, and so does `state`, as JSON for later stages."""
    header = _header(
        {
            "DEHALO": (provenance.version, "code version"),
            "DHFORMAT": (FORMAT_VERSION, "format version"),
            "DHCODE": (provenance.code, "digest of this stage's code"),
            **(cards or {}),
        }
    )
    header["LONGSTRN"] = "OGIP 1.0"
    for key, value in zip(_BULKY, (provenance.settings, provenance.inputs, state), strict=True):
        header[key] = _encoded(value)
    hdus = [
        fits.ImageHDU(_storable(image), _header((image_cards or {}).get(name, {})), name)
        for name, image in images.items()
    ]
    with writing(path) as partial:
        fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(partial, overwrite=True)


@dataclass(frozen=True)
class Product:
    images: dict[str, Array]
    state: Any


def read_images(path: Path, *names: str) -> Product:
    """The named images that the file has, or all of them, in native byte order."""
    with fits.open(path, memmap=False) as hdus:
        if hdus[0].header.get("DHFORMAT", 0) > FORMAT_VERSION:
            raise DehaloError(
                f"{path}: this file was written by a newer dehalo ({hdus[0].header['DEHALO']}). Upgrade dehalo, or"
                " choose another folder for --out"
            )
        # The headers are parsed one by one, and none after the last image that is wanted.
        wanted = islice((hdu for hdu in islice(hdus, 1, None) if not names or hdu.name in names), len(names) or None)
        images = {hdu.name: hdu.data.astype(hdu.data.dtype.newbyteorder("=")) for hdu in wanted}
        return Product(images, json.loads(hdus[0].header["STATE"]))
