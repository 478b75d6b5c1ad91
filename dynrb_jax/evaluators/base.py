"""What an evaluator provides for a whole run: its cost, its start, and its steps."""

import abc
from typing import Any, ClassVar

from jaxtyping import Array, PyTree

from ..coordinates import Modes
from ..core.status import Verdict
from ..methods.evaluator import Builder, Time
from ..problem.inputs import Inputs
from ..problem.system import System
from ..solver.costs import Cost, Size
from ..solver.evolve import Job, Run, evolve
from ..solver.start import Starter, begin
from ..solver.state import State


class Choice(Builder):
    """An evaluator as it is chosen for a run. By default, every sample takes every step itself."""

    name: ClassVar[str]
    # If not, some samples follow a fit, for which even `solve` keeps a tape.
    exact: ClassVar[bool] = True
    # Whether it leaves rules that new samples can follow, and that a file can hold.
    has_rules: ClassVar[bool] = True

    @abc.abstractmethod
    def cost(self, system: System, size: Size) -> Cost:
        """What a run would cost."""

    def begin(self, inputs: Inputs, t: Time, rank: int, tol: Array | None) -> tuple[State, Verdict]:
        return begin(inputs, t, rank, tol)

    def run(self, job: Job) -> Run:
        return evolve(job, self)

    def steering(self, params: PyTree, state: State, run: Run) -> tuple[Builder, PyTree, State]:
        """Those of the samples that moved the basis, with an exact evaluator for them."""
        return self, params, state

    def starter(self, inputs: Inputs, modes: Modes, scales: Array, picks: PyTree) -> Starter | None:
        """A cheaper way to start new samples, given the `picks` of a run; or None."""
        return None

    def second_try(self, request: Any) -> Any:
        """What to ask for in place of this `request`, which failed its own check; or None."""
        return None
