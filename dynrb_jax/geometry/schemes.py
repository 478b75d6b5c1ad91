"""Explicit Runge-Kutta schemes that keep a basis on the manifold."""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, Literal, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from ..core.linalg import full_precision
from . import algebra
from .algebra import Skew
from .forms import Columns
from .kernels import check_same_shape, generator, inverse_tangent_at, retract
from .tableaus import MIDPOINT, Tableau

Vector = TypeVar("Vector")


class BasisScheme(eqx.Module, Generic[Vector]):
    """A Runge-Kutta method in a chart: a linear space mapped to the manifold around a basis Q.

    A scheme defines the chart by `slope`, `combine` and `point`. Slopes and offsets are vectors
    of that space, and the offset `None` is its origin. Bases are real 2N × 2n or complex N × n.
    """

    @abc.abstractmethod
    def slope(
        self, Q: Columns, offset: Vector | None, U: Columns, F: Columns, order: int
    ) -> Vector:
        """The velocity in the chart, accurate to `order`, of F at U = point(Q, offset)."""

    @abc.abstractmethod
    def combine(self, weights: Sequence[ScalarLike], slopes: Sequence[Vector]) -> Vector | None:
        """The offset Σ weight · slope, in the slopes' precision.

        A weight that is a Python zero costs nothing, and the empty sum is `None`.
        """

    @abc.abstractmethod
    def point(self, Q: Columns, offset: Vector | None) -> Columns:
        """The basis at this offset from Q."""

    @full_precision
    def step(
        self,
        field: Callable[[Columns], Columns],
        Q: Columns,
        dt: ScalarLike,
        tableau: Tableau = MIDPOINT,
    ) -> Columns:
        """Advance dU/dt = field(U) from Q by one step of size `dt`.

        `field(U)` must be tangent at U, and need not be horizontal. The result is on the manifold
        to round-off.
        """
        if not isinstance(tableau, Tableau):
            raise TypeError(f"tableau must be a Tableau, but is a {type(tableau).__name__}.")
        if jnp.ndim(dt) != 0 or jnp.iscomplexobj(dt):
            raise ValueError(f"dt must be a real scalar, but is {dt!r}.")
        slopes: list[Vector] = []

        def offset_for(row: Sequence[float]) -> Vector | None:
            # Decide here which entries are zero: once multiplied by a traced dt, none looks it.
            return self.combine([dt * a if a else 0 for a in row[: len(slopes)]], slopes)

        for row in tableau.a:
            offset = offset_for(row)
            U = self.point(Q, offset)
            F = field(U)
            check_same_shape(**{"U": U, "field(U)": F})
            slopes.append(self.slope(Q, offset, U, F, tableau.order))
        return self.point(Q, offset_for(tableau.b))


class Tangent(BasisScheme[Array]):
    """Runge-Kutta in the tangent space at Q: Algorithm 2 of Pagliantini (2021).

    It solves dV/dt = inverse_tangent(Q, V, F(U)), with U = retract(Q, V). A step of s stages
    costs O(N n² s).
    """

    def slope(
        self, Q: Columns, offset: Columns | None, U: Columns, F: Columns, order: int
    ) -> Columns:
        return F if offset is None else inverse_tangent_at(Q, offset, U, F)

    def combine(self, weights: Sequence[ScalarLike], slopes: Sequence[Columns]) -> Columns | None:
        terms = [_scale(weight, slope) for weight, slope in _nonzero(weights, slopes)]
        return sum(terms[1:], terms[0]) if terms else None

    def point(self, Q: Columns, offset: Columns | None) -> Columns:
        return Q if offset is None else retract(Q, offset)


class MuntheKaas(BasisScheme[Skew]):
    """Runge-Kutta in the Lie algebra: Algorithm 1 of Pagliantini (2021).

    It solves dΩ/dt = dψ⁻¹(L(U)), with U = ψ(Ω) Q, L = ΘUᴴ − UΘᴴ and Θ = F − U (UᴴF) / 2.
    Ω is kept in low-rank factors, which widen with each slope in a sum. A step is linear in N,
    but not in the number of stages.

    Attributes:
        coordinates: The map ψ: "cayley", or "exp" for the matrix exponential.
    """

    coordinates: Literal["cayley", "exp"] = eqx.field(default="cayley", static=True)

    def __check_init__(self) -> None:
        if self.coordinates not in ("cayley", "exp"):
            raise ValueError(f"coordinates must be 'cayley' or 'exp', but is {self.coordinates!r}.")

    def slope(self, Q: Columns, offset: Skew | None, U: Columns, F: Columns, order: int) -> Skew:
        L = Skew(generator(U, F), U)
        if offset is None:
            return L
        if self.coordinates == "cayley":
            return algebra.dcay_inverse(offset, L)
        return algebra.dexp_inverse(offset, L, order)

    def combine(self, weights: Sequence[ScalarLike], slopes: Sequence[Skew]) -> Skew | None:
        terms = _nonzero(weights, slopes)
        if not terms:
            return None
        return Skew(
            jnp.hstack([_scale(weight, slope.A) for weight, slope in terms]),
            jnp.hstack([slope.B for _, slope in terms]),
        )

    def point(self, Q: Columns, offset: Skew | None) -> Columns:
        if offset is None:
            return Q
        return algebra.cay(offset, Q) if self.coordinates == "cayley" else algebra.exp(offset, Q)


def _nonzero(
    weights: Sequence[ScalarLike], slopes: Sequence[Vector]
) -> list[tuple[ScalarLike, Vector]]:
    if len(weights) != len(slopes):
        raise ValueError(f"Got {len(weights)} weights for {len(slopes)} slopes: give one for each.")
    return [
        (weight, slope)
        for weight, slope in zip(weights, slopes, strict=True)
        if not (isinstance(weight, int | float) and weight == 0)
    ]


def _scale(weight: ScalarLike, array: Array) -> Array:
    # The cast keeps a float64 step size from promoting a float32 basis.
    return jnp.asarray(weight, array.dtype) * array
