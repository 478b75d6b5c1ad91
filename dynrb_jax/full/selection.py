"""Choose a splitting by trying it, once the solves to come cost enough to pay for compiling it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..balancing import affordable_kinds, find_frame
from ..core.chunks import take_samples
from ..core.devices import Devices
from ..core.status import Status
from ..problem.system import System
from ..solver import costs
from .merson import STAGES
from .solver import MOST_STEPS, TRIES, FullSolver, as_resumed
from .splittings import OwnFourier, Plain, Shared, Splitting
from .stepping import Control

# Stability limits the steps if a tolerance this many times looser saves less than the second ratio.
_LOOSER, _STIFF = 32, 0.75
# Then, or past so many steps, exact waves are likely to gain much. Otherwise they are tried only
# if they could save this many times the cost of compiling them.
_MANY_STEPS, _LONG_SHOT = 2000, 6
# A splitting must cost under this part of the present one, since its first steps tell only roughly.
_CLEAR_WIN = 0.6
# None is expected to take fewer steps than this.
_FEWEST_STEPS = 30


class _Candidate(NamedTuple):
    make: Callable[[], Splitting | None]
    # What trying it costs; and what it adds to each stage.
    trying: float
    stage: float


class Selection:
    """The best solver so far, for these pilots at this `control`.

    Attributes:
        steps: The steps of a solve, as its first ones foretell.
        blur: The round-off in the pilots' velocity, in the user's coordinates.
        spent: The cost of the trials.
    """

    def __init__(
        self,
        system: System,
        pilots: PyTree,
        ts: np.ndarray,
        control: Control,
        count: int,
        mesh: Devices,
    ):
        self._pilots, self._ts, self._control, self._count = pilots, ts, control, count
        params = as_resumed(pilots).params
        self.gradient, self.spent = costs.gradient_cost(system, params), costs.COMPILING_FULL
        self.solver, self._waiting = (
            FullSolver(system, Plain(), count, mesh),
            _candidates(system, params, ts),
        )
        self.steps, self.blur = self._probe(self.solver, control)
        # The steps at a loose tolerance, which are those that stability needs.
        self._stable: float | None = None

    def improve(self, solves: float, steps: float) -> bool:
        """For so many more solves, which now take so many steps. Whether the solver has changed."""
        before, times = self.solver, len(self._ts)
        while self._waiting:
            make, trying, stage = self._waiting[0]
            cost = self.solver.solve_cost(self.gradient, steps, times)
            least = max(_FEWEST_STEPS, times) * STAGES * (self.gradient + stage)
            saving = np.inf if steps > MOST_STEPS / 4 else solves * (cost - least)
            if least > _CLEAR_WIN * cost or saving < trying:
                break
            if saving < _LONG_SHOT * trying and steps < _MANY_STEPS and not self._is_stiff(steps):
                break
            del self._waiting[0]
            self.spent += trying
            if (splitting := make()) is None:
                continue
            other = FullSolver(self.solver.system, splitting, self._count, self.solver.mesh)
            tries = self._probe(other, self._control)[0]
            new, old = (
                solver.solve_cost(self.gradient, count, times)
                for solver, count in ((other, tries), (self.solver, self.steps))
            )
            if new < _CLEAR_WIN * old:
                self.solver, self.steps, self._stable, steps = other, tries, None, tries
        return self.solver is not before

    def _is_stiff(self, steps: float) -> bool:
        if self._stable is None:
            loose = self._control._replace(tolerance=_LOOSER * self._control.tolerance)
            self._stable = self._probe(self.solver, loose)[0]
        capped = np.ptp(self._ts) > _STIFF * steps * self._control.longest
        return self._stable > _STIFF * steps and not capped

    def _probe(self, solver: FullSolver, control: Control) -> tuple[float, np.ndarray]:
        """From one call for each of two batches."""
        few, ends = take_samples(self._pilots, slice(2 * solver.batch)), self._ts[[0, -1]]
        found = solver(few, ends, control, TRIES - len(ends))
        done = np.maximum(np.abs(found.reached - ends[0]) / (np.ptp(ends) or 1), 1 / MOST_STEPS)
        steps = np.median(np.where(found.finished, found.tries, found.tries / done))
        self.spent += found.tries.sum() * solver.step_cost(self.gradient)
        return min(float(steps), MOST_STEPS) + len(self._ts) - 2, np.median(found.blur, axis=0)


def trace_first(system: System, pilots: PyTree, ts: np.ndarray, count: int, mesh: Devices) -> None:
    """Do the part of starting a `Selection` that holds Python's lock."""
    costs.gradient_cost(system, pilots)
    FullSolver(system, Plain(), count, mesh).trace(pilots, ts)


def _candidates(system: System, pilots: PyTree, ts: np.ndarray) -> list[_Candidate]:
    """The cheapest steps first."""
    kinds, own, size = affordable_kinds(system), system.problem.frame, system.layout.size

    def normal_modes() -> Splitting | None:
        frame, verdict = find_frame(system, pilots, "modes", ts[[0, -1]].mean())
        return Shared(frame) if int(verdict.code) == Status.OK else None

    found = []
    if "fourier" in kinds:
        found.append(_Candidate(OwnFourier, costs.COMPILING_FULL, costs.splitting_cost(system, 0)))
    if own.frequencies is not None:
        stage = costs.splitting_cost(system, costs.dense_entries(own))
        found.append(_Candidate(lambda: Shared(own), costs.COMPILING_FULL, stage))
    elif "modes" in kinds:
        stage = costs.splitting_cost(system, 2 * size**2)
        found.append(_Candidate(normal_modes, costs.modes_cost(size), stage))
    return found
