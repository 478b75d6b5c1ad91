"""All that a `Surrogate` needs to answer for new samples."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import pad_samples
from ..core.compiling import jit_for
from ..core.status import Status, Verdict, all_clear, flag
from ..evaluators.base import Choice
from ..problem.inputs import Inputs
from ..results.solution import Solution
from ..solver.evolve import Job, Run
from ..solver.replay import Carrier, Replay, drop_if_undersampled
from ..solver.start import Starter, begin_on
from ..solver.state import State
from .coverage import Coverage, find_coverage
from .rerun import Rerun


class Prediction(NamedTuple):
    """For new samples: their states, what went wrong with them, and `Solution`'s two fields."""

    states: State
    verdict: Verdict
    start_error: Float[Array, " samples"] | None
    unfitted: Bool[Array, " samples"]


class Predictor(eqx.Module):
    @property
    def tied_to_graph(self) -> bool:
        """As for a `Rider`."""
        return False

    @abc.abstractmethod
    def describe(self) -> str:
        """How new samples are solved, for the surrogate's summary."""

    @abc.abstractmethod
    def predict(self, fitted: Solution, inputs: Inputs, progress: bool) -> Prediction:
        """Solve new samples.

        `fitted` is the surrogate's own solution. The caller judges that, and the weights. Unless
        the user's call is traced, this one is not, so it compiles its own parts.
        """


class ReducedPredictor(Predictor):
    """Projects new samples on the first basis of a reduced run, and carries them along."""

    # The steering samples at the start. Under `tol`, the solution shows these modes rotated.
    start: State
    carrier: Carrier
    coverage: Coverage
    # None if new samples start on the whole grid.
    starter: Starter | None

    @classmethod
    def of(cls, job: Job, choice: Choice, run: Run) -> "ReducedPredictor":
        """For a job that was prepared with `record`."""
        fit = jit_for(4 * job.system.entries * job.state.count, _fit_start_and_coverage)
        starter, coverage = fit(choice, Inputs(job.system, job.params), job.state, run.picks)
        carrier: Carrier
        if choice.has_rules:
            carrier = Replay.of(job.settings.method, run)
        else:
            carrier = Rerun(job._replace(verdict=all_clear(), mesh=None), choice, run.states)
        return cls(job.state, carrier, coverage, starter and starter.settled())

    @property
    def tied_to_graph(self) -> bool:
        return isinstance(self.carrier, Replay) and self.carrier.rider.tied_to_graph

    def describe(self) -> str:
        return "free of N" if isinstance(self.carrier, Replay) else "lifted"

    def predict(self, fitted: Solution, inputs: Inputs, progress: bool) -> Prediction:
        start, error, unfitted, (before, after) = _begin(self, inputs)
        states, ridden = self.carrier.carry(inputs, start, progress)
        return Prediction(states, _in_order(before, ridden, after, fitted.status), error, unfitted)


def _fit_start_and_coverage(
    choice: Choice, inputs: Inputs, state: State, picks: PyTree
) -> tuple[Starter | None, Coverage]:
    """How new samples start, and which of them are like these."""
    coverage = find_coverage(inputs.system, inputs.params, state, estimated=not choice.exact)
    return choice.starter(inputs, state.modes, coverage.scales, picks), coverage


@eqx.filter_jit
def _begin(predictor: ReducedPredictor, inputs: Inputs) -> tuple[State, Array, Array, tuple]:
    """The new samples' start, its errors and which are unfitted; the failure, and the warning."""
    old, coverage, params = predictor.start, predictor.coverage, inputs.params
    state, verdict, start = begin_on(inputs, old.t, old.modes, coverage.scales, predictor.starter)
    error, unfitted = coverage.locate(start, pad_samples(params, len(state.stored_weights)))
    warning = flag(unfitted.any(), Status.UNFITTED, jnp.argmax(unfitted))
    return state, error[: state.count], unfitted[: state.count], (verdict, warning)


@eqx.filter_jit
def _in_order(before: Verdict, ridden: Verdict, after: Verdict, fit_status: Array) -> Verdict:
    ridden = drop_if_undersampled(fit_status == Status.UNDERSAMPLED, ridden)
    return before.then(ridden).then(after)
