"""Steps of the full model, for a few samples at once."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..coordinates import Modes
from ..core.rows import Fields, lift_rows, project_rows
from ..geometry.derivatives import Convergence, no_iteration
from ..geometry.tableaus import RK4
from ..problem.system import System
from .base import Step
from .evaluator import Time
from .exponential import step_weights
from .gauss import gauss_step
from .turning import turning_step

FullMethod = Literal["rk4", "exponential", "midpoint"]

# Far below the midpoint rule's own error, and two or three iterations cheaper than round-off.
_MIDPOINT_RTOL = 1e-12


def usual_method(system: System) -> FullMethod:
    """The full model's counterpart of `ProjectedRK()`."""
    return "rk4" if system.frame.frequencies is None else "exponential"


class FullScheme:
    """A method for the samples that begin at `start`.

    The exponential one works in the frame's coordinates, and the others in the user's. With
    `together`, it turns with the samples as a reduced model does, so each depends on the others.
    """

    def __init__(
        self,
        system: System,
        params: PyTree,
        start: Fields,
        method: FullMethod,
        together: bool = False,
    ):
        self.system, self.params, self.method, self.frame = system, params, method, system.frame
        self._turning = together and self.frame.may_turn
        kernel = self.frame.kernel(start)
        self._still = lift_rows(project_rows(start, kernel), kernel) if len(kernel[0]) else None
        self._moving, self._force = self.frame.real_maps()

    def encode(self, fields: Fields) -> PyTree:
        return self.frame.encode(fields) if self.method == "exponential" else fields

    def decode(self, state: PyTree, sample: Int[Array, ""] | slice = slice(None)) -> Fields:
        """The user's fields. With `sample`, every row of the state belongs to that sample."""
        if self.method != "exponential":
            return state
        if self._still is None:
            return self._moving(state)
        return tuple(
            u + still[sample] for u, still in zip(self._moving(state), self._still, strict=True)
        )

    def step(self, state: PyTree, t: Time, dt: Step) -> tuple[PyTree, Convergence]:
        if self.method == "rk4":
            return rk4_step(self._velocity, state, t, dt), no_iteration(dt)
        if self.method == "exponential":
            return self._exponential_step(state, t, dt), no_iteration(dt)
        new, _, convergence = gauss_step(
            lambda values: [jnp.stack(self._velocity(tuple(values[0]), t + dt / 2))],
            jnp.stack(state),
            dt,
            rtol=_MIDPOINT_RTOL,
        )
        return tuple(new), convergence

    def _gradient(self, fields: Fields, t: Time) -> Fields:
        return jax.vmap(self.system.gradient, (0, 0, None))(fields, self.params, t)

    def _velocity(self, fields: Fields, t: Time) -> Fields:
        return self.frame.apply_structure(self._gradient(fields, t))

    def _exponential_step(self, c: Modes, t: Time, dt: Step) -> Modes:
        def velocity(c: Modes, t: Time) -> Modes:
            return self._force(self._gradient(self.decode(c), t))

        omega, weights = self.frame.frequencies, step_weights(4, self.frame, dt)
        if self._turning:
            omega, weights = turning_step(4, self.system, c, velocity(c, t), dt)
        assert omega is not None

        def stage(carry: tuple, row: tuple) -> tuple:
            (point, end, first), (node, weight) = carry, row
            slope = velocity(point, t + node * dt) + 1j * omega * point
            point = weight.start * c + weight.latest * slope
            if first is not None:
                first = jnp.where(node == 0, slope, first)
                point += weight.first * first
            return (point, end + weight.final * slope, first), None

        start = (c, weights.start[-1] * c, None if weights.first is None else c)
        return jax.lax.scan(stage, start, (jnp.asarray(RK4.c, t.dtype), weights))[0][1]


def rk4_step(velocity: Callable[[Fields, Time], Fields], u: Fields, t: Time, dt: Step) -> Fields:
    """The stages are a loop, or the compiler would fuse them and compute their stencils anew."""

    def stage(carry: tuple, row: Array) -> tuple:
        slope = velocity(carry[0], t + row[0])
        return tuple(
            tuple(x + factor * k for x, k in zip(start, slope, strict=True))
            for start, factor in zip((u, carry[1]), row[1:], strict=True)
        ), None

    # For each stage: its node, the next one's, and its weight.
    table = jnp.asarray(np.transpose([RK4.c, (*RK4.c[1:], 0), RK4.b]), dt.dtype)
    return jax.lax.scan(stage, (u, u), dt * table)[0][1]
