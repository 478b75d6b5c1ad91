"""The evaluator for any H: lift a chunk of samples, differentiate, project. Cost N·P."""

import jax
from jaxtyping import Array, Float, PyTree

from ..chunks import chunk_size, map_chunks
from ..frames import Fields
from ..geometry.linalg import dot
from ..problem import System
from .base import Coordinates, Evaluator, Gradients


class Lifted(Evaluator):
    system: System
    params: PyTree

    def at(self, basis: Fields) -> Gradients:
        return LiftedGradients(self.system, self.params, basis)


class LiftedGradients(Gradients):
    system: System
    params: PyTree
    basis: Fields

    def products(
        self, x: Coordinates, v: Float[Array, "k samples"] | None
    ) -> tuple[Coordinates, Fields | None]:
        def on_chunk(chunk: tuple, genuine: Array) -> tuple:
            x, v, params = chunk
            gradients = jax.vmap(self.system.gradient)(lift_rows(x, self.basis), params)
            combined = None if v is None else combine_rows(v, genuine, gradients)
            return project_rows(gradients, self.basis), combined

        samples = (x.T, None if v is None else v.T, self.params)
        projected, combined = map_chunks(on_chunk, samples, chunk_size(self.system.sample_bytes))
        return projected.T, combined


def lift_rows(coordinates: Float[Array, "*rows k"], basis: Fields) -> Fields:
    """Combine the rows of `basis`."""
    return tuple(dot(coordinates, field) for field in basis)


def combine_rows(v: Float[Array, "chunk k"], genuine: Array, fields: Fields) -> Fields:
    """Combine a chunk's genuine samples by each column of `v`."""
    # A transpose that is folded into the product sends it to a kernel of half the speed.
    return lift_rows(jax.lax.optimization_barrier(v.T * genuine), fields)


def project_rows(fields: Fields, basis: Fields) -> Float[Array, "rows k"]:
    """The inner product of each row of `fields` with each row of `basis`."""
    first, *rest = (dot(field, rows.T) for field, rows in zip(fields, basis, strict=True))
    return sum(rest, first)
