"""Find the images in a FITS file from its headers alone.

Observatory headers break the standard in ways that make astropy read pixels as cards, and it trusts the sizes that a
header claims. This reader skips what it cannot parse, and checks every size before anything is allocated.
"""

from __future__ import annotations

import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dehalo._errors import DataError

BLOCK, CARD = 2880, 80
MAX_SIDE = 8192
MAX_PLANES = 10_000
MAX_BYTES = 16 * 2**30  # of one file, decompressed
MAX_HEADER_BLOCKS = 1000
MAX_EXTENSIONS = 1000
SMALLEST_SIDE = 32
SUFFIX = re.compile(r"\.(fits?|fts)(\.(gz|z|fz))?$|\.fz$", re.IGNORECASE)
_CARD = re.compile(r"(?:HIERARCH +([^=]+?)|([A-Za-z0-9_-]{1,8})) *= *(?:'((?:[^']|'')*)'?|([^/]*))")
_KEYWORD = re.compile(rb"[A-Za-z0-9_ -]{8}")
_PRINTABLE = bytes(range(32, 127))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")

Cards = dict[str, str]


def number(cards: Cards, key: str) -> float | None:
    """A card as a finite number, also if it was written as a string."""
    text = cards.get(key, "")
    value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


@dataclass(frozen=True)
class Image:
    """One image HDU. `cards` include the primary header's. `shape` is (planes, height, width)."""

    index: int
    cards: Cards
    shape: tuple[int, int, int]
    header_start: int
    data_start: int
    data_bytes: int
    tiled: bool


@dataclass(frozen=True)
class Contents:
    """`problem` says why the scan stopped early, if it did."""

    primary: Cards
    images: tuple[Image, ...]
    problem: str | None


@contextmanager
def open_bytes(path: str) -> Iterator[Any]:
    """The file's bytes, decompressed. Its content decides how, not its name."""
    try:
        with open(path, "rb") as raw:
            magic = raw.read(2)
            raw.seek(0)
            if magic == b"\x1f\x9d":
                import uncompresspy

                yield uncompresspy.LZWFile(raw, warn_truncation=False)
            else:
                yield gzip.GzipFile(fileobj=raw) if magic == b"\x1f\x8b" else raw
    except (EOFError, zlib.error, gzip.BadGzipFile, ValueError) as error:
        raise DataError(f"the compressed file is truncated or damaged ({error}). Fetch it again") from error
    except OSError as error:
        raise DataError(f"cannot be read ({error.strerror}). Check the path and its permissions") from error


def _is_end(card: bytes) -> bool:
    return card.rstrip(b" \0") == b"END"


def _is_text(block: bytes) -> bool:
    """Whether a block goes on with cards, for a header that has no END."""
    if any(_is_end(block[at : at + CARD]) for at in range(0, len(block), CARD)):
        return True  # whatever follows it: NIRC2 pads with stray bytes
    text = block.rstrip(b"\0")
    keywords = sum(bool(_KEYWORD.match(text, at)) for at in range(0, len(text), CARD))
    return 2 * CARD * keywords > len(text) > 2 * len(text.translate(None, _PRINTABLE))


def _read_cards(stream: Any, start: int) -> tuple[Cards, int] | None:
    """The cards of the header at `start`, first one winning, and where its data begin. None if no header is there."""
    stream.seek(start)
    cards: Cards = {}
    for count in range(MAX_HEADER_BLOCKS):
        block = stream.read(BLOCK)
        extension = block.startswith(b"XTENSION")
        if count == 0 and not (extension or (start == 0 and block.startswith(b"SIMPLE"))):
            return None
        if count and (extension or not _is_text(block)):
            return cards, start + count * BLOCK
        for at in range(0, len(block), CARD):
            raw = block[at : at + CARD]
            if _is_end(raw):
                return cards, start + (count + 1) * BLOCK
            try:
                text = raw.decode()
            except UnicodeDecodeError:
                text = raw.decode("latin-1")
            if found := _CARD.match(text.replace("\0", " ")):
                value = found[4] if found[3] is None else found[3].replace("''", "'")
                if value.strip():
                    cards.setdefault(" ".join((found[1] or found[2]).upper().split()), value.strip())
    raise DataError(
        f"a header is longer than {MAX_HEADER_BLOCKS * BLOCK // CARD} cards. The file is damaged: fetch it again"
    )


