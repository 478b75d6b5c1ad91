"""What a time integrator provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..core.values import is_integer
from ..geometry.derivatives import Convergence
from ..problem.system import System
from .ensemble import Ensemble, Factors
from .evaluator import Riders, Rule, Time

# The riders' reduced velocity, given a recorded rule.
Velocity = Callable[[Rule, Riders], Riders]
Step = Float[Array, ""]


class Method(eqx.Module):
    """A time integrator for the factors. It sees the field only through `Ensemble`."""

    moves_basis: ClassVar[bool] = True
    # Whether it relies on the Hamiltonian structure, which a fitted field lacks.
    needs_exact_field: ClassVar[bool] = True
    # Whether the first step after `init` is cut into pieces, for spare modes to find a direction.
    cuts_first_step: ClassVar[bool] = False

    def check(self, system: System) -> None:
        """Refuse a system that the method is not made for."""
        if system.has_force:
            raise ValueError(
                f"{type(self).__name__} exists to keep the Hamiltonian structure, which a `force` "
                "breaks. Use `ProjectedRK()`."
            )

    def init(self, ensemble: Ensemble, factors: Factors, t: Time) -> Any:
        """Anything that stays the same over a run; `step` gets it as `constants`."""
        return None

    @abc.abstractmethod
    def step(
        self, ensemble: Ensemble, constants: Any, factors: Factors, t: Time, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        """Advance the factors. The last result is a record of the step, of size free of N and P."""

    @abc.abstractmethod
    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        """Do to new samples what the recorded step does to a sample of weight zero."""


def check_order(method: Method, order: object, allowed: tuple[int, ...]) -> None:
    if not is_integer(order) or order not in allowed:
        choices = " or ".join(map(str, allowed))
        raise ValueError(f"{type(method).__name__} has order {choices}, not {order!r}.")
