"""Projected Runge-Kutta, exponential where the problem has frequencies."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, PyTree

from ..core.linalg import dot, gram, mix, real_map
from ..evaluators.base import Tensor
from ..geometry.derivatives import Convergence, no_iteration, orthonormalize
from ..geometry.tableaus import HEUN3, MIDPOINT, RK4
from ..system.frames import Modes
from .base import Method, Riders, Step, Velocity, check_order
from .ensemble import Amplitudes, Ensemble, Factored, Factors

_TABLEAUS = {2: MIDPOINT, 3: HEUN3, 4: RK4}


class ProjectedRK(Method):
    """Runge-Kutta on the projected field, with every stage retracted to rank n. The default.

    It never inverts the coefficients, so it keeps its order when singular values are tiny or
    zero (Kieri and Vandereycken, 2019). Where `balance` has found frequencies ω, the flow
    exp(−iωt) is applied exactly (Lawson, 1967), which lifts the grid's limit on the step.

    Attributes:
        order: 2, 3 or 4, which is also the number of field evaluations in a step.
    """

    order: int = eqx.field(default=4, static=True)
    cuts_first_step: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_order(self, self.order, tuple(_TABLEAUS))

    def _stages(self) -> list[tuple[float, dict[int, float]]]:
        """For each later stage and for the result: its node, and its weights on earlier slopes."""
        tableau = _TABLEAUS[self.order]
        rows = zip((*tableau.c[1:], 1.0), (*tableau.a[1:], tableau.b), strict=True)
        return [(node, {j: a for j, a in enumerate(row) if a}) for node, row in rows]

    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        nodes = _TABLEAUS[self.order].c
        fractions = {c - nodes[j] for c, weights in self._stages() for j in (0, *weights)} - {0}
        phases = ensemble.frame.phases(dt, fractions)

        def flow(modes: Modes, fraction: float) -> Modes:
            return modes * phases[fraction] if fraction in phases else modes

        stage, slopes, record = factors, [], []
        for node, weights in self._stages():
            factored = ensemble.measure.factor(stage.amplitudes)
            slopes.append(_projected_field(ensemble, stage, factored))
            terms = [Factors(flow(factors.modes, node), factors.amplitudes)] + [
                Factors(flow(slopes[j].modes, node - nodes[j]) * (a * dt), slopes[j].amplitudes)
                for j, a in weights.items()
            ]
            target = Factors(*map(jnp.concatenate, zip(*terms, strict=True)))
            stage, overlap = _retract(ensemble, target, factored.v)
            if self.order == 4 and len(slopes) == 1:
                # V still belongs to the start of the step, which would cost one order.
                v = ensemble.measure.factor(stage.amplitudes).v
                stage, overlap = _retract(ensemble, target, v)
            record.append((slopes[-1].tensor, _rider_map(overlap, [slopes[j] for j in weights])))
        return stage, no_iteration(stage.amplitudes), record

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        stage, history = z, []
        for (_, weights), (tensor, matrix) in zip(self._stages(), record, strict=True):
            history.append((velocity(tensor, stage), stage))
            stage = dot(matrix, jnp.concatenate([z, *(x for j in weights for x in history[j])]))
        return stage, no_iteration(z)


class _Slope(NamedTuple):
    """The projected field at a stage, as factors of rank 2n.

    For any one sample, `amplitudes` is `lookup` applied to its G above its z.
    """

    modes: Modes
    amplitudes: Amplitudes
    lookup: Complex[Array, "2*rank 2*rank"]
    tensor: Tensor


def _projected_field(ensemble: Ensemble, stage: Factors, factored: Factored) -> _Slope:
    """Project F = X + iωC on the tangent space: (G − core·V)ᵀ W + Vᵀ (F V), where G = F W."""
    (w, z), (r, v, r_inverse) = stage, factored
    g, fv, tensor = ensemble.products(w, z, v)
    rotation = jnp.zeros_like(r)
    if (omega := ensemble.frame.frequencies) is not None:
        turned = 1j * omega * w
        rotation = gram(turned, w).T
        g, fv = g + mix(rotation, z), fv + mix(r.T, turned)
    core = ensemble.measure.gram(g, v)
    identity = jnp.eye(len(r), dtype=r.dtype)
    return _Slope(
        modes=jnp.concatenate([w, fv]),
        amplitudes=jnp.concatenate([g - mix(core, v), v]),
        lookup=jnp.block([[identity, rotation - dot(core, r_inverse)], [0 * identity, r_inverse]]),
        tensor=tensor,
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
