"""Projected Runge-Kutta, exponential where the problem has frequencies."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact, PyTree

from ..core.linalg import dot, gram, mix, real_map, stack_rows
from ..core.values import as_plain_integer
from ..geometry.derivatives import Convergence, no_iteration, orthonormalize
from ..problem.system import System
from .base import Method, Step, Velocity, check_order
from .ensemble import Amplitudes, Ensemble, Factored, Factors, Measure
from .evaluator import Riders, Rule, Time
from .exponential import TABLEAUS, Weights, final_slopes, step_weights
from .turning import turning_step


class ProjectedRK(Method):
    """Runge-Kutta on the projected field, with every stage retracted to rank n. The default.

    It never inverts the coefficients, so it keeps its order when singular values are tiny or
    zero (Kieri and Vandereycken, 2019). Where `balance` has found frequencies ω, the flow
    exp(−iωt) is applied exactly, which lifts the grid's limit on the step.

    Attributes:
        order: 2, 3 or 4, which is also the number of field evaluations in a step.
    """

    order: int = eqx.field(default=4, static=True, converter=as_plain_integer)
    needs_exact_field: ClassVar[bool] = False
    cuts_first_step: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_order(self, self.order, tuple(TABLEAUS))

    def check(self, system: System) -> None:
        """It takes every system."""

    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, t: Time, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        nodes, uses = TABLEAUS[self.order].c, self._uses(ensemble.frame.off_centre is not None)
        stage, slopes, record = factors, [], []
        for i, (node, used) in enumerate(zip(nodes, uses, strict=True)):
            factored = _factor(ensemble.measure, stage.amplitudes)
            products = _products(ensemble, *stage, factored.v, t + node * dt)
            if i == 0:
                omega, weights = self._flow(ensemble.system, stage, factored, products, dt)
            slopes.append(_project(ensemble.measure, stage, factored, products, omega))
            if i == self.order - 1:
                row = [weights.final[j] for j in used]
            else:
                row = [w[i] for w in (weights.first, weights.latest) if w is not None]
            terms = zip(
                [weights.start[i], *row], [factors, *(slopes[j].factors for j in used)], strict=True
            )
            target = _combine(list(terms))
            stage, overlap = _retract(ensemble.measure, target, factored.v)
            if self.order == 4 and i == 0:
                # V still belongs to the start of the step, which would cost one order.
                v = _factor(ensemble.measure, stage.amplitudes).v
                stage, overlap = _retract(ensemble.measure, target, v)
            record.append((slopes[-1].rule, _rider_map(overlap, [slopes[j] for j in used])))
        return stage, no_iteration(stage.amplitudes), record

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        # The matrices of ETD are wider, by the first slope.
        stage, history, etd = z, [], record[0][1].shape[1] > 3 * len(z)
        for used, (rule, matrix) in zip(self._uses(etd), record, strict=True):
            history.append((velocity(rule, stage), stage))
            stage = dot(matrix, jnp.concatenate([z, *(x for j in used for x in history[j])]))
        return stage, no_iteration(z)

    def _flow(
        self, system: System, start: Factors, factored: Factored, products: tuple, dt: Step
    ) -> tuple[Array | None, Weights]:
        """The frequencies that this step follows exactly, and its weights."""
        if not system.frame.may_turn:
            return system.frame.frequencies, step_weights(self.order, system.frame, dt)
        # The rows of C V and X V have the same sums of products as the weighted samples.
        return turning_step(self.order, system, mix(factored.r.T, start.modes), products[1], dt)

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


# Under `jit`, each of these is traced once for all the stages.
_factor = jax.jit(Measure.factor)
_products = eqx.filter_jit(Ensemble.products)


@eqx.filter_jit
def _project(
    measure: Measure, stage: Factors, factored: Factored, products: tuple, omega: Array | None
) -> _Slope:
    """Project F = X + iωC on the tangent space: (G − core·V)ᵀ W + Vᵀ (F V), where G = F W."""
    (w, z), (r, v, r_inverse), (g, fv, rule) = stage, factored, products
    rotation = jnp.zeros_like(r)
    if omega is not None:
        turned = 1j * omega * w
        rotation = gram(turned, w).T
        g, fv = g + mix(rotation, z), fv + mix(r.T, turned)
    core = measure.gram(g, v)
    identity = jnp.eye(len(r), dtype=r.dtype)
    return _Slope(
        factors=Factors(jnp.concatenate([w, fv]), jnp.concatenate([g - mix(core, v), v])),
        lookup=jnp.block([[identity, rotation - dot(core, r_inverse)], [0 * identity, r_inverse]]),
        rule=rule,
    )


def _combine(terms: list[tuple[Inexact[Array, " #pairs"], Factors]]) -> Factors:
    """The sum of the weighted terms, whose rank is the sum of theirs."""
    modes = jnp.concatenate([weight * term.modes for weight, term in terms])
    return Factors(modes, stack_rows([term.amplitudes for _, term in terms]))


@jax.jit
def _retract(measure: Measure, target: Factors, v: Amplitudes) -> tuple[Factors, Array]:
    """Cut the target A to rank n by one subspace iteration from V: W = qr(A V), Z = A W."""
    sketch = mix(measure.gram(target.amplitudes, v).T, target.modes)
    _, modes = orthonormalize(sketch, None, None)
    overlap = gram(target.modes, modes).T
    return Factors(modes, mix(overlap, target.amplitudes)), overlap


@jax.jit
def _rider_map(overlap: Complex[Array, "rank terms"], slopes: list[_Slope]) -> Array:
    """The real matrix that takes a rider's start, and its G and z at each slope, to its new z."""
    rank = len(overlap)
    start, *rest = jnp.split(overlap, list(range(rank, overlap.shape[1], 2 * rank)), axis=1)
    folded = [dot(block, slope.lookup) for block, slope in zip(rest, slopes, strict=True)]
    blocks = jnp.hstack([start, *folded]).reshape(rank, -1, rank)
    return jnp.hstack([real_map(blocks[:, i]) for i in range(blocks.shape[1])])
