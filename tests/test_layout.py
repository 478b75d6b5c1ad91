"""Imports run down the table in docs/code.md, never up, and reach no private module."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "dynrb_jax").rglob("*.py"))
ROWS = re.findall(r"^\| `(\w+)(?:\.py|/)` \|", (ROOT / "docs/code.md").read_text("utf-8"), re.M)


def imports(path):
    """The dotted name of all that the file imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) + 1 - node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def part_of(path):
    return Path(path.relative_to(ROOT).parts[1]).stem


def test_the_map_lists_every_part():
    assert sorted(ROWS) == sorted({part_of(path) for path in SOURCES})


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports(path):
    for name in imports(path):
        if name[0] == "dynrb_jax":
            target = name[1] if name[1:] and name[1] in ROWS else "__init__"
            assert ROWS.index(target) >= ROWS.index(part_of(path)), name
        elif name[0] in ("jax", "equinox"):
            assert not any(part.startswith("_") or part == "internal" for part in name), name
