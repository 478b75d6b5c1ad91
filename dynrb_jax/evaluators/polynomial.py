"""The evaluator for polynomial H: the paper's tensorial reduction, by autodiff. Cost N + P.

∇H(Uᵀx, θ) = Tᵀ m(x, θ), where m lists the monomials. Nested forward derivatives at zero pick out
the part of ∇H that has one degree, and its values at a few sums of basis vectors give the rows
of T, by polarisation. Both products are linear in those values, so T itself is never stored.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.chunks import map_chunks
from ..core.linalg import dot, split
from ..core.rows import Fields
from ..core.status import Cause, Status, Verdict, flag
from ..methods.evaluator import Coordinates, Evaluator, Products, Rider, Riders, Time, turn
from ..problem.system import System
from ..solver.costs import COMPILING_EXPANSION, COMPILING_REDUCED, MONOMIAL_COST, Cost, Parts, Size
from .base import Choice
from .lifted import Lifted, both_products
from .monomials import Monomials, polarize

# The samples that are lifted too, to test the expansion. Cancellation affects all samples alike.
_COMPARED = 4


class PolynomialRider(Rider):
    """The rule is a matrix, which maps a sample's monomials to its velocity."""

    monomials: Monomials = eqx.field(static=True)

    def bind(self, system: System, params: PyTree, casimirs: Array) -> Callable:
        parameters = self.monomials.parameters(params).astype(casimirs.dtype)
        constants = jnp.concatenate([casimirs, parameters])

        @jax.jit
        def velocity(rule: Array, z: Riders) -> Riders:
            return dot(rule, self.monomials(jnp.concatenate([z, constants])))

        return lambda ride, kept, z: ride(velocity, kept, z)

    def chunk_size(self, rank: int, dtype: np.dtype) -> int:
        return self.monomials.chunk_size(dtype)

    def suits(self, directions: int, dtype: np.dtype, params: PyTree, tape: PyTree) -> bool:
        mine, leaves = self.monomials, jax.tree.leaves(tape)
        expected = Monomials.of_gradient(frozenset(mine.blocks), directions, params)
        typed = all(np.finfo(x.dtype).dtype == dtype for x in leaves if eqx.is_inexact_array(x))
        # Tracing a ride lists the monomials, so bound their number first.
        most = sum(math.prod(leaf.shape[2:]) for leaf in leaves) if leaves else math.inf
        return typed and mine.sizes == expected.sizes and mine.count <= most


