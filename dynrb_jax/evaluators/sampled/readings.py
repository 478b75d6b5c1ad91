"""Read values at the sites of an island, as rows of real numbers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ...tracing.graph import Value
from ...tracing.islands import Island

# Indices into an island's flattened shape.
Sites = Int[Array, " sites"]
Rows = Float[Array, "rows *samples"]


def at_sites(value: Value, array: Array, island: Island, sites: Sites) -> Array:
    """A row for each site, or one for a scalar; a table stays whole. Later axes are kept."""
    if value.name == "table":
        return array
    rows = flatten(value, array)
    if value.size == 1:
        return rows
    if value.shape != island.shape:
        index = jnp.unravel_index(sites, island.shape)
        sites = jnp.ravel_multi_index(index, value.shape, mode="clip")
    return rows.at[sites].get(mode="clip")


def flatten(value: Value, array: Array) -> Array:
    return jnp.asarray(array).reshape(value.size, *array.shape[len(value.shape) :])


def real_rows(arrays: Sequence[Array], dtype: DTypeLike) -> list[Rows]:
    """The arrays in a real type, a complex one as its two parts."""
    parts = ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in arrays)
    return [part.astype(dtype) for pair in parts for part in pair]


def count_tap_rows(island: Island, sites: int) -> list[int]:
    """The lengths of the blocks that `real_rows` makes of an island's taps."""
    return [1 if x.size == 1 else sites for x in island.taps for _ in range(x.parts)]


def restore_taps(island: Island, rows: Rows, sites: int) -> list[Array]:
    """Undo `real_rows`, for the stacked taps of an island."""
    blocks = iter(jnp.split(rows, np.cumsum(count_tap_rows(island, sites))[:-1]))

    def restore(tap: Value) -> Array:
        block = next(blocks)
        if tap.parts == 2:
            block = jax.lax.complex(block, next(blocks))
        whole = not jnp.issubdtype(tap.dtype, jnp.inexact)
        return (jnp.round(block) if whole else block).astype(tap.dtype)

    return [restore(tap) for tap in island.taps]
