"""What a run needs of an evaluator: the two thin products through which it sees the field."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..core.linalg import join
from ..core.rows import Fields
from ..core.status import Verdict, all_clear
from ..geometry.derivatives import Convergence
from ..problem.system import System

# A column a sample: Re z, Im z and the Casimirs.
Coordinates = Float[Array, "directions samples"]
# New samples ride in real arithmetic: Re z above Im z.
Riders = Float[Array, "2*rank samples"]
# The few small arrays from which a new sample computes its own velocity at one stage.
Rule = Any
Time = Float[Array, ""]
# A method's way to repeat a step: `ride(velocity, record, z)`, for a `velocity(rule, z)`.
Ride = Callable[[Callable[[Rule, Riders], Riders], PyTree, Riders], tuple[Riders, Convergence]]


class Products(NamedTuple):
    projected: Coordinates
    combined: Fields
    rule: Rule


class Rider(eqx.Module):
    """How a new sample applies an evaluator's rules, at a cost that is free of N."""

    # Whether its rules hold only for one reading of H, which another version of JAX may not repeat.
    tied_to_graph: ClassVar[bool] = False

    def condense(self, ride: Ride, record: PyTree) -> PyTree:
        """What is kept of a method's record of one step."""
        return record

    @abc.abstractmethod
    def bind(
        self, system: System, params: PyTree, casimirs: Float[Array, "casimirs samples"]
    ) -> Callable[[Ride, PyTree, Riders], tuple[Riders, Convergence]]:
        """These samples' `step(ride, kept, z)`, which repeats a step from what was `kept` of it."""

    @abc.abstractmethod
    def chunk_size(self, rank: int, dtype: np.dtype) -> int:
        """How many samples to carry at once."""

    def suits(self, directions: int, dtype: np.dtype, params: PyTree, tape: PyTree) -> bool:
        """Whether a rider from a file may be tried on these samples and this tape."""
        return True

    def request(self, tape: PyTree) -> Any:
        """If it is `tied_to_graph`: the `evaluator` to ask for, to record such a tape again."""
        raise NotImplementedError


class Evaluator(eqx.Module):
    """Products of Y, the gradients ∇H(Uᵀx, t) of the samples on this device.

    The real basis U has a row for each direction. Y has N × P entries, and is never formed.
    """

    # What the time loop carries from one step to the next.
    state: PyTree = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def products(
        self, basis: Fields, x: Coordinates, v: Float[Array, "k samples"], t: Time
    ) -> Products:
        """Y projected on the basis, and Y's samples combined by each row of `v`."""

    @abc.abstractmethod
    def restrict(self, basis: Fields, t: Time) -> tuple[Callable[[Coordinates], Coordinates], Rule]:
        """The first product as a function of x, for implicit stages that keep one basis."""

    def refresh(self, basis: Fields, x: Coordinates, t: Time, step: Int[Array, ""]) -> Self:
        """This evaluator, with its state made ready for the step of that number."""
        return self

    def rider(self) -> Rider | None:
        """What applies the rules; None if there are none."""
        return None

    def check(self, basis: Fields, x: Coordinates, t: Time, span: Time) -> Verdict:
        """Whether the products can be believed, at the end of a run of this `span`."""
        return all_clear()


class Builder(eqx.Module):
    """An evaluator before it has the samples of a device."""

    @abc.abstractmethod
    def build(self, system: System, params: PyTree) -> Evaluator:
        """The evaluator of these samples."""


def turn(gradient: Float[Array, "directions samples"], rank: int) -> Complex[Array, "rank samples"]:
    """Hamilton's equations: ż = −i (∂H/∂Re z + i ∂H/∂Im z)."""
    return -1j * join(gradient[: 2 * rank])
