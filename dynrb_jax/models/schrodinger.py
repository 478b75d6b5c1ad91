"""The cubic Schrödinger equation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..problem.problem import Problem, as_pure
from .common import Field, Grid, Sample, box, read, sech


def schrodinger(points: int | None = None, dims: int = 1) -> Problem:
    """A pulse under iψ̇ = −½ Δψ − g |ψ|² ψ, for ψ = q + ip.

    With D₊ the forward difference,

        H = ¼ Σ (|D₊q|² + |D₊p|² − g (q² + p²)²),     q₀ = a sech(w r),     p₀ = 0.

    In 1D the usual range of `a`, `w` and `g` is [0.9, 1.1], up to t = 50. The pulse is then near
    a soliton, which has g a² = w². In 2D it collapses once g a² / w² passes about 1.35, so take
    `a` in [0.6, 0.8], up to t = 3. Balance by `"fourier"`.

    Args:
        points: Grid points along each axis; by default 2,048 in 1D, 128 in 2D and 48 in 3D.
        dims: 1 for the periodic interval [−40, 40), 2 for [−16, 16)², or 3 for [−12, 12)³.
    """
    model = Schrodinger(box(points, dims, (2048, 40.0), (128, 16.0), (48, 12.0)))
    return as_pure(Problem(model, model.initial, degree=4))


class Schrodinger(eqx.Module):
    grid: Grid

    def __call__(self, q: Field, p: Field, params: Sample) -> Float[Array, ""]:
        slopes = self.grid.squared_slope(q) + self.grid.squared_slope(p)
        return jnp.sum(slopes - params["g"] * (q**2 + p**2) ** 2) / 4

    def initial(self, params: Sample) -> tuple[Field, Field]:
        a, w, _ = read(params, "a", "w", "g")
        q = a * sech(w * self.grid.radius(a.dtype))
        return q, jnp.zeros_like(q)
