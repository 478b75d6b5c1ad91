"""The two thin products through which every method sees the field."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..core.rows import Fields

# A column a sample: Re z, Im z and the Casimirs.
Coordinates = Float[Array, "directions samples"]
# Maps monomials of the coordinates to the projected gradient; None if H is not known to have any.
Tensor = Float[Array, "directions monomials"] | None


class Products(NamedTuple):
    projected: Coordinates
    combined: Fields
    tensor: Tensor


class Evaluator(eqx.Module):
    """Products of Y, the gradients ∇H(Uᵀx) of the samples on this device.

    The real basis U has a row for each direction. Y has N × P entries, and is never formed.
    """

    @abc.abstractmethod
    def products(self, basis: Fields, x: Coordinates, v: Float[Array, "k samples"]) -> Products:
        """Y projected on the basis, and Y's samples combined by each row of `v`."""

    @abc.abstractmethod
    def restrict(self, basis: Fields) -> tuple[Callable[[Coordinates], Coordinates], Tensor]:
        """The first product as a function of x, for implicit stages that keep one basis."""
