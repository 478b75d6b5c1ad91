"""The weights of exponential Runge-Kutta schemes for ċ = −iωc + F(c, t).

Each weight multiplies a slope F entry by entry. Lawson (1967) turns the classical weights by the
phases exp(−iωτ). Exponential time differencing (ETD) uses φ-functions in their place, and so
keeps an equilibrium that lies away from c = 0. Without ω, both are the classical scheme.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..coordinates import Frame
from ..core.linalg import dot
from ..geometry.tableaus import HEUN3, MIDPOINT, RK4

TABLEAUS = {2: MIDPOINT, 3: HEUN3, 4: RK4}

# For each later stage and for the result, each slope's multiples of φ₁, φ₂ and φ₃ at that node:
# Hochbruck and Ostermann (2005) at orders 2 and 3, and Krogstad (2005) at order 4.
_ETD: dict[int, list[dict[int, tuple[float, float, float]]]] = {
    2: [{0: (1 / 2, 0, 0)}, {0: (1, -2, 0), 1: (0, 2, 0)}],
    3: [
        {0: (1 / 3, 0, 0)},
        {0: (2 / 3, -4 / 3, 0), 1: (0, 4 / 3, 0)},
        {0: (1, -3 / 2, 0), 2: (0, 3 / 2, 0)},
    ],
    4: [
        {0: (1 / 2, 0, 0)},
        {0: (1 / 2, -1, 0), 1: (0, 1, 0)},
        {0: (1, -2, 0), 2: (0, 2, 0)},
        {0: (1, -3, 4), 1: (0, 2, -4), 2: (0, 2, -4), 3: (0, -1, 4)},
    ],
}


class Weights(NamedTuple):
    """For the slopes kᵢ of a step from c, with the length of the step included.

    The stage after slope i is start[i]·c + first[i]·k₀ + latest[i]·kᵢ, and the step ends at
    start[−1]·c + Σ final[i]·kᵢ. Only ETD has `first`.
    """

    start: Inexact[Array, "stages #pairs"]
    first: Inexact[Array, "stages #pairs"] | None
    latest: Inexact[Array, "stages #pairs"]
    final: Inexact[Array, "stages #pairs"]


def step_weights(order: int, frame: Frame, dt: Float[Array, ""]) -> Weights:
    """The weights of the scheme that the frame asks for."""
    fractions, lawson, etd = _tables(order)
    scale = jnp.where(np.arange(4)[:, None, None] == 0, 1, dt)
    if frame.frequencies is None:
        table = scale * lawson.sum(axis=2, keepdims=True).astype(dt.dtype)
    else:
        angles = jnp.asarray(fractions, dt.dtype)[:, None] * dt * frame.frequencies
        values = jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))
        mixing = jnp.asarray(lawson, dt.dtype)
        if frame.off_centre is not None:
            values = jnp.concatenate([values, *_phi(-1j * angles, values)])
            padded = np.pad(lawson, ((0, 0), (0, 0), (0, 3 * len(fractions))))
            mixing = jnp.where(frame.off_centre, etd, padded).astype(dt.dtype)
        # A matrix product also keeps XLA from fusing the exponentials into each row they multiply.
        table = dot((scale * mixing).astype(values.dtype), values)
    start, first, latest, final = table
    return Weights(start, None if frame.off_centre is None else first, latest, final)


def final_slopes(order: int, etd: bool) -> list[int]:
    """The slopes whose final weight is not zero."""
    return [j for j, b in enumerate(TABLEAUS[order].b) if b or (etd and j == 0)]


def lags(order: int) -> Float[np.ndarray, "4 stages"]:
    """For each of the `Weights`, the part of a step from what it multiplies to what it makes."""
    nodes = np.array([*TABLEAUS[order].c, 1.0])
    return np.stack([nodes[1:], nodes[1:], np.diff(nodes), 1 - nodes[:-1]])


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fractions τ of a step, and `Weights` as multiples of exp, φ₁, φ₂ and φ₃ at each −iωτ."""
    tableau = TABLEAUS[order]
    nodes = (*tableau.c, 1.0)
    fractions = np.unique(nodes)  # They are evenly spaced, so their differences are among them.
    lawson, etd = np.zeros((2, 4, order, 4, len(fractions)))

    def at(fraction: float) -> int:
        return int(np.abs(fractions - fraction).argmin())

    for i, (node, row) in enumerate(zip(nodes[1:], (*tableau.a[1:], tableau.b), strict=True)):
        lawson[0, i, 0, at(node)] = etd[0, i, 0, at(node)] = 1
        for j, multiples in _ETD[order][i].items():
            place = (3, j) if i == order - 1 else (2 if j == i else 1, i)
            lawson[*place, 0, at(node - nodes[j])] = row[j]
            etd[*place, 1:, at(node)] = multiples
    return fractions, lawson[:, :, 0], etd.reshape(4, order, -1)


def _phi(z: Complex[Array, "..."], exponential: Complex[Array, "..."]) -> list[Array]:
    """φ₁, φ₂ and φ₃, where φₖ(z) = 1/k! + z φₖ₊₁(z) and φ₀ = exp; by their series near zero."""
    near = jnp.abs(z.imag) < 1
    small, inverse = jnp.where(near, z, 0), 1 / jnp.where(near, 1, z)
    downward, upward = [jnp.zeros_like(z)], [exponential]
    for k in range(19, 0, -1):
        downward.insert(0, 1 / math.factorial(k) + small * downward[0])
    for k in range(3):
        upward.append((upward[-1] - 1 / math.factorial(k)) * inverse)
    return [jnp.where(near, a, b) for a, b in zip(downward[:3], upward[1:], strict=True)]
