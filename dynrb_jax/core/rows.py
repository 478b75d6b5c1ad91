"""Products of fields that are stored as rows, one row for each sample or direction."""

import jax
from jaxtyping import Array, Float, Inexact

from .linalg import dot, inner

# The user's arrays, (q, p) or (u,), each flattened, with one row a mode or a sample.
Fields = tuple[Inexact[Array, "rows size"], ...]


def lift_rows(coordinates: Float[Array, "*rows k"], basis: Fields) -> Fields:
    """Combine the rows of `basis`."""
    return tuple(dot(coordinates, field) for field in basis)


def combine_rows(v: Float[Array, "chunk k"], genuine: Array, fields: Fields) -> Fields:
    """Combine a chunk's genuine samples by each column of `v`."""
    # A transpose that is folded into the product sends it to a kernel of half the speed.
    return lift_rows(jax.lax.optimization_barrier(v.T * genuine), fields)


def project_rows(fields: Fields, basis: Fields) -> Float[Array, "rows k"]:
    """The inner product of each row of `fields` with each row of `basis`."""
    first, *rest = (inner(field, rows) for field, rows in zip(fields, basis, strict=True))
    return sum(rest, first)
