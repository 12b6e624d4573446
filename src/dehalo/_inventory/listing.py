"""Find the input files, and give them names that are safe in paths and commands."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from typing import Any

from dehalo._errors import ConfigError
from dehalo._readers.fits_bytes import SUFFIX

Entry = dict[str, Any]  # one frame of the inventory
STATE_FOLDER = ".dehalo"
RESULT_FOLDERS = ("frames", "epochs", "targets", "masters", "report", "logs")


def short_hash(text: str, length: int = 8) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:length]


def slug(text: str) -> str:
    """Letters, digits, - and _ only, starting with a letter or digit."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_-]+", "_", letters).strip("_-")[:48] or "unnamed"


def file_id(path: str) -> str:
    """The id of a file that is new to a campaign. Adding or removing other files renames nothing."""
    return f"{slug(SUFFIX.sub('', os.path.basename(path)))}-{short_hash(path)}"


def target_id(name: str) -> str:
    """The name itself where it is safe. Otherwise a hash keeps apart the names that share a slug."""
    return name if slug(name) == name else f"{slug(name)}-{short_hash(name, 6)}"


def list_files(inputs: list[str]) -> list[str]:
    """Each file once. Folders are searched for FITS names, skipping hidden entries and results folders."""
    if not inputs:
        raise ConfigError("no inputs. Name FITS files or folders on the command line, or under `inputs` in the config")
    found: dict[str, str] = {}
    visited: set[str] = set()
    for item in inputs:
        if not os.path.exists(item):
            raise ConfigError(f"{item}: no such file or folder. Check the path")
        if not os.path.isdir(item) and not os.path.basename(item).startswith("._"):
            found.setdefault(os.path.realpath(item), item)
        for folder, children, names in os.walk(item, onerror=_refuse, followlinks=True):
            ours = RESULT_FOLDERS if STATE_FOLDER in children else ()
            seen = (real := os.path.realpath(folder)) in visited
            visited.add(real)
            children[:] = (
                [] if seen else sorted(name for name in children if not name.startswith(".") and name not in ours)
            )
            for name in sorted(names):
                if SUFFIX.search(name) and not name.startswith("."):
                    path = os.path.join(folder, name)
                    found.setdefault(os.path.realpath(path) if os.path.islink(path) else os.path.join(real, name), path)
    if not found:
        raise ConfigError(
            f"{', '.join(inputs)}: no FITS files (.fits, .fit or .fts, plain or compressed). Check the path"
        )
    return sorted(found.values())


def _refuse(error: OSError) -> None:
    if not isinstance(error, NotADirectoryError):
        raise ConfigError(f"{error.filename}: the folder cannot be listed ({error.strerror}). Check its permissions")


def stamp(path: str) -> list[int]:
    """Changes whenever the content may have: the inode's date moves even if a copy restores the file's."""
    try:
        status = os.stat(path)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def content_hash(path: str) -> str:
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:24]
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}). Check the path") from error
