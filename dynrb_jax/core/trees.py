"""Nested containers of arrays, stored as a JSON skeleton and numbered entries."""

import collections
import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .archive import Archive, Entries, for_file
from .values import as_integers, integer_type, is_key


def tree_entries(name: str, tree: PyTree, *, by_attribute: bool = False) -> Entries:
    """With `by_attribute`, a class with named children is stored as a named tuple would be."""
    leaves: list[Any] = []

    def outline(node: Any) -> Any:
        if node is None:
            return None
        if isinstance(node, jax.Array) and is_key(node):
            return {
                "random_key": [str(jax.random.key_impl(node)), outline(jax.random.key_data(node))]
            }
        if isinstance(node, jax.Array | np.ndarray):
            leaves.append(for_file(node))
            return len(leaves) - 1
        if type(node) in (list, tuple):
            return {type(node).__name__: [outline(child) for child in node]}
        if type(node) is dict and all(type(key) in (str, int) for key in node):
            return {"dict": [[key, outline(node[key])] for key in sorted(node)]}
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            return {"named": [[key, outline(getattr(node, key))] for key in node._fields]}
        if by_attribute and isinstance(node, dict) and all(type(key) in (str, int) for key in node):
            return {"ordered": [[key.key, outline(child)] for key, child in _children(node)]}
        if by_attribute and all(_is_attribute(key) for key, _ in _children(node)):
            return {"named": [[key.name, outline(child)] for key, child in _children(node)]}
        return {"other": [outline(leaf) for leaf in jax.tree.leaves(node)]}

    skeleton = json.dumps(outline(tree))
    return {f"{name}/skeleton": skeleton} | {f"{name}/{i}": leaf for i, leaf in enumerate(leaves)}


def _children(node: Any) -> list[tuple[Any, Any]]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [(path[0], child) for path, child in children]


def _is_attribute(key: Any) -> bool:
    return isinstance(key, jax.tree_util.GetAttrKey) and not key.name.startswith("_")


def read_tree(archive: Archive, name: str) -> PyTree:
    """A named tuple comes back in a stand-in class, and any other class as a tuple."""
    skeleton, leaves = str(archive.read(f"{name}/skeleton", "text")), dict[int, Array]()
    while (entry := f"{name}/{len(leaves)}") in archive:
        array = archive.read(entry, "any", None)
        whole = array.dtype.kind in "iu"
        leaf = as_integers(array, integer_type(array), entry) if whole else jax.device_put(array)
        leaves[len(leaves)] = leaf
    with archive.blamed(f"`{name}/skeleton` does not describe the arrays beside it"):
        return _build(json.loads(skeleton), leaves.pop)


def _build(node: Any, take: Callable[[int], Array]) -> PyTree:
    match node:
        case None:
            return None
        case int():
            return take(node)
        case {"random_key": [str(generator), data]}:
            return jax.random.wrap_key_data(_build(data, take), impl=generator)
        case {"list": children}:
            return [_build(child, take) for child in children]
        case {"tuple": children} | {"other": children}:
            return tuple(_build(child, take) for child in children)
        case {"dict": items}:
            return {key: _build(child, take) for key, child in sorted(items)}
        case {"ordered": items}:
            return collections.OrderedDict((key, _build(child, take)) for key, child in items)
        case {"named": items}:
            named = _stand_in(tuple(key for key, _ in items))
            return named(*(_build(child, take) for _, child in items))
    raise ValueError(f"Unknown node {node!r}.")


class _StandIn:
    """Marks a named tuple whose own class the file cannot hold."""


@functools.lru_cache(maxsize=64)
def _stand_in(fields: tuple[str, ...]) -> type:
    return type("Stored", (collections.namedtuple("Stored", fields), _StandIn), {})


def key_paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def in_containers_of(given: PyTree, stored: PyTree) -> PyTree:
    """`stored`, with the classes of `given` in place of its stand-ins if the two are alike."""
    nodes = jax.tree.leaves(stored, is_leaf=lambda node: isinstance(node, _StandIn))
    if any(isinstance(node, _StandIn) for node in nodes) and key_paths(given) == key_paths(stored):
        return jax.tree.unflatten(jax.tree.structure(given), jax.tree.leaves(stored))
    return stored
