"""The weights of exponential Runge-Kutta schemes for ċ = −iωc + F(c, t).

With z = −iω·dt, the nodes τᵢ and the slopes kⱼ of F, each stage and the result are

    exp(τᵢz) c + dt Σⱼ aᵢⱼ(z) kⱼ,

entry by entry. Lawson (1967) turns the classical weights by phases. Exponential time differencing
(ETD) uses φ-functions in their place, and so keeps an equilibrium that lies away from c = 0.
Without ω, both are the classical scheme.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..coordinates import Frame
from ..core.linalg import dot
from ..geometry.tableaus import HEUN3, MIDPOINT, RK4

TABLEAUS = {2: MIDPOINT, 3: HEUN3, 4: RK4}
# Near zero, this many terms of a φ-function's series reach the last digit.
_SERIES_TERMS = 19

# phi(k, τ) is φₖ(τz), where φ₀ = exp. A scheme gives the aᵢⱼ of its later stages and of its result.
Phi = Callable[[int, float], np.ndarray]
Rows = list[list[np.ndarray | float]]


def lawson(order: int, phi: Phi) -> Rows:
    """aᵢⱼ(z) = aᵢⱼ exp((τᵢ − τⱼ)z), from the classical tableau."""
    tableau = TABLEAUS[order]
    a, tau = (*tableau.a, tableau.b), (*tableau.c, 1)
    return [[a[i][j] * phi(0, tau[i] - tau[j]) for j in range(i)] for i in range(1, order + 1)]


def etd_midpoint(phi: Phi) -> Rows:
    """Order 2, from Hochbruck and Ostermann (2005)."""
    return [
        [phi(1, 1 / 2) / 2],
        [phi(1, 1) - 2 * phi(2, 1), 2 * phi(2, 1)],
    ]


def etd_heun(phi: Phi) -> Rows:
    """Order 3, from Hochbruck and Ostermann (2005)."""
    return [
        [phi(1, 1 / 3) / 3],
        [2 / 3 * phi(1, 2 / 3) - 4 / 3 * phi(2, 2 / 3), 4 / 3 * phi(2, 2 / 3)],
        [phi(1, 1) - 3 / 2 * phi(2, 1), 0, 3 / 2 * phi(2, 1)],
    ]


def etd_krogstad(phi: Phi) -> Rows:
    """Order 4, from Krogstad (2005)."""
    phi1, phi2, phi3 = phi(1, 1), phi(2, 1), phi(3, 1)
    return [
        [phi(1, 1 / 2) / 2],
        [phi(1, 1 / 2) / 2 - phi(2, 1 / 2), phi(2, 1 / 2)],
        [phi1 - 2 * phi2, 0, 2 * phi2],
        [phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2],
    ]


_ETD = {2: etd_midpoint, 3: etd_heun, 4: etd_krogstad}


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
    """The weights of the scheme that the frame asks for.

    Every weight is a combination of a few `values`, the φₖ(τz). The formulas are applied to unit
    vectors, and one matrix product then combines the values. Written entry by entry, XLA would
    compute the exponentials again for each row that a weight multiplies.
    """
    # The nodes are evenly spaced, so their differences are among them.
    taus = np.unique([*TABLEAUS[order].c, 1])
    if frame.frequencies is None:
        values = jnp.ones((len(taus), 1), dt.dtype)
    else:
        angles = jnp.asarray(taus, dt.dtype)[:, None] * dt * frame.frequencies
        values = jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))
        if frame.off_centre is not None:
            values = jnp.concatenate([values, *phi_functions(-1j * angles, values)])

    def phi(k: int, tau: float) -> np.ndarray:
        return np.eye(len(values))[k * len(taus) + np.abs(taus - tau).argmin()]

    mixing = _arrange(order, phi, lawson(order, phi))
    if frame.off_centre is not None:
        mixing = jnp.where(frame.off_centre, _arrange(order, phi, _ETD[order](phi)), mixing)
    # All but `start` multiply a slope.
    mixing = jnp.where(np.arange(4)[:, None, None] == 0, 1, dt) * mixing.astype(dt.dtype)
    start, first, latest, final = dot(mixing.astype(values.dtype), values)
    return Weights(start, None if frame.off_centre is None else first, latest, final)


def _arrange(order: int, phi: Phi, rows: Rows) -> Array | np.ndarray:
    """A scheme in the order of `Weights`. No stage uses any slope but the first and the latest."""
    (*stages, result), zero = rows, 0 * phi(0, 0)
    start = [phi(0, tau) for tau in (*TABLEAUS[order].c[1:], 1)]
    first = [zero, *(row[0] for row in stages[1:]), zero]
    latest = [*(row[-1] for row in stages), zero]
    return np.array([start, first, latest, [a + zero for a in result]])


def final_slopes(order: int, etd: bool) -> list[int]:
    """The slopes whose final weight is not zero."""
    return [j for j, b in enumerate(TABLEAUS[order].b) if b or (etd and j == 0)]


def lags(order: int) -> Float[np.ndarray, "4 stages"]:
    """For each of the `Weights`, the part of a step from what it multiplies to what it makes."""
    nodes = np.array([*TABLEAUS[order].c, 1.0])
    return np.stack([nodes[1:], nodes[1:], np.diff(nodes), 1 - nodes[:-1]])


def phi_functions(z: Complex[Array, "..."], exponential: Complex[Array, "..."]) -> list[Array]:
    """φ₁, φ₂ and φ₃ of an imaginary z, where φₖ(z) = 1/k! + z φₖ₊₁(z); near 0 by their series."""
    near = jnp.abs(z.imag) < 1
    small, inverse = jnp.where(near, z, 0), 1 / jnp.where(near, 1, z)
    downward, upward = [jnp.zeros_like(z)], [exponential]
    for k in range(_SERIES_TERMS, 0, -1):
        downward.insert(0, 1 / math.factorial(k) + small * downward[0])
    for k in range(3):
        upward.append((upward[-1] - 1 / math.factorial(k)) * inverse)
    return [jnp.where(near, a, b) for a, b in zip(downward[:3], upward[1:], strict=True)]
