"""The Fermi-Pasta-Ulam-Tsingou chain."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.values import check_integer
from ..problem.problem import Problem, as_pure
from .common import Field, Sample, read


def fput(points: int = 256) -> Problem:
    """Unit masses on nonlinear springs between two walls, released in the lowest normal mode.

    With r the N + 1 extensions of the springs, and k = π / (N + 1),

        H = Σ p²/2 + Σ (r²/2 + alpha r³/3 + beta r⁴/4),     q₀ = (a / k) sin(k j),     p₀ = 0,

    for j from 1 to N. So `a` is about the largest extension, whatever N is. The usual ranges are
    `a` in [0.05, 0.1], `alpha` in [0.2, 0.3] and `beta` in [0, 0.2], up to t = 2,000, which is
    four periods for 256 masses. Balance by `"modes"`.

    Args:
        points: N, the number of masses.
    """
    model = Chain(check_integer(points, "points", 1))
    return as_pure(Problem(model, model.initial, degree=4))


class Chain(eqx.Module):
    points: int = eqx.field(static=True)

    def __call__(self, q: Field, p: Field, params: Sample) -> Float[Array, ""]:
        r = jnp.diff(jnp.pad(q, 1))
        springs = r**2 / 2 + params["alpha"] * r**3 / 3 + params["beta"] * r**4 / 4
        return jnp.sum(p**2) / 2 + jnp.sum(springs)

    def initial(self, params: Sample) -> tuple[Field, Field]:
        a, _, _ = read(params, "a", "alpha", "beta")
        k = np.pi / (self.points + 1)
        q = a * jnp.asarray(np.sin(k * np.arange(1, self.points + 1)) / k, a.dtype)
        return q, jnp.zeros_like(q)
