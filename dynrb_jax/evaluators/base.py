"""The two thin products through which every method sees the field."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from ..frames import Fields

# A column a sample: Re z, Im z and the Casimirs.
Coordinates = Float[Array, "directions samples"]


class Gradients(eqx.Module):
    """The matrix Y of the samples' gradients ∇H(Uᵀx), for one real basis U with a row a direction.

    Y has N × P entries and is never formed.
    """

    @abc.abstractmethod
    def products(
        self, x: Coordinates, v: Float[Array, "k samples"] | None
    ) -> tuple[Coordinates, Fields | None]:
        """Y projected on the basis and, if `v` is given, Y's samples combined by each row of it."""


class Evaluator(eqx.Module):
    """A way to take the two products, for the samples on this device."""

    @abc.abstractmethod
    def at(self, basis: Fields) -> Gradients:
        """Do the work that depends on the basis alone."""
