"""A problem on flat fields of a known layout: what the solver works with."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..coordinates import Frame
from ..coordinates.layout import Layout
from ..core.rows import Fields
from ..tracing.programs import Traced
from .problem import Problem, replaced


class System(eqx.Module):
    """A traced problem on flat fields, from `check_system`. `jit` compares it by its traces."""

    problem: Problem
    layout: Layout = eqx.field(static=True)

    @property
    def frame(self) -> Frame:
        return self.problem.frame.frozen(self.layout.dtype)

    @property
    def degree(self) -> int | None:
        return self.problem.degree

    @property
    def time_dependent(self) -> bool:
        return self.problem.time_dependent

    @property
    def has_force(self) -> bool:
        return self.problem.force is not None

    @property
    def pairs(self) -> int:
        return self.problem.frame.pairs(self.layout.size)

    @property
    def entries(self) -> int:
        return self.problem.frame.field_count * self.layout.size

    @property
    def casimir_count(self) -> int:
        return self.entries - 2 * self.pairs

    @property
    def sample_bytes(self) -> int:
        return self.entries * self.layout.dtype.itemsize

    def but(self, **fields: Any) -> "System":
        """With other fields of its problem: a `frame` that fits, or a true `degree`."""
        return System(replaced(self.problem, **fields), self.layout)

    def zeros(self) -> Fields:
        return (jnp.zeros(self.layout.size, self.layout.dtype),) * self.problem.frame.field_count

    def initial(self, sample: PyTree) -> Fields:
        return self._flatten(self._run(self.problem.initial, "value", sample))

    def energy(self, fields: Fields, sample: PyTree, t: ArrayLike) -> Float[Array, ""]:
        """The user's H."""
        return self._run(self.problem.hamiltonian, "value", *self._arguments(fields, sample, t))

    def gradient(self, fields: Fields, sample: PyTree, t: ArrayLike) -> Fields:
        """The Y for which the velocity is B·Y. It is ∇H, but for a force or a complex state."""
        slope = self.slope(fields, sample, t)
        if not self.has_force:
            return slope
        return tuple(map(jnp.add, slope, self.forcing(fields, sample, t)))

    def slope(self, fields: Fields, sample: PyTree, t: ArrayLike) -> Fields:
        """The share of H in `gradient`."""
        slopes = self._run(self.problem.hamiltonian, "slope", *self._arguments(fields, sample, t))
        gradient = self._flatten(slopes if len(slopes) == 2 else slopes[0])
        if self.layout.is_complex:
            # JAX's gradient is ∂H/∂q − i ∂H/∂p, and ∂H/∂ψ̄ is half its conjugate.
            gradient = (0.5 * gradient[0], -0.5 * gradient[1])
        return gradient

    def forcing(self, fields: Fields, sample: PyTree, t: ArrayLike) -> Fields:
        """The share of the force in `gradient`."""
        assert self.problem.force is not None
        arguments = self._arguments(fields, sample, t)
        dq, dp = self._flatten(self._run(self.problem.force, "rate", *arguments))
        return -dp, dq

    def _run(self, function: Callable, view: str, *args: PyTree) -> PyTree:
        assert isinstance(function, Traced), "A `System` comes from `check_system`."
        return function.run(view, *args)

    def _arguments(self, fields: Fields, sample: PyTree, t: ArrayLike) -> tuple:
        time = (jnp.asarray(t, float),) if self.time_dependent else ()
        return *self.layout.parts(fields), sample, *time

    def _flatten(self, state: PyTree) -> Fields:
        return self.layout.flatten(state, self.problem.frame.field_count)
