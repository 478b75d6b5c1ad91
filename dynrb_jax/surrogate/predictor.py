"""All that a `Surrogate` needs to answer for new samples."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import pad_samples
from ..core.compiling import jit_for
from ..core.status import Status, Verdict, all_clear
from ..evaluators.base import Choice
from ..interpolation.interpolant import Fitted
from ..problem.inputs import Inputs
from ..results.following import flag_unfitted, follow, interpolated, states_from
from ..results.solution import Solution
from ..solver.evolve import Job, Run
from ..solver.replay import Replay, drop_if_undersampled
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


class ReducedPredictor(eqx.Module):
    """Projects new samples on the first basis of a reduced run, and carries them along."""

    # The steering samples at the start. Under `tol`, the solution shows these modes rotated.
    start: State
    carrier: Replay | Rerun
    coverage: Coverage
    # None if new samples start on the whole grid.
    starter: Starter | None

    @classmethod
    def of(cls, job: Job, choice: Choice, run: Run) -> "ReducedPredictor":
        """For a job that was prepared with `record`."""
        fit = jit_for(4 * job.system.entries * job.state.count, _fit_start_and_coverage)
        starter, coverage = fit(choice, Inputs(job.system, job.params), job.state, run.picks)
        carrier: Replay | Rerun
        if choice.has_rules:
            carrier = Replay.of(job.settings.method, run)
        else:
            carrier = Rerun(job._replace(verdict=all_clear(), mesh=None), choice, run.states)
        return cls(job.state, carrier, coverage, starter and starter.settled())

    @property
    def tied_to_graph(self) -> bool:
        return isinstance(self.carrier, Replay) and self.carrier.rider.tied_to_graph

    def describe(self) -> str:
        """How new samples are solved, for the surrogate's summary."""
        return "free of N" if isinstance(self.carrier, Replay) else "lifted"

    def predict(self, fitted: Solution, inputs: Inputs, progress: bool) -> Prediction:
        """`fitted` is the surrogate's own solution. The caller judges that, and the weights.

        Unless the user's call is traced, this one is not, so it compiles its own parts.
        """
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
    return state, error[: state.count], unfitted[: state.count], (verdict, flag_unfitted(unfitted))


@eqx.filter_jit
def _in_order(before: Verdict, ridden: Verdict, after: Verdict, fit_status: Array) -> Verdict:
    ridden = drop_if_undersampled(fit_status == Status.UNDERSAMPLED, ridden)
    return before.then(ridden).then(after)


class PlannedPredictor(eqx.Module):
    """Interpolates on the fitted run's basis; or with no such fit, follows its plan in full."""

    fitted: Fitted | None

    tied_to_graph: ClassVar[bool] = False

    def describe(self) -> str:
        return "solved in full" if self.fitted is None else "interpolated"

    def predict(self, fitted: Solution, inputs: Inputs, progress: bool) -> Prediction:
        assert fitted.plan is not None
        if self.fitted is not None:
            return _interpolate(self.fitted, fitted.states, inputs)
        states, verdict, unfitted, _ = follow(inputs, fitted.plan)
        return Prediction(states, verdict, None, unfitted)


@eqx.filter_jit
def _interpolate(fitted: Fitted, old: State, inputs: Inputs) -> Prediction:
    values, unfitted, verdict = interpolated(fitted, inputs.params)
    states = states_from(inputs, old.t, old.modes, values)
    return Prediction(states, verdict.then(flag_unfitted(unfitted)), None, unfitted)


Predictor = ReducedPredictor | PlannedPredictor
