"""The two thin products through which every method sees the field."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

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

    @abc.abstractmethod
    def constants(
        self, system: System, params: PyTree, casimirs: Float[Array, "casimirs samples"]
    ) -> PyTree:
        """What the rules need of each sample beside z, with the samples on the last axis."""

    def condense(self, ride: Ride, record: PyTree) -> PyTree:
        """What is kept of a method's record of one step."""
        return record

    @abc.abstractmethod
    def step(
        self, system: System, ride: Ride, kept: PyTree, z: Riders, constants: PyTree
    ) -> tuple[Riders, Convergence]:
        """Repeat one step, from what was `kept` of its record."""

    @abc.abstractmethod
    def chunk_size(self, dtype: np.dtype) -> int:
        """How many samples to carry at once."""


class Evaluator(eqx.Module):
    """Products of Y, the gradients ∇H(Uᵀx, t) of the samples on this device.

    The real basis U has a row for each direction. Y has N × P entries, and is never formed.
    """

    name: ClassVar[str]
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


class Cost(NamedTuple):
    """In multiply-adds of a matrix product on a CPU. The first two leave out compiling."""

    ensemble: float
    new_sample: float
    compiling: float


class Size(NamedTuple):
    """What the cost of a run depends on, beside its system."""

    samples: int
    rank: int
    steps: int
    # False if the basis stands still and H ignores time, so that work on the grid is done once.
    moving: bool = True


class Choice(eqx.Module):
    """An evaluator as it is chosen for a run, before it has the samples of a device."""

    # How many of the samples it evaluates, while all others ride. None if it takes them all.
    probes: int | None = eqx.field(default=None, static=True, kw_only=True)
    # How many numbers it fits to the probes; and, once they are picked, to which of them.
    features: int = eqx.field(default=0, static=True, kw_only=True)
    fitted: Bool[Array, " probes"] | None = eqx.field(default=None, kw_only=True)
    # The `Solution.sampling_error` of a run with no probes.
    sampling_error: float | None = eqx.field(default=None, static=True, kw_only=True)

    @abc.abstractmethod
    def build(self, system: System, params: PyTree) -> Evaluator:
        """The evaluator of these samples."""

    @abc.abstractmethod
    def cost(self, system: System, size: Size) -> Cost:
        """What a run would cost."""


def turn(gradient: Float[Array, "directions samples"], rank: int) -> Complex[Array, "rank samples"]:
    """Hamilton's equations: ż = −i (∂H/∂Re z + i ∂H/∂Im z)."""
    return -1j * join(gradient[: 2 * rank])
