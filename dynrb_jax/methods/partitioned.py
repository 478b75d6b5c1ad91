"""The paper's method: Gauss on the coefficients, an explicit scheme on the basis."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..coordinates import Modes
from ..core.linalg import gram, mix
from ..core.values import as_plain_integer
from ..geometry.derivatives import Convergence
from ..geometry.schemes import BasisScheme, Tangent
from .base import Method, Step, Velocity, check_order
from .ensemble import Amplitudes, Ensemble, Factors, normal_part
from .evaluator import Riders, Rule, Time
from .gauss import TABLEAUS, gauss_step

# The explicit tableau has a stage at the start, of weight zero, and then the nodes and weights of
# the Gauss method. Sharing them meets every coupling condition up to order 3, which leaves
# Σ bᵢ aᵢⱼ cⱼ = 1/6 to fix its last row.
_EARLY, _LATE = map(sum, TABLEAUS[2])
_EXPLICIT = {
    2: ((1 / 2,), (0, 1.0)),
    3: ((_EARLY,), (_LATE - 1 / (3 * _EARLY), 1 / (3 * _EARLY)), (0, 1 / 2, 1 / 2)),
}


class PartitionedRK(Method):
    """The partitioned Runge-Kutta method of Pagliantini (2021).

    The coefficients take a symplectic Gauss step, and the basis an explicit step that stays on
    the manifold. The basis moves as S⁻¹, so small singular values demand small steps. Directions
    below a relative √eps are left out of that inverse.

    Attributes:
        order: 2 (implicit and explicit midpoint), or 3 (two Gauss stages and three explicit ones).
        basis: `Tangent()`, the paper's Algorithm 2, or `MuntheKaas(...)`, its Algorithm 1.
    """

    order: int = eqx.field(default=2, static=True, converter=as_plain_integer)
    basis: BasisScheme = Tangent()

    def __check_init__(self) -> None:
        check_order(self, self.order, tuple(_EXPLICIT))
        if not isinstance(self.basis, BasisScheme):
            raise TypeError(f"`basis` must be Tangent() or MuntheKaas(...), not {self.basis!r}.")

    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, t: Time, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        scheme, rows, origin = self.basis, _EXPLICIT[self.order], factors.modes.T
        nodes = (0, *map(sum, rows))

        def move(slopes: list) -> tuple[Any, Modes]:
            """The offset and the modes that the slopes so far lead to."""
            row = rows[len(slopes) - 1]
            offset = scheme.combine([a and a * dt for a in row], slopes)
            return offset, scheme.point(origin, offset).T

        def sweep(values: Sequence[Amplitudes], slopes: list) -> tuple[list, list, list[Rule]]:
            """Go on through the explicit stages, given the amplitudes at each."""
            velocities, rules, slopes = [], [], list(slopes)
            for z in values:
                offset, w = move(slopes) if slopes else (None, factors.modes)
                _, v, r_inverse = ensemble.measure.factor(z)
                g, xv, rule = ensemble.products(w, z, v, t + nodes[len(slopes)] * dt)
                motion = mix(r_inverse.T, normal_part(xv, w))
                slopes.append(scheme.slope(origin, offset, w.T, motion.T, self.order))
                velocities.append(g)
                rules.append(rule)
            return velocities, slopes, rules

        _, first, _ = sweep([factors.amplitudes], [])
        if self.order == 2:
            # The one implicit stage has a basis that is already known.
            reduced, _ = ensemble.restrict(move(first)[1], t + dt / 2)

        def velocities(values: Array) -> list[Amplitudes]:
            return [reduced(values[0])] if self.order == 2 else sweep(list(values), first)[0]

        z, values, convergence = gauss_step(
            velocities,
            factors.amplitudes,
            dt,
            stages=self.order - 1,
            over_devices=ensemble.measure.total,
        )
        _, slopes, rules = sweep(list(values), first)
        return Factors(_polish(move(slopes)[1]), z), convergence, rules

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        z, _, convergence = gauss_step(
            lambda values: list(map(velocity, record, values)), z, dt, stages=len(record)
        )
        return z, convergence


def _polish(modes: Modes) -> Modes:
    """One Newton-Schulz step, so that round-off in orthogonality does not add up over the steps."""
    defect = gram(modes, modes) - jnp.eye(len(modes), dtype=modes.dtype)
    return modes - mix(defect / 2, modes)
