"""Files that appear whole or not at all."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from sys import intern
from typing import Any

PARTIAL = ".partial"
_ENCODER = json.JSONEncoder(sort_keys=True, check_circular=False, default=lambda item: item.tolist())


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    """Give a hidden name beside `path` to write to, and rename it once the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def clear_partial(path: str | Path) -> None:
    """Delete what a killed job left of `path`."""
    for left in Path(path).parent.glob(f".{Path(path).name}.*{PARTIAL}"):
        left.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def to_json(value: Any) -> str:
    """Canonical JSON. Numpy scalars and arrays become plain numbers and lists."""
    return _ENCODER.encode(value)


def write_json(path: str | Path, value: Any) -> None:
    """Write only if the content differs, so that the file's date says when it last changed."""
    text = to_json(value)
    try:
        if Path(path).read_text(encoding="utf-8", errors="replace") == text:
            return
    except FileNotFoundError:
        pass
    write_text(path, text)


def _sharing_texts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {intern(key): intern(value) if type(value) is str else value for key, value in pairs}


def read_json(path: str | Path, *, compact: bool = False) -> Any:
    """The content, or None if the file is missing or damaged. If `compact`, a text that recurs is held once."""
    try:
        with open(path, encoding="utf-8") as stream:
            return json.load(stream, object_pairs_hook=_sharing_texts if compact else None)
    except (OSError, ValueError):
        return None
