"""The package reaches no private module of JAX or equinox. import-linter checks its own layers."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dynrb_jax"


def absolute_imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_private_imports():
    names = [name for path in PACKAGE.rglob("*.py") for name in absolute_imports(path)]
    theirs = [name for name in names if name[0] in ("jax", "equinox")]
    assert theirs
    assert [n for n in theirs if any(p.startswith("_") or p == "internal" for p in n)] == []
