"""The evaluator for any H: lift a chunk of samples, differentiate, project. Cost N·P."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
from jaxtyping import Array, Float, PyTree

from ..core.chunks import chunk_size, map_chunks
from ..core.rows import Fields, combine_rows, lift_rows, project_rows
from ..methods.evaluator import Coordinates, Evaluator, Products, Time
from ..problem.system import System
from ..solver.costs import COMPILING_REDUCED, Cost, Parts, Size
from .base import Choice


class Lifted(Evaluator):
    system: System
    params: PyTree

    def products(
        self, basis: Fields, x: Coordinates, v: Float[Array, "k samples"], t: Time
    ) -> Products:
        gradient = functools.partial(self.system.gradient, t=t)
        return Products(*both_products(gradient, self.params, basis, x, v), None)

    def restrict(self, basis: Fields, t: Time) -> tuple[Callable[[Coordinates], Coordinates], None]:
        gradient = functools.partial(self.system.gradient, t=t)
        return lambda x: both_products(gradient, self.params, basis, x, None)[0], None


class LiftedChoice(Choice):
    name: ClassVar[str] = "lifted"
    has_rules: ClassVar[bool] = False

    def build(self, system: System, params: PyTree) -> Lifted:
        return Lifted(system, params)

    def cost(self, system: System, size: Size) -> Cost:
        parts = Parts(system, size)
        return Cost(
            ensemble=parts.run(size.samples, size.samples * parts.lifting),
            new_sample=parts.start + parts.stages * (parts.lifting + parts.steering),
            compiling=COMPILING_REDUCED,
        )


def both_products(
    gradient: Callable[[Fields, PyTree], Fields],
    params: PyTree,
    basis: Fields,
    x: Coordinates,
    v: Float[Array, "k samples"] | None,
) -> tuple[Coordinates, Fields]:
    """Both products of `gradient` at the points x; the second is empty if there is no `v`."""

    def on_chunk(chunk: tuple, genuine: Array) -> tuple:
        x, v, params = chunk
        gradients = jax.vmap(gradient)(lift_rows(x, basis), params)
        return project_rows(gradients, basis), () if v is None else combine_rows(
            v, genuine, gradients
        )

    samples = (x.T, None if v is None else v.T, params)
    size = chunk_size(sum(field.shape[1] for field in basis) * x.dtype.itemsize)
    projected, combined = map_chunks(on_chunk, samples, size)
    return projected.T, combined
