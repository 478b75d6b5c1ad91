"""A problem on flat fields of a known layout: what the solver works with."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..core.rows import Fields
from .frames import Frame
from .layout import Layout
from .problem import Problem


class System(eqx.Module):
    """A problem on flat fields of a known layout: what the solver works with."""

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
    def sample_bytes(self) -> int:
        return self.entries * self.layout.dtype.itemsize

    def zeros(self) -> Fields:
        return (jnp.zeros(self.layout.size, self.layout.dtype),) * self.problem.frame.field_count

    def initial(self, sample: PyTree) -> Fields:
        with jax.default_matmul_precision("highest"):
            return self._flatten(self.problem.initial(sample))

    def energy(self, fields: Fields, sample: PyTree, t: ArrayLike = 0.0) -> Float[Array, ""]:
        """The user's H."""
        with jax.default_matmul_precision("highest"):
            energy = self.problem.hamiltonian(*self._arguments(fields, sample, t))
        return jnp.asarray(energy, self.layout.dtype)

    def gradient(self, fields: Fields, sample: PyTree, t: ArrayLike = 0.0) -> Fields:
        """The Y for which the velocity is B·Y. It is ∇H, but for a force or a complex state."""
        # ∂H/∂ψ̄ is (∂H/∂q + i ∂H/∂p) / 2.
        scale = 0.5 if self.layout.is_complex else 1.0
        _, pull_back = jax.vjp(lambda fields: self.energy(fields, sample, t), fields)
        (gradient,) = pull_back(jnp.asarray(scale, self.layout.dtype))
        if self.problem.force is None:
            return gradient
        with jax.default_matmul_precision("highest"):
            dq, dp = self._flatten(self.problem.force(*self._arguments(fields, sample, t)))
        return gradient[0] - dp, gradient[1] + dq

    def _arguments(self, fields: Fields, sample: PyTree, t: ArrayLike) -> tuple:
        time = (jnp.asarray(t, float),) if self.time_dependent else ()
        return *self.layout.parts(fields), sample, *time

    def _flatten(self, state: PyTree) -> Fields:
        return self.layout.flatten(state, self.problem.frame.field_count)
