"""The Korteweg-de Vries equation, whose Poisson structure is degenerate."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem.problem import Problem, as_pure
from .common import Field, Grid, Sample, box, read, sech


def kdv(points: int = 512) -> Problem:
    """A hump under u̇ + 6 u uₓ + uₓₓₓ = 0, as u̇ = ∂ₓ∇H(u). There is one field, u.

    With ∂ₓ the Fourier multiplier ik, and D₊ the forward difference,

        H = Σ (½ (D₊u)² − u³),     u₀ = a sech²(w x).

    The mass Σ u is a Casimir; on an even grid, so is the alternating sum. For a = 2w² the hump is
    a soliton of speed 2a. The usual range of `a` and `w` is [0.45, 0.55], up to t = 10. Balance
    by `"fourier"`: without that, the step must shrink as the cube of the spacing.

    Args:
        points: Grid points on the periodic interval [−20, 20).
    """
    model = KdV(box(points, 1, (512, 20.0)))
    return as_pure(Problem.poisson(1j * model.grid.wavenumbers, model, model.initial, degree=3))


class KdV(eqx.Module):
    grid: Grid

    def __call__(self, u: Field, params: Sample) -> Float[Array, ""]:
        return jnp.sum(self.grid.squared_slope(u) / 2 - u**3)

    def initial(self, params: Sample) -> Field:
        a, w = read(params, "a", "w")
        return a * sech(w * self.grid.radius(a.dtype)) ** 2
