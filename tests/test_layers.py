"""Each subpackage imports only what its `__init__` says that it may."""

import ast
import re
from pathlib import Path

import pytest

import dehalo

PACKAGES = sorted(path.parent for path in Path(dehalo.__file__).parent.glob("*/__init__.py"))


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_imports_keep_to_the_stated_layers(package):
    allowed = set(re.findall(r"_\w+", (package / "__init__.py").read_text().split("May import:")[1]))
    nodes = [node for path in package.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    used = {name.split(".")[1] for name in names if name.startswith("dehalo.")}
    assert used & {other.name for other in PACKAGES} <= allowed | {package.name}
