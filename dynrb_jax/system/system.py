"""A problem on flat fields of a known layout: what the solver works with."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..core.rows import Fields
from .frames import Frame
from .problem import Problem


class Layout(NamedTuple):
    """The shape and the real type of one sample's fields."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def unflatten(self, fields: Fields) -> Any:
        """What `initial` returns, (q, p) or u, keeping any leading axes."""
        arrays = tuple(field.reshape(field.shape[:-1] + self.shape) for field in fields)
        return arrays if len(arrays) == 2 else arrays[0]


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
        return False

    @property
    def has_force(self) -> bool:
        return False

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
        start = self.problem.initial(sample)
        fields = start if self.problem.frame.field_count == 2 else (start,)
        return tuple(jnp.asarray(field, self.layout.dtype).ravel() for field in fields)

    def energy(self, fields: Fields, sample: PyTree, t: ArrayLike = 0.0) -> Float[Array, ""]:
        arrays = (field.reshape(self.layout.shape) for field in fields)
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(self.problem.hamiltonian(*arrays, sample), self.layout.dtype)

    def gradient(self, fields: Fields, sample: PyTree, t: ArrayLike = 0.0) -> Fields:
        return jax.grad(self.energy)(fields, sample, t)
