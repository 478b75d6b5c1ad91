"""Steer the basis with a few samples, then solve any number of new ones on it."""

import dataclasses
import functools
import os

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.archive import write_archive
from ..core.chunks import count_samples, pad_samples
from ..core.compiling import jit_for
from ..core.devices import EVERYWHERE, Devices, along, place
from ..core.status import Status, Verdict, announce, traced
from ..core.trees import in_containers_of
from ..core.values import Numbers
from ..evaluators.choice import EvaluatorName, find_monomials
from ..evaluators.monomials import Monomials
from ..evaluators.sampled.options import Sampled
from ..evaluators.sampled.probes import Picks
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_params, check_params_like, check_weights
from ..problem.system import System
from ..results.files import record_entries
from ..results.job import Options, finish, prepare
from ..results.solution import Solution, record_of
from ..solver.monitors import explain
from ..solver.spread import Job
from ..solver.start import judge_setting, project, store_weights
from ..solver.state import State, describe_size, factor_layout
from .coverage import Coverage, find_coverage
from .files import Fit, fit_entries
from .fingerprint import fingerprint_entries
from .probing import evolve_any, excuse
from .riding import Carrier, Replay, Rerun, replay_of, share_failure
from .rules import witness_entries
from .start import SampledStart, fit_start

# The most that `fit` records unless it is told to; past this it solves again at each call.
MOST_TAPE_BYTES = 2**32


class Surrogate(eqx.Module):
    """A fitted run. Call it with new parameters to get their `Solution` at the same times.

    It is a pytree, and works under `jit`, `vmap` and `grad`.

    Attributes:
        solution: The solution of the steering samples.
    """

    solution: Solution
    # The modes on which new samples start. Under `tol`, the solution shows them rotated.
    start: State
    verdict: Verdict
    carrier: Carrier
    coverage: Coverage
    # None if new samples start on the whole grid.
    starter: SampledStart | None = None

    def __call__(
        self,
        params: PyTree,
        *,
        weights: Numbers | None = None,
        mesh: Mesh | None = None,
        progress: bool = False,
        throw: bool = True,
    ) -> Solution:
        """Solve new samples. It warns of any that are unlike those that it was fitted on.

        Args:
            params: Any number of samples, in the structure that `fit` was given.
            weights: Their weights, for `mean` and `variance`. They do not move the basis.
            mesh: Spread the samples over all the devices of this mesh. By default, they go
                to the devices that hold `params` or the surrogate.
            progress: Draw a progress bar.
            throw: As for `solve`.
        """
        with devices.working_on(mesh, (params, self.start)) as where:
            surrogate = place(self, where)
            fitted = surrogate.solution
            params = place(check_params(params), where, 0)
            like = in_containers_of(params, fitted.params)
            params = check_params_like(params, like)
            weights = place(check_weights(weights, count_samples(params)), where, 0)
            states, verdict, error, unfitted = _predict(surrogate, params, weights, where, progress)
            if not traced(verdict):  # Under a trace it would add a cost of N for each sample.
                system = System(fitted.problem, surrogate.start.layout)  # type: ignore[arg-type]
                verdict = explain(verdict, system, params, surrogate.start.t)
            results = (states, verdict.code, error, unfitted)
            states, status, error, unfitted = announce(verdict, results) if throw else results
        solution = dataclasses.replace(
            fitted,
            states=states,
            status=status,
            params=params,
            start_error=error,
            unfitted=unfitted,
        )
        return devices.hand_back(solution)

    def save(self, path: str | os.PathLike) -> None:
        """Write a polynomial or sampled surrogate to one .npz file, atomically; see `load`."""
        problem, params = self.solution.problem, self.solution.params
        assert problem is not None
        fit = Fit(self.start, self.verdict, self.carrier, self.coverage, self.starter)
        entries = (
            record_entries(record_of(self.solution))
            | fit_entries(fit, params)
            | fingerprint_entries(
                *check_system(problem, params, self.start.layout.dtype), self.solution.ts
            )
        )
        if self.solution.evaluator == "sampled":
            entries |= witness_entries(functools.partial(amplitudes_of, self), params)
        write_archive(path, "surrogate", entries)

    def __repr__(self) -> str:
        cost = "free of N" if isinstance(self.carrier, Replay) else "lifted"
        return f"Surrogate({describe_size(self.start)}, new samples {cost})"


