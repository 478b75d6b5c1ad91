"""The map between the state as the user writes it, and the solver's flat real fields."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Inexact, PyTree

from ..core.rows import Fields

ONE_ARRAY = jax.tree.structure(0)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The form of one sample's state.

    The user's functions take its *parts*: q and p, or ψ, or u. Each is a pytree of arrays. The
    solver's *fields* are (q, p), (Re ψ, Im ψ) or (u,), each with its leaves laid end to end.

    Attributes:
        shapes: The shape of each leaf of a part, in flat order.
        dtype: The real type of the fields.
        tree: The containers of a part.
        is_complex: Whether the one part is ψ.
    """

    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    tree: PyTreeDef = ONE_ARRAY
    is_complex: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid of a field. Several leaves have none in common, and count as one row."""
        return self.shapes[0] if len(self.shapes) == 1 else (self.size,)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def leaf_type(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64) if self.is_complex else self.dtype

    def matches(self, other: "Layout") -> bool:
        """Whether the two differ at most in their containers, whose classes no file can hold."""
        return dataclasses.replace(other, tree=self.tree) == self

    def describe(self) -> str:
        return f"{self.leaf_type} fields of shape {' and '.join(map(str, self.shapes))}"

    def split(self, field: Inexact[Array, "*rows size"]) -> PyTree:
        """Cut one flat field into the user's leaves, keeping any leading axes."""
        pieces = (
            field[..., start:end].reshape(field.shape[:-1] + shape)
            for (start, end), shape in zip(leaf_bounds(self), self.shapes, strict=True)
        )
        return jax.tree.unflatten(self.tree, pieces)

    def parts(self, fields: Fields) -> tuple[PyTree, ...]:
        """The arguments of H: (q, p), (ψ,) or (u,)."""
        return tuple(map(self.split, (jax.lax.complex(*fields),) if self.is_complex else fields))

    def part_types(self, field_count: int) -> tuple[PyTree, ...]:
        """The shapes and types of one sample's `parts`."""
        leaves = [jax.ShapeDtypeStruct(shape, self.leaf_type) for shape in self.shapes]
        return (jax.tree.unflatten(self.tree, leaves),) * (1 if self.is_complex else field_count)

    def unflatten(self, fields: Fields) -> Any:
        """What `initial` returns, (q, p), ψ or u, keeping any leading axes."""
        parts = self.parts(fields)
        return parts if len(parts) == 2 else parts[0]

    def flatten(self, state: Any, field_count: int) -> Fields:
        """The fields of one sample, from what `initial` or `force` returns."""
        parts = state if field_count == 2 and not self.is_complex else (state,)
        rows = [self._join(part) for part in parts]
        fields = (rows[0].real, rows[0].imag) if self.is_complex else rows
        return tuple(field.astype(self.dtype) for field in fields)

    def _join(self, part: PyTree) -> Inexact[Array, " size"]:
        leaves = zip(self.tree.flatten_up_to(part), self.shapes, strict=True)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(x), s).ravel() for x, s in leaves])


def leaf_bounds(layout: Layout) -> list[tuple[int, int]]:
    """Where each leaf begins and ends in a flat field."""
    return list(itertools.pairwise([0, *itertools.accumulate(map(math.prod, layout.shapes))]))


def per_leaf(reduce: Callable, x: Array, layout: Layout) -> Array:
    """Reduce a last axis of entries to one of leaves."""
    return jnp.stack([reduce(x[..., a:b], axis=-1) for a, b in leaf_bounds(layout)], axis=-1)


def per_entry(x: Array, layout: Layout) -> Array:
    """Spread a last axis of leaves over their entries."""
    pieces = [
        jnp.broadcast_to(x[..., leaf, None], (*x.shape[:-1], b - a))
        for leaf, (a, b) in enumerate(leaf_bounds(layout))
    ]
    return jnp.concatenate(pieces, axis=-1)
