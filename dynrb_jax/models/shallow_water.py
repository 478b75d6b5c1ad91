"""The shallow-water equations for a flow without vorticity."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem.problem import Problem, as_pure
from .common import Field, Grid, Sample, box, read


def shallow_water(points: int | None = None, dims: int = 1) -> Problem:
    """A hump of water that collapses into waves; in 1D, the test of Pagliantini (2021).

    q is the height h and p the velocity potential φ. With D the centred difference,

        H = ½ Σ (h |Dφ|² + h²),     h₀ = 1 + alpha exp(−beta r²),     φ₀ = 0.

    The usual ranges are `alpha` in [0.1, 0.15] and `beta` in [0.2, 1.5], up to t = 7 in 1D and
    t = 5 in 2D. Later the waves break, and need a higher rank. Balance by `"fourier"`.

    Args:
        points: Grid points along each axis; by default 1,000 in 1D, 128 in 2D and 48 in 3D.
        dims: 1 for the periodic interval [−10, 10), or 2 or 3 for [−8, 8) along each axis.
    """
    model = ShallowWater(box(points, dims, (1000, 10.0), (128, 8.0), (48, 8.0)))
    return as_pure(Problem(model, model.initial, degree=3))


class ShallowWater(eqx.Module):
    grid: Grid

    def __call__(self, h: Field, phi: Field, params: Sample) -> Float[Array, ""]:
        differences = (jnp.roll(phi, -1, axis) - jnp.roll(phi, 1, axis) for axis in range(h.ndim))
        squared_speed = sum((d * (0.5 / self.grid.spacing)) ** 2 for d in differences)
        return jnp.sum(h * squared_speed + h**2) / 2

    def initial(self, params: Sample) -> tuple[Field, Field]:
        alpha, beta = read(params, "alpha", "beta")
        h = 1 + alpha * jnp.exp(-beta * self.grid.radius(alpha.dtype) ** 2)
        return h, jnp.zeros_like(h)
