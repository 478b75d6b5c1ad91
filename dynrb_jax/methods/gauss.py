"""Gauss-Legendre collocation: the symplectic Runge-Kutta methods used on the coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..geometry.derivatives import Convergence, fixed_point
from .base import Step

_ROOT = math.sqrt(3) / 6
TABLEAUS = {1: ((1 / 2,),), 2: ((1 / 4, 1 / 4 - _ROOT), (1 / 4 + _ROOT, 1 / 4))}


def gauss_step(
    velocities: Callable[[Inexact[Array, "stages *shape"]], Sequence[Array]],
    z: Inexact[Array, "*shape"],
    dt: Step,
    *,
    stages: int = 1,
    **options: Any,
) -> tuple[Inexact[Array, "*shape"], Inexact[Array, "stages *shape"], Convergence]:
    """One step from `z`; one stage is the implicit midpoint rule.

    `velocities` maps the stage values to the velocity at each. Returns the new value, the stage
    values, and how the iteration went. The `options` are those of `fixed_point`.
    """
    tableau = TABLEAUS[stages]

    def update(values: Array) -> Array:
        slopes = velocities(values)
        return jnp.stack([z + dt * _combine(row, slopes) for row in tableau])

    values, convergence = fixed_point(update, jnp.stack([z] * stages), **options)
    # bᵀA⁻¹ gives the result from the stage values, with no further evaluation.
    weights = np.linalg.solve(np.transpose(tableau), np.full(stages, 1 / stages))
    return z + _combine(weights.tolist(), list(values - z)), values, convergence


def _combine(weights: Sequence[float], arrays: Sequence[Array]) -> Array:
    first, *rest = (weight * array for weight, array in zip(weights, arrays, strict=True))
    return sum(rest, first)
