"""Elements of the Lie algebra in low-rank factors, and their two coordinate maps."""

from fractions import Fraction
from math import comb, factorial
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import expm

from ..core.linalg import full_precision
from .forms import Columns, adjoint
from .kernels import Factor, cayley_apply


class Skew(NamedTuple):
    """The skew-Hermitian matrix Ω = ABᴴ − BAᴴ.

    This form is skew whatever the round-off, and half the size of a general product αβᴴ.
    The scale of Ω lives in A, while B stays of order one.
    """

    A: Factor
    B: Factor

    @full_precision
    def apply(self, y: Columns) -> Columns:
        """The product Ω y."""
        return self.A @ (adjoint(self.B) @ y) - self.B @ (adjoint(self.A) @ y)

    def factors(self) -> tuple[Factor, Factor]:
        """α and β with Ω = αβᴴ."""
        return jnp.hstack([self.A, -self.B]), jnp.hstack([self.B, self.A])


def cay(Omega: Skew, y: Columns) -> Columns:
    """The product cay(Ω) y."""
    return cayley_apply(*Omega.factors(), y)


def dcay_inverse(Omega: Skew, L: Skew) -> Skew:
    """dcay⁻¹(L) = (I − Ω/2) L (I + Ω/2) at Ω, which has the rank of L (Pagliantini 2021)."""
    return Skew(L.A - Omega.apply(L.A) / 2, L.B - Omega.apply(L.B) / 2)


@full_precision
def exp(Omega: Skew, y: Columns) -> Columns:
    """The product exp(αβᴴ) y = y + α φ(βᴴα) βᴴy, where φ(z) = (eᶻ − 1) / z."""
    alpha, beta = Omega.factors()
    k = alpha.shape[1]
    # βᴴα may be singular, so read φ(M) v off exp([[M, v], [0, 0]]) rather than divide by it.
    top = jnp.hstack([adjoint(beta) @ alpha, adjoint(beta) @ y])
    return y + alpha @ expm(jnp.pad(top, ((0, y.shape[1]), (0, 0))))[:k, k:]


def dexp_inverse(Omega: Skew, L: Skew, order: int) -> Skew:
    """dexp⁻¹(L) = Σₖ bₖ/k! adᵏ(L) at Ω, cut off for a Runge-Kutta method of this order.

    The bₖ are Bernoulli's numbers, and ad(L) = ΩL − LΩ (Pagliantini 2021, first appendix).
    Within a step adᵏ(L) = O(dtᵏ⁺¹) for k > 0, so the terms up to k = order − 2 are enough.
    As Ω is skew, adᵏ(ABᴴ) = Σⱼ C(k, j) (Ωᵏ⁻ʲA)(ΩʲB)ᴴ: each term adds one block to the factors.
    """
    series = _bernoulli_series(max(order - 2, 0))
    powers = [L]
    for _ in series[1:]:
        powers.append(Skew(Omega.apply(powers[-1].A), Omega.apply(powers[-1].B)))
    blocks = []
    for j in range(len(series)):
        terms = [
            float(series[k] * comb(k, j)) * powers[k - j].A
            for k in range(j, len(series))
            if series[k]
        ]
        blocks.append(sum(terms[1:], terms[0]))
    return Skew(jnp.hstack(blocks), jnp.hstack([power.B for power in powers]))


def _bernoulli_series(degree: int) -> list[Fraction]:
    """The Taylor coefficients bₖ/k! of z / (eᶻ − 1) up to `degree`, less any trailing zero."""
    series = [Fraction(1)]
    for k in range(1, degree + 1):
        series.append(-sum((series[j] / factorial(k - j + 1) for j in range(k)), Fraction(0)))
    return series if series[-1] else series[:-1]
