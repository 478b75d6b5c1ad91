"""The evaluator for polynomial H: the paper's tensorial reduction, by autodiff. Cost N + P.

∇H(Uᵀx, θ) = Tᵀ m(x, θ), where m lists the monomials. The rows of T are the Taylor coefficients
at zero, which nested forward derivatives along the basis give exactly.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..chunks import map_chunks
from ..frames import Fields
from ..geometry.linalg import dot
from ..problem import System
from .base import Coordinates, Evaluator, Gradients
from .degree import Powers
from .lifted import lift_rows, project_rows
from .monomials import Monomials, taylor_weights


class Polynomial(Evaluator):
    system: System
    params: PyTree
    monomials: Monomials = eqx.field(static=True)

    def at(self, basis: Fields) -> "PolynomialGradients":
        tensor = [self._coefficients(basis, block) for block in self.monomials.blocks]
        parameters = self.monomials.parameters(self.params).astype(self.system.layout.dtype)
        reduced = jnp.concatenate([project_rows(block, basis) for block in tensor]).T
        return PolynomialGradients(self.monomials, parameters, reduced, tensor)

    def _coefficients(self, basis: Fields, block: Powers) -> Fields:
        """The rows of T for one block of monomials."""
        directions, *sizes = self.monomials.sizes
        dtype = self.system.layout.dtype

        def gradient(fields: Fields, theta: Array) -> Fields:
            return self.system.gradient(fields, self._sample(theta))

        def derivative(factors: Array, weight: Array) -> Fields:
            function = gradient
            for index in factors[: block[0]]:
                function = _along(function, 0, tuple(field[index] for field in basis))
            for index in factors[block[0] :]:
                unit = jax.nn.one_hot(index - directions, sum(sizes), dtype=dtype)
                function = _along(function, 1, unit)
            value = function(self.system.zeros(), jnp.zeros(sum(sizes), dtype))
            return tuple(weight * field for field in value)

        factors = self.monomials.factors(block)
        return jax.vmap(derivative)(factors, taylor_weights(factors).astype(dtype))

    def _sample(self, theta: Float[Array, " parameters"]) -> PyTree:
        """One sample's parameters, with `theta` in the leaves that are variables."""
        leaves, tree = jax.tree.flatten(self.params)
        pieces = jnp.split(theta, np.cumsum(self.monomials.sizes[1:-1], dtype=int))
        return tree.unflatten(
            piece.reshape(leaf.shape[1:]).astype(leaf.dtype) if piece.size else leaf[0]
            for leaf, piece in zip(leaves, pieces, strict=True)
        )


def _along(function: Callable, argument: int, direction: PyTree) -> Callable:
    """The derivative of `function` along `direction` in one of its arguments."""

    def derivative(*args: PyTree) -> PyTree:
        def varied(x: PyTree) -> PyTree:
            return function(*args[:argument], x, *args[argument + 1 :])

        return jax.jvp(varied, (args[argument],), (direction,))[1]

    return derivative


class PolynomialGradients(Gradients):
    monomials: Monomials = eqx.field(static=True)
    parameters: Float[Array, "parameters samples"]
    reduced: Float[Array, "directions m"]
    # T, in the blocks of the monomials: joining them would copy it.
    tensor: list[Fields]

    def products(
        self, x: Coordinates, v: Float[Array, "k samples"] | None
    ) -> tuple[Coordinates, Fields | None]:
        def on_chunk(chunk: tuple, genuine: Array) -> tuple:
            variables, v = chunk
            values = self.monomials(variables)
            return dot(self.reduced, values), None if v is None else dot(v * genuine, values.T)

        samples = (jnp.concatenate([x, self.parameters]), v)
        size = self.monomials.chunk_size(x.dtype)
        projected, moments = map_chunks(on_chunk, samples, size, axis=-1)
        if v is None:
            return projected, None
        ends = np.cumsum([len(block[0]) for block in self.tensor])
        parts = map(lift_rows, jnp.split(moments, ends[:-1], axis=1), self.tensor)
        return projected, jax.tree.map(lambda first, *rest: sum(rest, first), *parts)
