"""Projected Runge-Kutta, exponential where the problem has frequencies."""

import operator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, PyTree

from ..core import devices
from ..core.linalg import dot, gram, mix, real_map
from ..core.values import as_plain_integer
from ..evaluators.base import Riders, Rule, Time
from ..geometry.derivatives import Convergence, no_iteration, orthonormalize
from ..system.system import System
from .base import Method, Step, Velocity, check_order
from .ensemble import Amplitudes, Ensemble, Factored, Factors
from .exponential import TABLEAUS, final_slopes, step_weights


class ProjectedRK(Method):
    """Runge-Kutta on the projected field, with every stage retracted to rank n. The default.

    It never inverts the coefficients, so it keeps its order when singular values are tiny or
    zero (Kieri and Vandereycken, 2019). Where `balance` has found frequencies ω, the flow
    exp(−iωt) is applied exactly, which lifts the grid's limit on the step.

    Attributes:
        order: 2, 3 or 4, which is also the number of field evaluations in a step.
    """

    order: int = eqx.field(default=4, static=True, converter=as_plain_integer)
    cuts_first_step: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_order(self, self.order, tuple(TABLEAUS))

    def check(self, system: System) -> None:
        """It takes every system."""

    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, t: Time, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        weights = step_weights(self.order, ensemble.frame, dt)
        etd, rank = weights.first is not None, len(factors.modes)
        # How often each stage is retracted. At order 4, a V that still belongs to the start of the
        # step would cost the second stage one order. The result is retracted after the loop.
        sweeps = np.array([1 + (self.order == 4), *[1] * (self.order - 2), 0])

        def stage(carry: tuple, row: tuple) -> tuple:
            (point, factored, first), (node, weight, count) = carry, row
            slope = _projected_field(ensemble, point, factored, t + node * dt)
            terms = [(weight.start, factors), (weight.latest, slope.factors)]
            if etd:
                first = jax.tree.map(lambda a, b: jnp.where(node == 0, a, b), slope.factors, first)
                terms.insert(1, (weight.first, first))
            target = _combine(terms)

            def sweep(found: tuple) -> tuple:
                point, overlap = _retract(ensemble, target, found[1].v)
                return point, ensemble.measure.factor(point.amplitudes), overlap

            point, factored, overlap = jax.lax.fori_loop(
                0,
                int(sweeps.max()),
                lambda done, found: devices.when(done < count, sweep, found),
                (point, factored, jnp.zeros((rank, len(target.modes)), point.modes.dtype)),
            )
            return (point, factored, first), (slope, overlap)

        first = Factors(*(jnp.zeros_like(x, shape=(2 * rank, x.shape[1])) for x in factors))
        found: tuple
        (_, factored, _), found = jax.lax.scan(
            stage,
            (factors, ensemble.measure.factor(factors.amplitudes), first if etd else None),
            (jnp.asarray(TABLEAUS[self.order].c, t.dtype), weights, sweeps),
        )
        stacked, overlaps = found
        slopes = [jax.tree.map(operator.itemgetter(i), stacked) for i in range(self.order)]
        uses = self._uses(etd)
        terms = [(weights.final[j], slopes[j].factors) for j in uses[-1]]
        result, overlap = _retract(
            ensemble, _combine([(weights.start[-1], factors), *terms]), factored.v
        )
        record = [
            (slope.rule, _rider_map(matrix, [slopes[j] for j in used]))
            for slope, matrix, used in zip(slopes, [*overlaps[:-1], overlap], uses, strict=True)
        ]
        return result, no_iteration(result.amplitudes), record

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        # The matrices of ETD are wider, by the first slope.
        stage, history, etd = z, [], record[0][1].shape[1] > 3 * len(z)
        for used, (rule, matrix) in zip(self._uses(etd), record, strict=True):
            history.append((velocity(rule, stage), stage))
            stage = dot(matrix, jnp.concatenate([z, *(x for j in used for x in history[j])]))
        return stage, no_iteration(z)

    def _uses(self, etd: bool) -> list[list[int]]:
        """The slopes that go into each later stage, and into the result."""
        return [*([0] * etd + [i] for i in range(self.order - 1)), final_slopes(self.order, etd)]


class _Slope(NamedTuple):
    """The projected field at a stage, as factors of rank 2n.

    For any one sample, the amplitudes are `lookup` applied to its G above its z.
    """

    factors: Factors
    lookup: Complex[Array, "2*rank 2*rank"]
    rule: Rule


def _projected_field(ensemble: Ensemble, stage: Factors, factored: Factored, t: Time) -> _Slope:
    """Project F = X + iωC on the tangent space: (G − core·V)ᵀ W + Vᵀ (F V), where G = F W."""
    (w, z), (r, v, r_inverse) = stage, factored
    g, fv, rule = ensemble.products(w, z, v, t)
    rotation = jnp.zeros_like(r)
    if (omega := ensemble.frame.frequencies) is not None:
        turned = 1j * omega * w
        rotation = gram(turned, w).T
        g, fv = g + mix(rotation, z), fv + mix(r.T, turned)
    core = ensemble.measure.gram(g, v)
    identity = jnp.eye(len(r), dtype=r.dtype)
    return _Slope(
        factors=Factors(jnp.concatenate([w, fv]), jnp.concatenate([g - mix(core, v), v])),
        lookup=jnp.block([[identity, rotation - dot(core, r_inverse)], [0 * identity, r_inverse]]),
        rule=rule,
    )


def _combine(terms: list[tuple[Inexact[Array, " #pairs"], Factors]]) -> Factors:
    """The sum of the weighted terms, whose rank is the sum of theirs."""
    return Factors(
        jnp.concatenate([weight * term.modes for weight, term in terms]),
        jnp.concatenate([term.amplitudes for _, term in terms]),
    )


def _retract(ensemble: Ensemble, target: Factors, v: Amplitudes) -> tuple[Factors, Array]:
    """Cut the target A to rank n by one subspace iteration from V: W = qr(A V), Z = A W."""
    sketch = mix(ensemble.measure.gram(target.amplitudes, v).T, target.modes)
    _, modes = orthonormalize(sketch, None, None)
    overlap = gram(target.modes, modes).T
    return Factors(modes, mix(overlap, target.amplitudes)), overlap


def _rider_map(overlap: Complex[Array, "rank terms"], slopes: list[_Slope]) -> Array:
    """The real matrix that takes a rider's start, and its G and z at each slope, to its new z."""
    rank = len(overlap)
    start, *rest = jnp.split(overlap, list(range(rank, overlap.shape[1], 2 * rank)), axis=1)
    folded = [dot(block, slope.lookup) for block, slope in zip(rest, slopes, strict=True)]
    blocks = jnp.hstack([start, *folded]).reshape(rank, -1, rank)
    return jnp.hstack([real_map(blocks[:, i]) for i in range(blocks.shape[1])])
