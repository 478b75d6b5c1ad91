"""The linear wave equation, with its speed as a parameter."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem.problem import Problem, as_pure
from .common import Field, Grid, Sample, box, read


def wave(points: int | None = None, dims: int = 1) -> Problem:
    """A bump released from rest under q̈ = c² Δq.

    With D₊ the forward difference,

        H = ½ Σ (p² + c² |D₊q|²),     q₀ = exp(−beta r²),     p₀ = 0.

    The usual ranges are `c` in [0.9, 1.1] and `beta` in [0.5, 1], up to t = 5. The rank needed
    grows as the fastest pulse draws away from the slowest. Balance by `"fourier"`.

    Args:
        points: Grid points along each axis; by default 1,000 in 1D, 128 in 2D and 48 in 3D.
        dims: 1, 2 or 3. Each axis is the periodic interval [−10, 10).
    """
    model = Wave(box(points, dims, (1000, 10.0), (128, 10.0), (48, 10.0)))
    return as_pure(Problem(model, model.initial, degree=2))


class Wave(eqx.Module):
    grid: Grid

    def __call__(self, q: Field, p: Field, params: Sample) -> Float[Array, ""]:
        return jnp.sum(p**2 + params["c"] ** 2 * self.grid.squared_slope(q)) / 2

    def initial(self, params: Sample) -> tuple[Field, Field]:
        _, beta = read(params, "c", "beta")
        q = jnp.exp(-beta * self.grid.radius(beta.dtype) ** 2)
        return q, jnp.zeros_like(q)
