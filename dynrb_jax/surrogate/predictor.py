"""All that a `Surrogate` needs to answer for new samples."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import pad_samples
from ..core.compiling import jit_for
from ..core.devices import Devices
from ..core.status import Status, Verdict, all_clear, flag
from ..evaluators.sampled.probes import Picks
from ..problem.system import System
from ..results.solution import Solution
from ..riders.probes import drop_if_undersampled
from ..riders.replay import Carrier, Replay
from ..riders.start import SampledStart, fit_start
from ..solver.evolve import Job, Run
from ..solver.start import begin_on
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
    @abc.abstractmethod
    def predict(
        self,
        fitted: Solution,
        params: PyTree,
        weights: Float[Array, " samples"] | None,
        mesh: Devices,
        progress: bool,
    ) -> Prediction:
        """Solve new samples, which are checked and lie on the mesh.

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
    starter: SampledStart | None

    @classmethod
    def of(cls, job: Job, run: Run) -> "ReducedPredictor":
        """For a job that was prepared with `record`."""
        fit = jit_for(4 * job.system.entries * job.state.count, _fit_start_and_coverage)
        starter, coverage = fit(job.system, job.params, job.state, run.picks)
        carrier: Carrier
        if run.report.rider is None:
            carrier = Rerun(job._replace(verdict=all_clear(), mesh=None), run.states)
        else:
            carrier = Replay.of(job.settings.method, run)
        return cls(job.state, carrier, coverage, starter and starter.settled())

    def predict(
        self,
        fitted: Solution,
        params: PyTree,
        weights: Float[Array, " samples"] | None,
        mesh: Devices,
        progress: bool,
    ) -> Prediction:
        assert fitted.problem is not None
        system = System(fitted.problem, self.start.layout)
        start, error, unfitted, (before, after) = _begin(self, system, params, weights, mesh)
        states, ridden = self.carrier.carry(system, params, start, mesh, progress)
        return Prediction(states, _in_order(before, ridden, after, fitted.status), error, unfitted)


def _fit_start_and_coverage(
    system: System, params: PyTree, state: State, picks: Picks | None
) -> tuple[SampledStart | None, Coverage]:
    """How new samples start, and which of them are like these."""
    coverage = find_coverage(system, params, state, from_sites=picks is not None)
    if picks is None:
        return None, coverage
    return fit_start(system, params, state.modes, coverage.scales, picks), coverage


@eqx.filter_jit
def _begin(
    predictor: ReducedPredictor,
    system: System,
    params: PyTree,
    weights: Array | None,
    mesh: Devices,
) -> tuple[State, Array, Array, tuple[Verdict, Verdict]]:
    """The new samples' start, its errors and which are unfitted; the failure, and the warning."""
    old, coverage, starter = predictor.start, predictor.coverage, predictor.starter
    state, verdict, start = begin_on(
        system, params, weights, old.t, old.modes, mesh, coverage.scales, starter
    )
    error, unfitted = coverage.locate(start, pad_samples(params, len(state.stored_weights)))
    warning = flag(unfitted.any(), Status.UNFITTED, jnp.argmax(unfitted))
    return state, error[: state.count], unfitted[: state.count], (verdict, warning)


@eqx.filter_jit
def _in_order(before: Verdict, ridden: Verdict, after: Verdict, fit_status: Array) -> Verdict:
    ridden = drop_if_undersampled(fit_status == Status.UNDERSAMPLED, ridden)
    return before.then(ridden).then(after)