def _axes(cards: Cards, prefix: str = "") -> list[int]:
    def whole(key: str) -> int:
        value = number(cards, prefix + key)
        if value is None or value < 0 or value != int(value):
            raise DataError(f"the {prefix + key} card is missing or invalid. Mend the header, or fetch the file again")
        return int(value)

    return [whole(f"NAXIS{axis + 1}") for axis in range(min(whole("NAXIS"), 999))]


def _shape(axes: list[int]) -> tuple[int, int, int] | None:
    long = [side for side in axes if side != 1]
    if len(long) < 2 or 0 in long or min(long[:2]) < SMALLEST_SIDE:
        return None
    planes = math.prod(long[2:])
    if max(long[:2]) > MAX_SIDE:
        raise DataError(
            f"the image is {long[0]} x {long[1]} px, above the limit of {MAX_SIDE} a side. Cut out the target"
        )
    if planes > MAX_PLANES:
        raise DataError(f"the cube has {planes} planes, above the limit of {MAX_PLANES}. Co-add or split it")
    return planes, long[1], long[0]


def _walk(stream: Any, size: int | None, primary: Cards, images: list[Image]) -> None:
    start = 0
    for index in range(MAX_EXTENSIONS):
        found = _read_cards(stream, start)
        if found is None:
            if index == 0:
                raise DataError("not a FITS file: it does not start with SIMPLE. Remove it from the inputs")
            return
        cards, data_start = found
        if index == 0:
            primary.update(cards)
        axes, bits, tiled = _axes(cards), number(cards, "BITPIX"), cards.get("ZIMAGE") == "T"
        if bits not in (8, 16, 32, 64, -32, -64):
            raise DataError("the BITPIX card is missing or invalid. Mend the header, or fetch the file again")
        heap = max(int(number(cards, "PCOUNT") or 0), 0) if index else 0
        length = abs(int(bits)) // 8 * math.prod(axes) + heap if axes else 0
        shape = (
            _shape(_axes(cards, "Z") if tiled else axes) if tiled or cards.get("XTENSION", "IMAGE") == "IMAGE" else None
        )
        if max(data_start + length, 4 * math.prod(shape or (0,)) * tiled) > MAX_BYTES:
            raise DataError(f"it would decompress to more than the limit of {MAX_BYTES >> 30} GiB. Split it")
        if length and not _reaches(stream, size, data_start + length):
            cause = "holds a header but no pixels" if size is not None and size <= data_start else "is truncated"
            raise DataError(f"the file {cause}: HDU {index} needs {length} bytes of data. Fetch it again")
        if shape:
            own = {
                key: value for key, value in primary.items() if index == 0 or key not in ("BSCALE", "BZERO", "BLANK")
            }
            own |= cards | {"NAXIS1": str(shape[2]), "NAXIS2": str(shape[1])}
            own["BITPIX"] = cards.get("ZBITPIX", "") if tiled else str(int(bits))
            images.append(Image(index, own, shape, start, data_start, length, tiled))
        start = data_start + -(-length // BLOCK) * BLOCK


def _reaches(stream: Any, size: int | None, end: int) -> bool:
    if size is not None:
        return size >= end
    stream.seek(end - 1)
    return bool(stream.read(1))


def scan(path: str) -> Contents:
    """List a file's images. A bad file gives what could be read, and the problem."""
    primary: Cards = {}
    images: list[Image] = []
    try:
        with open_bytes(path) as stream:
            _walk(stream, os.path.getsize(path) if hasattr(stream, "raw") else None, primary, images)
        if not images:
            raise DataError(
                f"the file holds only headers or tables, and no image of {SMALLEST_SIDE} px a side or more."
                " Fetch the full file"
            )
    except DataError as error:
        return Contents(primary, tuple(images), str(error))
    return Contents(primary, tuple(images), None)
