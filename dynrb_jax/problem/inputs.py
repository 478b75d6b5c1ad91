"""The problem and the samples of one call, checked and on the devices that will solve them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.chunks import count_samples
from ..core.devices import Devices, place
from ..core.values import Numbers
from .checks import check_system
from .problem import Problem
from .samples import check_weights
from .system import System


class Inputs(NamedTuple):
    system: System
    params: PyTree
    # None if all are equal.
    weights: Float[Array, " samples"] | None = None
    mesh: Devices = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return count_samples(self.params)

    def stored_weights(self) -> Float[Array, " stored"]:
        """The weights, followed by zeros for the samples that only fill the last device."""
        dtype, count = self.system.layout.dtype, self.count
        weights = jnp.ones(count, dtype) if self.weights is None else self.weights.astype(dtype)
        return jnp.pad(weights, (0, devices.padded_count(count, self.mesh) - count))


def check_inputs(
    problem: Problem, params: PyTree, weights: Numbers | None, mesh: Devices = None
) -> Inputs:
    return placed_inputs(*check_system(problem, params), weights, mesh)


def placed_inputs(system: System, params: PyTree, weights: Numbers | None, mesh: Devices) -> Inputs:
    """For parameters that are known to suit the system."""
    samples = params, check_weights(weights, count_samples(params))
    # A mesh of one device counts as none, but its axes may still be explicit.
    samples = devices.without_explicit_axes(samples) if mesh is None else place(samples, mesh, 0)
    return Inputs(place(system, mesh), *samples, mesh)
