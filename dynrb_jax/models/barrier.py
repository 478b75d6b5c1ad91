"""A bright soliton that runs into a barrier."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..problem.problem import Problem, as_pure
from .common import Grid, Sample, box, read, sech

Wave = Complex[Array, " points"]
# γ: the strength of the attraction, which is also the soliton's inverse width.
_GAMMA = 0.65
_START = 10.0


def barrier(points: int = 256) -> Problem:
    """A soliton of speed `v` meets a barrier of height `b`, and passes, bounces back or splits.

    With γ = 0.65 and a spectral Laplacian,

        i v ψ̇ = −½ Δψ + b exp(−2x²) ψ − 2γ |ψ|² ψ,     ψ₀ = √(γ/2) sech(γ (x − 10)) exp(−i v x).

    The factor `v` on the left makes t the distance that a free soliton has gone: the physical
    time is t / v. So every soliton reaches the barrier near t = 10, and has left it by t = 20.
    Its mass ∫ |ψ|² dx is one, and the part that has passed lies at x < 0.

    The usual ranges are `v` in [0.1, 1] and `b` in [0, 1]. They are wide, and the samples share
    no frequencies, so solve it with `rtol`.

    Args:
        points: Grid points on the periodic interval [−20, 20).
    """
    model = Barrier(box(points, 1, (256, 20.0)))
    return as_pure(Problem.complex(model, model.initial, degree=4))


class Barrier(eqx.Module):
    grid: Grid

    def __call__(self, psi: Wave, params: Sample) -> Float[Array, ""]:
        v, b = read(params, "v", "b")
        density, spectrum = psi.real**2 + psi.imag**2, jnp.fft.fft(psi)
        # By Parseval's identity, so that the gradient takes one transform each way.
        kinetic = jnp.asarray(self.grid.wavenumbers**2 / (2 * psi.size), density.dtype)
        hump = jnp.asarray(np.exp(-2 * self.grid.axis**2), density.dtype)
        local = density * (b * hump - _GAMMA * density)
        return (jnp.sum(kinetic * (spectrum.real**2 + spectrum.imag**2)) + jnp.sum(local)) / v

    def initial(self, params: Sample) -> Wave:
        v, _ = read(params, "v", "b")
        x = jnp.asarray(self.grid.axis, v.dtype)
        return (_GAMMA / 2) ** 0.5 * sech(_GAMMA * (x - _START)) * jnp.exp(-1j * v * x)