def fit_ensemble(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Surrogate:
    """`fit`, once every choice is made."""
    with devices.working_on(mesh, (params, problem)) as where:
        job = prepare(problem, params, ts, options, where, record=True)
        if not isinstance(job.settings.evaluator, Sampled):
            record = _monomials_to_record(job) is not None
            job = _with_evaluator(job, "polynomial" if record else "lifted")
        run, picks, _ = evolve_any(job)
        solution = finish(job, run, options)
        prepare_for_new = jit_for(4 * job.system.entries * job.state.count, _prepare_for_new)
        starter, coverage = prepare_for_new(job.system, job.params, job.state, picks)
    carrier: Carrier
    if run.report.rider is None:
        carrier = Rerun(
            _with_evaluator(job, "lifted").settings, job.schedule, job.params, job.state
        )
    else:
        carrier = replay_of(job.settings.method, run._replace(states=solution.states))
    verdict = run.report.verdict._replace(code=solution.status)
    starter = None if starter is None else starter.settled()
    return devices.hand_back(Surrogate(solution, job.state, verdict, carrier, coverage, starter))


def _with_evaluator(job: Job, name: EvaluatorName) -> Job:
    settings = dataclasses.replace(job.settings, evaluator=name, record=name != "lifted")
    return job._replace(settings=settings)


def _prepare_for_new(
    system: System, params: PyTree, state: State, picks: Picks | None
) -> tuple[SampledStart | None, Coverage]:
    """How new samples start, and which of them are like these."""
    coverage = find_coverage(system, params, state, sampled=picks is not None)
    if picks is None:
        return None, coverage
    return fit_start(system, params, state.modes, coverage.scales, picks), coverage


def amplitudes_of(surrogate: Surrogate, params: PyTree) -> Array:
    """What the surrogate makes of these samples, on its own devices and with no warning."""
    return surrogate(params, throw=False).states.amplitudes[..., : count_samples(params)]


@eqx.filter_jit
def _monomials_to_record(job: Job) -> Monomials | None:
    rank, name = len(job.state.modes), job.settings.evaluator
    assert not isinstance(name, Sampled)
    monomials = find_monomials(name, job.system, job.params, 2 * rank + len(job.state.casimirs))
    if monomials is None or name == "polynomial":
        return monomials
    stages = 4 * len(job.schedule.dts) * (job.schedule.length or 1)
    tape_bytes = stages * 2 * rank * monomials.count * job.system.layout.dtype.itemsize
    return monomials if tape_bytes <= MOST_TAPE_BYTES else None


@eqx.filter_jit
def _predict(
    surrogate: Surrogate,
    params: PyTree,
    weights: Float[Array, " samples"] | None,
    mesh: Devices,
    progress: bool,
) -> tuple[State, Verdict, Array, Array]:
    assert surrogate.solution.problem is not None
    system = System(surrogate.solution.problem, surrogate.start.layout)
    count = count_samples(params)
    weights = store_weights(system, weights, count, mesh)

    def on_device(axis: str | None, shared: tuple, params: PyTree, weights: Array) -> tuple:
        system, modes, coverage, carrier, starter, fitted, origin = shared
        begin = project if starter is None else starter.project
        start = begin(system, params, modes, coverage.scales)
        error, unfitted = coverage.judge(start, params)
        ride = carrier.carry(system, params, start, devices.leads(axis) if progress else None)
        if axis is not None:
            ride = share_failure(ride, origin, axis)
        verdict = (
            devices.flag_first_sample(~start.finite, Status.NOT_FINITE, axis)
            .then(excuse(ride.verdict, fitted.code == Status.UNDERSAMPLED))
            .then(devices.flag_first_sample(unfitted, Status.UNFITTED, axis))
        )
        return ride.factors, start.casimirs, (error, unfitted, weights), (ride.ranks, verdict)

    outputs = (factor_layout(2), along(1), along(0), EVERYWHERE)
    run = devices.on_each_device(on_device, mesh, (EVERYWHERE, along(0), along(0)), outputs)
    shared = (system, surrogate.start.modes, surrogate.coverage, surrogate.carrier)
    factors, casimirs, (error, unfitted, weights), (ranks, verdict) = run(
        (*shared, surrogate.starter, surrogate.verdict, surrogate.start.t),
        pad_samples(params, len(weights)),
        weights,
    )
    states = dataclasses.replace(
        surrogate.solution.states,
        modes=factors.modes,
        amplitudes=factors.amplitudes,
        active=ranks,
        casimirs=casimirs,
        stored_weights=weights,
        count=count,
    )
    # A failure of the fit comes first; its warning comes last, having been given before.
    fitted = surrogate.verdict
    verdict = fitted.without_warning().then(verdict).then(fitted)
    return states, judge_setting(system, weights).then(verdict), error[:count], unfitted[:count]
