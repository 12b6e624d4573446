"""A digest of the code that each rule runs, since Snakemake does not follow imports."""

from __future__ import annotations

import ast
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from dehalo._config.files import PACKAGE, WORKFLOW

_STATEMENT = re.compile(r"^[ \t]*((?:from +[\w.]+ +)?import +(?:\([^)]*\)|(?:.*\\\n)*.*))", re.MULTILINE)
# A new version number changes no result, and a failed job's empty files are none.
UNCOUNTED = {PACKAGE / "__init__.py", PACKAGE / "_version.py", PACKAGE / "_formats" / "placeholders.py"}


def _named(path: Path) -> Iterator[str]:
    """Each dotted name that a file imports. Parsing only those lines is 30 times quicker."""
    for statement in _STATEMENT.findall(path.read_text(encoding="utf-8")):
        if PACKAGE.name not in statement and not statement.removeprefix("from").lstrip().startswith("."):
            continue
        try:
            node = ast.parse(statement).body[0]
        except SyntaxError:  # prose in a docstring
            continue
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = path.parents[node.level - 1].relative_to(PACKAGE.parent).parts if node.level else ()
            base = ".".join(filter(None, (*above, node.module)))
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@cache
def _sources() -> dict[str, Path]:
    """The file of each of the package's modules, by its dotted name."""
    names = {path: path.relative_to(PACKAGE.parent).with_suffix("").parts for path in PACKAGE.rglob("*.py")}
    return {".".join(parts).removesuffix(".__init__"): path for path, parts in names.items()}


@cache
def _imports(path: Path) -> frozenset[Path]:
    """The package's files that a file imports, however it spells that, and the templates beside it."""
    if path.suffix != ".py":
        return frozenset()
    names = {name for module in _named(path) for name in (module, module.rpartition(".")[0])}
    found = {_sources()[name] for name in names & _sources().keys()} | set(_templates(path.parent))
    return frozenset(found - UNCOUNTED)


@cache
def _templates(folder: Path) -> tuple[Path, ...]:
    return tuple(path for path in (folder / "templates").glob("*") if path.is_file())


def modules_of(rule: str) -> list[str]:
    """The package's modules that a rule's script names."""
    return [name for name in _named(WORKFLOW / "scripts" / f"{rule}.py") if name in _sources()]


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
