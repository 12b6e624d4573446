"""A digest of the code that each rule runs, since Snakemake does not follow imports."""

from __future__ import annotations

import hashlib
import re
from functools import cache
from pathlib import Path

from dehalo._config.files import PACKAGE, WORKFLOW

_IMPORT = re.compile(r"^\s*from dehalo\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# A new version number changes no result, and a failed job's empty files are none.
UNCOUNTED = {PACKAGE / "_version.py", PACKAGE / "_formats" / "placeholders.py"}


@cache
def _imports(path: Path) -> frozenset[Path]:
    """The modules that a file imports from the package, and the templates beside it."""
    found = set(path.with_name("templates").glob("*")) if path.suffix == ".py" else set()
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = PACKAGE.joinpath(*module.split("."))
        found |= {base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))}
    return frozenset(file for file in found - UNCOUNTED if file.is_file())


def files_of(rule: str) -> set[Path]:
    files: set[Path] = set()
    queue = [WORKFLOW / "scripts" / f"{rule}.py"]
    while queue:
        files.add(path := queue.pop())
        queue += _imports(path) - files
    return files


@cache
def code_digest(rule: str) -> str:
    """It depends on the files' content alone, so a reinstall or a move changes nothing."""
    digests = sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in files_of(rule))
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:16]
