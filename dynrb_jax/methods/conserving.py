"""Projector splitting with the average vector field, which conserves the summed energy."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..coordinates import Modes
from ..core.linalg import dot, gram, mix, real_map
from ..core.values import as_plain_integer
from ..geometry.derivatives import Convergence, fixed_point, no_iteration, orthonormalize
from ..problem.system import System
from .base import Method, Step, Velocity, check_order
from .ensemble import Amplitudes, Ensemble, Factored, Factors, Reduced, Square
from .evaluator import Riders, Time

_JUMP = 1 / (2 - 2 ** (1 / 3))
_COMPOSITIONS = {2: (1.0,), 4: (_JUMP, 1 - 2 * _JUMP, _JUMP)}
# With no declared degree, the quadrature is exact up to this one.
_ASSUMED_DEGREE = 8


class EnergyConserving(Method):
    """Conserve the weighted sum of the samples' energies.

    The symmetric projector splitting of Lubich and Oseledets (2014) moves the basis, the core
    backward, the coefficients, the core, and the basis again. Each is a Hamiltonian flow on a
    linear subspace, whose energy the average vector field rule keeps (Quispel and McLaren, 2008):
    to round-off for a declared `degree`, else to the accuracy of four Gauss nodes.

    Attributes:
        order: 2, or 4 by the triple jump.
    """

    order: int = eqx.field(default=2, static=True, converter=as_plain_integer)

    def __check_init__(self) -> None:
        check_order(self, self.order, tuple(_COMPOSITIONS))

    def check(self, system: System) -> None:
        if system.time_dependent or system.has_force:
            cause = "a `force` does work on it" if system.has_force else "its H depends on time"
            raise ValueError(
                f"This problem has no energy for EnergyConserving to conserve, since {cause}. Use "
                "`ProjectedRK()`."
            )

    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, t: Time, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        def substep(carry: tuple, dt: Step) -> tuple:
            factors, convergence, record = _strang_step(ensemble, carry[0], t, dt)
            return (factors, carry[1].then(convergence)), record

        start = (factors, no_iteration(factors.amplitudes))
        record: PyTree
        (factors, convergence), record = jax.lax.scan(substep, start, self._substeps(dt))
        return factors, convergence, record

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        def substep(carry: tuple, inputs: tuple) -> tuple:
            dt, (before, rule, quadrature, after) = inputs
            field = functools.partial(velocity, rule)
            z, convergence = _average_field_step(field, dot(before, carry[0]), dt, quadrature)
            return (dot(after, z), carry[1].then(convergence)), None

        return jax.lax.scan(substep, (z, no_iteration(z)), (self._substeps(dt), record))[0]

    def _substeps(self, dt: Step) -> Float[Array, " substeps"]:
        return dt * jnp.asarray(_COMPOSITIONS[self.order], dt.dtype)


def _strang_step(
    ensemble: Ensemble, factors: Factors, t: Time, dt: Step
) -> tuple[Factors, Convergence, PyTree]:
    measure, reports = ensemble.measure, []
    nodes, weights = np.polynomial.legendre.leggauss(
        ((ensemble.system.degree or _ASSUMED_DEGREE) + 1) // 2
    )
    quadrature = jnp.asarray(np.stack([(1 + nodes) / 2, weights / 2], axis=1), dt.dtype)

    def flow(field: Callable, start: Array, dt: Step) -> Array:
        end, convergence = _average_field_step(
            field, start, dt, quadrature, over_devices=measure.total
        )
        reports.append(convergence)
        return end

    # Each factorisation is refined once: its round-off is biased, and would add up in the energy.
    def move_basis(w: Modes, r: Square, v: Amplitudes) -> tuple[Modes, Square]:
        k = flow(lambda k: ensemble.products(k, v, v, t)[1], mix(r.T, w), dt / 2)
        r, w = orthonormalize(k, None, None)
        return w, (r + gram(k - mix(r, w), w)).T

    def factor(z: Amplitudes) -> Factored:
        r, v, r_inverse = measure.factor(z)
        return Factored(r + measure.gram(z - mix(r, v), v), v, r_inverse)

    def move_core(reduced: Reduced, r: Square, v: Amplitudes) -> Square:
        return flow(lambda r: measure.gram(reduced(mix(r, v)), v), r, -dt / 2)

    def rebuild(old: Factors, parts: Factored, w: Modes, r: Square) -> tuple[Amplitudes, Array]:
        """The new amplitudes, and their map. What a rider has outside R's range is projected."""
        outside = jnp.eye(len(r), dtype=r.dtype) - dot(parts.r, parts.r_inverse)
        kept = dot(gram(old.modes, w).T, outside)
        z = mix(r, parts.v) + jnp.where(measure.steers, 0, mix(kept, old.amplitudes))
        return z, real_map(dot(r, parts.r_inverse) + kept)

    r, v, _ = parts = factor(factors.amplitudes)
    w, r = move_basis(factors.modes, r, v)
    reduced, rule = ensemble.restrict(w, t)
    z, before = rebuild(factors, parts, w, move_core(reduced, r, v))

    middle = Factors(w, flow(reduced, z, dt))
    r, v, _ = parts = factor(middle.amplitudes)
    w, r = move_basis(w, move_core(reduced, r, v), v)
    z, after = rebuild(middle, parts, w, r)
    return (
        Factors(w, z),
        functools.reduce(Convergence.then, reports),
        (before, rule, quadrature, after),
    )


def _average_field_step(
    field: Callable[[Array], Array],
    start: Array,
    dt: Step,
    quadrature: Float[Array, "nodes 2"],
    **options: Any,
) -> tuple[Array, Convergence]:
    """Solve x = x₀ + dt ∫₀¹ f(x₀ + s (x − x₀)) ds, by the `quadrature`'s nodes and weights."""

    def update(end: Array) -> Array:
        def add_node(mean: Array, node: Array) -> tuple[Array, None]:
            return mean + node[1] * field(start + node[0] * (end - start)), None

        return start + dt * jax.lax.scan(add_node, jnp.zeros_like(start), quadrature)[0]

    return fixed_point(update, start, **options)
