"""One step of Merson's (1957) Runge-Kutta scheme, in exponential form, for ċ = −iωc + F.

    Y₂ = c + h k₁/3                     at t + h/3
    Y₃ = c + h (k₁ + k₂)/6              at t + h/3
    Y₄ = c + h (k₁ + 3k₃)/8             at t + h/2
    Y₅ = c + h (k₁ − 3k₃ + 4k₄)/2       at t + h
    Y  = c + h (k₁ + 4k₄ + k₅)/6,       which errs by about (Y − Y₅)/5.

That estimate sees a drive. For waves the fifth stage also pays for itself: the scheme is stable up
to ωh = 3.46, and has a sixth of the error of classical RK4.

Each line integrates the polynomial through its slopes, F ≈ A + Bs + Cs²/2, from s = 0 to 1. With ω
that is done under the weight exp(z(1 − s)), for z = −iωτ and the line's own time τ, which gives

    Y = exp(z) c + τ (φ₁(z) A + φ₂(z) B + φ₃(z) C).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .splittings import Point

STAGES = 5
_NODES = np.array([0, 1 / 3, 1 / 3, 1 / 2, 1, 1])
# For each line above, A, B and C as multiples of k₁, the slope before the latest, and the latest.
_POLYNOMIALS = np.array(
    [
        [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [-1, 0, 1], [0, 0, 0]],
        [[1, 0, 0], [-3 / 2, 0, 3 / 2], [0, 0, 0]],
        [[1, 0, 0], [-5, 9, -4], [12, -36, 24]],
        [[1, 0, 0], [-3, 4, -1], [4, -8, 4]],
    ]
)
_PHI_AT_ZERO = np.array([1, 1 / 2, 1 / 6])
_FINAL_WEIGHTS = np.array([1 / 6, 0, 0, 2 / 3, 1 / 6])
# Up to π/2, this many terms after the first reach the last digit of a sine or a cosine.
_SINE_TERMS = 10


class Rates(NamedTuple):
    """How fast ψ turns as a whole: beyond ω, and in all. A step is taken for exp(iμt)ψ."""

    shift: Float[Array, ""]
    mu: Float[Array, ""]


class Step(NamedTuple):
    c: Point
    error: Point
    # For ψ: the rates at the end of the step, and the angle by which it has turned.
    rates: Rates | None
    turn: Float[Array, ""]


def merson_step(
    velocity: Callable[[Point, Array], Point],
    omega: Float[Array, " n"] | None,
    c: Point,
    rates: Rates | None,
    t: Float[Array, ""],
    h: Float[Array, ""],
) -> Step:
    """The `velocity` is all of ċ. Any ω and any `rates` give a scheme of order four."""
    dt = h.astype(c.real.dtype)
    nodes, integrate, turns = _NODES.astype(dt.dtype), _classical, None
    if omega is not None:
        integrate = _exponential(dt * (omega if rates is None else omega + rates.shift - rates.mu))
    if rates is not None:
        turns = _phase(rates.mu * dt * nodes[:-1])
        omega = rates.mu if omega is None else omega + rates.shift

    def stage(carry: tuple, row: tuple) -> tuple:
        (y, _, first, previous), (now, node, polynomial, turn) = carry, row
        x = velocity(y, now) if turn is None else turn.conj() * velocity(turn * y, now)
        k = x if omega is None else x + 1j * omega * y
        first = jnp.where(polynomial[1, 0] == 0, k, first)
        new = integrate(c, node, node * dt * polynomial, (first, previous, k))
        return (new, y, first, k), None if turn is None else _turning(y, x)

    rows = (t + h * _NODES[:-1].astype(h.dtype), nodes[1:], _POLYNOMIALS.astype(dt.dtype), turns)
    # Written out, real stencils run faster; transforms do not, and take longer to compile.
    mu: Array
    (new, last, _, k), mu = jax.lax.scan(stage, (c, c, c, c), rows, unroll=omega is None)
    if rates is None or turns is None:
        return Step(new, (new - last) / 5, None, 0 * dt)
    rates = Rates(rates.shift + _turning(last, k), mu[-1])
    turn = dt * (_FINAL_WEIGHTS.astype(dt.dtype) * mu).sum()
    return Step(turns[-1] * new, (new - last) / 5, rates, turn)


def _classical(c: Point, node: Array, polynomial: Float[Array, "3 3"], slopes: tuple) -> Point:
    weights = (_PHI_AT_ZERO.astype(polynomial.dtype)[:, None] * polynomial).sum(axis=0)
    return c + sum(weights[i] * k for i, k in enumerate(slopes))


def _exponential(angle: Float[Array, " n"]) -> Callable:
    """`_classical` for the angle ωh. It works on real parts, which XLA runs as vectors."""
    # A step takes the sines once, and raises them to each node.
    sixth, inverse = _phase(angle / 6), 1 / jnp.where(angle == 0, 1, angle)

    def integrate(c: Point, node: Array, polynomial: Float[Array, "3 3"], slopes: tuple) -> Point:
        third = sixth * sixth
        half = third * sixth
        phase = jnp.where(node == 1, half * half, jnp.where(node == 1 / 2, half, third))
        phis = _phi(node * angle, inverse * (1 / node), phase)
        result = phase * c
        for phi, row in zip(phis, polynomial, strict=True):
            parts = (
                sum(row[i] * part(k) for i, k in enumerate(slopes)) for part in (jnp.real, jnp.imag)
            )
            result += phi * jax.lax.complex(*parts)
        return result

    return integrate


def _phi(x: Array, inverse: Array, phase: Array) -> list[Complex[Array, " n"]]:
    """φ₁, φ₂ and φ₃ at z = −ix, where φ₀ = `phase` and φₖ = 1/k! + z φₖ₊₁."""
    # Here the series and the recurrence both err by about eps^(5/8), relative to small terms.
    near = jnp.abs(x) < float(jnp.finfo(x.dtype).eps) ** (1 / 8)
    series, upward = [(1 / 6 - x * x / 120, x * (x * x / 720 - 1 / 24))], [(phase.real, phase.imag)]
    for constant in (1 / 2, 1):
        real, imag = series[0]
        series.insert(0, (constant + x * imag, -x * real))
    for constant in (1, 1, 1 / 2):
        real, imag = upward[-1]
        upward.append((-imag * inverse, (real - constant) * inverse))
    return [
        jax.lax.complex(jnp.where(near, a[0], b[0]), jnp.where(near, a[1], b[1]))
        for a, b in zip(series, upward[1:], strict=True)
    ]


def _turning(c: Point, x: Point) -> Float[Array, ""]:
    """For the velocity X, the μ that makes ‖X + iμc‖ least. Zero where |c|² is out of range."""
    total, product = (c.real**2 + c.imag**2).sum(), (c.imag * x.real - c.real * x.imag).sum()
    usable = (total > 0) & (total < jnp.inf)
    return jnp.where(usable, product, 0) / jnp.where(usable, total, 1)


def _phase(angle: Array) -> Array:
    """exp(−i·angle), from the series of half the angle. A CPU runs XLA's own sines one by one."""
    # Only the round-off of a huge angle reaches the limits, where the derivative would be lost.
    half = jnp.clip(angle / 2 - np.pi * jnp.round(angle / (2 * np.pi)), -2, 2)
    square, cos, sinc = half * half, jnp.ones_like(half), jnp.ones_like(half)
    for n in range(2 * _SINE_TERMS, 0, -2):
        cos = 1 - square * (1 / ((n - 1) * n)) * cos
        sinc = 1 - square * (1 / (n * (n + 1))) * sinc
    return jax.lax.complex(1 - 2 * square * sinc * sinc, -2 * half * sinc * cos)