class Polynomial(Evaluator):
    system: System
    params: PyTree
    monomials: Monomials = eqx.field(static=True)

    def products(
        self, basis: Fields, x: Coordinates, v: Float[Array, "k samples"], t: Time
    ) -> Products:
        def add_moments(chunk: tuple, genuine: Array) -> tuple:
            return None, dot(chunk[1] * genuine, self.monomials(chunk[0]).T)

        _, moments = self._map(add_moments, (self._variables(x), v))
        tensor, combined = self._expand(basis, moments, t)
        return Products(self._apply(tensor, x), combined, self._rule(tensor))

    def restrict(
        self, basis: Fields, t: Time
    ) -> tuple[Callable[[Coordinates], Coordinates], Array]:
        tensor, _ = self._expand(basis, None, t)
        return functools.partial(self._apply, tensor), self._rule(tensor)

    def rider(self) -> PolynomialRider:
        return PolynomialRider(self.monomials)

    def check(self, basis: Fields, x: Coordinates, t: Time, span: Time) -> Verdict:
        """Lift a few samples too: about zero, terms such as those of (q − 1000)⁴ cancel."""
        eps, count = float(jnp.finfo(x.dtype).eps), x.shape[1]
        # Each sample comes twice. Moved by a few last digits, it shows the round-off of any way.
        picked = np.tile(np.linspace(0, count - 1, _COMPARED).astype(int), 2)
        x = x[:, picked] * np.repeat([1, 1 + 4 * eps], _COMPARED).astype(x.dtype)
        few = jax.tree.map(lambda leaf: leaf[picked], self.params)
        expanded, lifted = (
            way.restrict(basis, t)[0](x)[: len(x) - self.system.casimir_count]
            for way in (dataclasses.replace(self, params=few), Lifted(self.system, few))
        )
        # The size of x is no measure of what matters, since it holds the origin.
        allowed = 2 * eps**0.5 * jnp.abs(lifted) + 8 * jnp.abs(
            lifted - jnp.roll(lifted, _COMPARED, 1)
        )
        table = jnp.stack([expanded - lifted, allowed, x[: len(lifted)]])
        error, allowed, size = jnp.abs(table).max(axis=(1, 2))
        lost = (error > allowed) & (error * span > 64 * eps * size)
        return flag(lost, Status.ROUND_OFF).because(Cause.CANCELLED_TERMS)

    def _rule(self, tensor: Array) -> Float[Array, "2*rank monomials"]:
        return split(turn(tensor, (len(tensor) - self.system.casimir_count) // 2))

    def _apply(self, tensor: Array, x: Coordinates) -> Coordinates:
        return self._map(lambda y, _: (dot(tensor, self.monomials(y)), None), self._variables(x))[0]

    def _variables(self, x: Coordinates) -> Float[Array, "variables samples"]:
        return jnp.concatenate([x, self.monomials.parameters(self.params).astype(x.dtype)])

    def _map(self, function: Callable, samples: PyTree) -> tuple:
        size = self.monomials.chunk_size(self.system.layout.dtype)
        return map_chunks(function, samples, size, axis=-1)

    def _expand(
        self, basis: Fields, moments: Float[Array, "k monomials"] | None, t: Time
    ) -> tuple[Float[Array, "directions monomials"], Fields]:
        """T projected on the basis, and T's rows combined by each row of `moments`."""
        dtype, done, tensor, combined = self.system.layout.dtype, 0, [], []
        for block in self.monomials.blocks:
            points, parameters, terms, weights = polarize(self.monomials.sizes, block)
            weights, v = weights.astype(dtype), None
            if moments is not None:
                shares = weights[..., None] * moments.T[done : done + len(terms), None]
                v = jnp.zeros((len(points), len(moments)), dtype).at[terms].add(shares).T
            part = functools.partial(self._homogeneous_part, block[0], t)
            values, sums = both_products(part, parameters, basis, jnp.asarray(points.T, dtype), v)
            tensor.append((weights[..., None] * values.T[terms]).sum(axis=1))
            combined.append(sums)
            done += len(terms)
        return jnp.concatenate(tensor).T, jax.tree.map(lambda a, *rest: sum(rest, a), *combined)

    def _homogeneous_part(
        self, degree: int, t: Time, u: Fields, parameters: Int[Array, " k"]
    ) -> Fields:
        """At zero, the derivative of ∇H: `degree` times along u, and once by each parameter."""
        count, dtype = sum(self.monomials.sizes[1:]), self.system.layout.dtype

        def gradient(fields: Fields, theta: Array) -> Fields:
            return self.system.gradient(fields, self._sample(theta), t)

        function: Callable = gradient
        for _ in range(degree):
            function = _directional_derivative(function, 0, u)
        for index in parameters:
            function = _directional_derivative(
                function, 1, jax.nn.one_hot(index, count, dtype=dtype)
            )
        return function(self.system.zeros(), jnp.zeros(count, dtype))

    def _sample(self, theta: Float[Array, " parameters"]) -> PyTree:
        """One sample's parameters, with `theta` in the leaves that are variables."""
        leaves, tree = jax.tree.flatten(self.params)
        pieces = jnp.split(theta, np.cumsum(self.monomials.sizes[1:-1], dtype=int))
        return jax.tree.unflatten(
            tree,
            [
                piece.reshape(leaf.shape[1:]).astype(leaf.dtype) if piece.size else leaf[0]
                for leaf, piece in zip(leaves, pieces, strict=True)
            ],
        )


class PolynomialChoice(Choice):
    monomials: Monomials = eqx.field(static=True)
    name: ClassVar[str] = "polynomial"

    def build(self, system: System, params: PyTree) -> Polynomial:
        return Polynomial(system, params, self.monomials)

    def cost(self, system: System, size: Size) -> Cost:
        parts, count = Parts(system, size), self.monomials.count
        tensor, product = count * parts.lifting, count * (parts.directions + MONOMIAL_COST)
        return Cost(
            ensemble=parts.run(size.samples, size.moving * tensor + size.samples * 2 * product),
            new_sample=parts.start + parts.stages * (product + parts.riding),
            compiling=COMPILING_REDUCED + COMPILING_EXPANSION,
        )


def _directional_derivative(function: Callable, argument: int, direction: PyTree) -> Callable:
    """The derivative of `function` along `direction` in one of its arguments."""

    def derivative(*args: PyTree) -> PyTree:
        def varied(x: PyTree) -> PyTree:
            return function(*args[:argument], x, *args[argument + 1 :])

        return jax.jvp(varied, (args[argument],), (direction,))[1]

    return derivative
