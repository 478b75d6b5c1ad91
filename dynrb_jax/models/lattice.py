"""A Bose-Einstein condensate that is loaded into an optical lattice."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.values import check_integer
from ..problem.problem import Problem, as_pure
from .common import Field, Grid, Sample, read

Wave = Complex[Array, "*grid"]
_NAMES = ("a", "w", "g", "lam", "kappa", "d", "tau")


def lattice(points: int | None = None, dims: int = 2) -> Problem:
    """A trapped condensate ψ, under a lattice that is ramped up. It is complex and driven.

    With ρ = |ψ|² and a spectral Laplacian,

        iψ̇ = −½ Δψ + (V + g ρ + lam ρ^(3/2)) ψ,     ψ₀ = a exp(−r² / 2w²),

        V = ½ kappa r² + d tanh²(t / tau) Σᵢ sin²(π xᵢ).

    The usual ranges are `a` in [0.95, 1.05], `w` in [1.4, 1.5], `g` in [1.8, 2.2], `lam` in
    [0, 0.3], `kappa` in [0.48, 0.52], `d` in [9.5, 10.5] and `tau` in [1.4, 1.6], up to t = 20.
    H is no polynomial. Balance by `"fourier"`.

    Args:
        points: Grid points along each axis of the periodic box [−6, 6); by default 64. Fewer
            do not resolve the lattice.
        dims: The number of dimensions.
    """
    points = check_integer(64 if points is None else points, "points", 3)
    model = Condensate(Grid(points, check_integer(dims, "dims", 1), 6.0))
    return as_pure(Problem.complex(model, model.initial, time_dependent=True))


class Condensate(eqx.Module):
    grid: Grid

    def __call__(self, psi: Wave, params: Sample, t: Float[Array, ""]) -> Float[Array, ""]:
        _, _, g, lam, kappa, d, tau = read(params, *_NAMES)
        density = psi.real**2 + psi.imag**2
        dtype, grid = density.dtype, self.grid
        x, k = grid.axis, grid.wavenumbers
        trap, wells, kinetic = (
            jnp.asarray(functools.reduce(np.add.outer, [along_axis] * grid.dims), dtype)
            for along_axis in (x**2 / 2, np.sin(np.pi * x) ** 2, k**2 / (2 * psi.size))
        )
        potential = kappa * trap + (d * jnp.tanh(t / tau) ** 2).astype(dtype) * wells
        local = density * (potential + density * (g / 2 + 0.4 * lam * _root(density)))
        # By Parseval's identity, so that the gradient takes one transform each way.
        spectrum = jnp.fft.fftn(psi)
        return jnp.sum(kinetic * (spectrum.real**2 + spectrum.imag**2)) + jnp.sum(local)

    def initial(self, params: Sample) -> Field:
        a, w, *_ = read(params, *_NAMES)
        return a * jnp.exp(self.grid.radius(a.dtype) ** 2 * (-0.5 / w**2))


def _root(density: Field) -> Field:
    """√ρ, with a floor below round-off that keeps its derivatives finite at zero."""
    return jnp.sqrt(density + jnp.finfo(density.dtype).eps ** 2)
