"""Fixed-step integrators of one sample, for the judge and the expert. They use only JAX.

Each system has a `start`, and `advance(state, t, h, steps)`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


class Splitting(NamedTuple):
    """The weights of the potential's flows, and of the kinetic flows between them."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


STRANG = Splitting((0.5, 0.5), (1.0,))
# Blanes and Moan's SRKN₆ᵇ, of order four (J. Comput. Appl. Math. 142, 2002). On our cases it needs
# no more steps than their S₆.
_B = (0.0829844064174052, 0.396309801498368, -0.0390563049223486)
_A = (0.245298957184271, 0.604872665711080)
BLANES_MOAN = Splitting((*_B, 1 - 2 * sum(_B), *_B[::-1]), (*_A, *[0.5 - sum(_A)] * 2, *_A[::-1]))


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """To 1e-9, by the series of a quarter of the angle. XLA's own are not vectorised on a CPU."""
    x = (angle - 2 * np.pi * jnp.round(angle * (0.5 / np.pi))) / 4
    cos = sin = jnp.ones_like(x)
    for n in (9, 7, 5, 3, 1):
        cos = 1 - x**2 * (1 / (n * (n + 1))) * cos
        sin = 1 - x**2 * (1 / ((n + 1) * (n + 2))) * sin
    sin = x * sin
    for _ in range(2):
        cos, sin = cos**2 - sin**2, 2 * cos * sin
    return cos, sin


@dataclasses.dataclass
class Split:
    """A sum of two parts, whose flows are known. Time passes only in the drift."""

    start: PyTree
    splitting: Splitting = dataclasses.field(default=BLANES_MOAN, kw_only=True)

    def propagator(self, span: Array) -> Array:
        """All that `drift` needs to know of a span of time."""
        return span

    def drift(self, state: PyTree, propagator: Array) -> PyTree:
        raise NotImplementedError

    def kick(self, state: PyTree, t: Array, span: Array) -> PyTree:
        raise NotImplementedError

    def advance(self, state: PyTree, t: ArrayLike, h: ArrayLike, steps: ArrayLike) -> PyTree:
        kicks, drifts = map(np.array, self.splitting)
        # A step's last kick joins the next step's first.
        joined = np.array([2 * kicks[0], *kicks[1:-1]])
        table = np.cumsum(drifts) - drifts, h * joined, jax.vmap(self.propagator)(h * drifts)

        def step(n: Array, state: PyTree) -> PyTree:
            def stage(state: PyTree, row: tuple) -> tuple:
                node, span, propagator = row
                return self.drift(self.kick(state, t + (n + node) * h, span), propagator), None

            return jax.lax.scan(stage, state, table)[0]

        state = jax.lax.fori_loop(0, steps, step, self.kick(state, t, -kicks[0] * h))
        return self.kick(state, t + steps * h, kicks[0] * h)


@dataclasses.dataclass
class Waves(Split):
    """iψ̇ = Kψ + V(|ψ|², t) ψ, for a Fourier multiplier K."""

    kinetic: ArrayLike
    potential: Callable[[Array, Array], Array]

    def propagator(self, span: Array) -> Array:
        return jnp.exp(-1j * span * self.kinetic)

    def drift(self, state: Array, propagator: Array) -> Array:
        return jnp.fft.ifftn(propagator * jnp.fft.fftn(state))

    def kick(self, state: Array, t: Array, span: Array) -> Array:
        angle = -span * self.potential(state.real**2 + state.imag**2, t)
        return state * jax.lax.complex(*cos_sin(angle))


@dataclasses.dataclass
class Particles(Split):
    """q̈ = force(q)."""

    force: Callable[[Array], Array]

    def drift(self, state: tuple, propagator: Array) -> tuple:
        return state[0] + propagator * state[1], state[1]

    def kick(self, state: tuple, t: Array, span: Array) -> tuple:
        return state[0], state[1] + span * self.force(state[0])


@dataclasses.dataclass
class Oscillators:
    """q̈ = −ω² q, for each entry or for each Fourier mode, solved exactly."""

    start: tuple
    omega: ArrayLike
    fourier: bool = False

    def advance(self, state: tuple, t: ArrayLike, h: ArrayLike, steps: ArrayLike) -> tuple:
        q, p = map(jnp.fft.rfft, state) if self.fourier else state
        span, omega = h * steps, self.omega
        cos, sin = cos_sin(omega * span)
        reach = jnp.where(omega > 0, sin / jnp.where(omega > 0, omega, 1), span)
        q, p = cos * q + reach * p, cos * p - omega * sin * q
        return tuple(jnp.fft.irfft(x, len(state[0])) for x in (q, p)) if self.fourier else (q, p)


@dataclasses.dataclass
class General:
    """u̇ = velocity(u, t), by the classical RK4."""

    start: PyTree
    velocity: Callable[[PyTree, Array], PyTree]

    def advance(self, state: PyTree, t: ArrayLike, h: ArrayLike, steps: ArrayLike) -> PyTree:
        # For each stage: its node, the next one's, and its weight.
        table = h * np.array([[0, 3, 1], [3, 3, 2], [3, 6, 2], [6, 0, 1]]) / 6

        def add(u: PyTree, factor: Array, slope: PyTree) -> PyTree:
            return jax.tree.map(lambda x, k: x + factor * k, u, slope)

        def step(n: Array, u: PyTree) -> PyTree:
            def stage(carry: tuple, row: Array) -> tuple:
                slope = self.velocity(carry[0], t + n * h + row[0])
                return (add(u, row[1], slope), add(carry[1], row[2], slope)), None

            return jax.lax.scan(stage, (u, u), table)[0][1]

        return jax.lax.fori_loop(0, steps, step, state)


System = Split | Oscillators | General
