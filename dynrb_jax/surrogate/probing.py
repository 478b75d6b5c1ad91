"""A run of the sampled evaluator: probes steer, all samples ride, and the two are compared."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Complex, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples, take_samples
from ..core.devices import EVERYWHERE, along
from ..core.linalg import cutoff, length
from ..core.status import Status, Verdict, flag
from ..core.values import Numbers
from ..evaluators.sampled.evaluator import Probing
from ..evaluators.sampled.options import Sampled
from ..evaluators.sampled.probes import Picks, pick_probes
from ..methods.ensemble import coordinates
from ..problem.islands import chart_gradient
from ..problem.problem import Problem
from ..results.job import Options, finish, prepare
from ..results.solution import Solution
from ..solver.spread import Job, Run, evolve, mesh_for
from ..tracing.graph import Unreadable
from .riding import replay_of, share_failure

# The `sampling_error` above which a run warns.
LIMIT = 0.01


class Probed(NamedTuple):
    """A run of all samples, and the run of the probes that steered it."""

    run: Run
    picks: Picks | None
    probes: Run | None


def evolve_any(job: Job) -> Probed:
    """`evolve`, for any evaluator."""
    if isinstance(job.settings.evaluator, Sampled):
        return _evolve_sampled(job)
    return Probed(evolve(job), None, None)


@eqx.filter_jit
def _evolve_sampled(job: Job) -> Probed:
    options, state, keeps_tape = job.settings.evaluator, job.state, job.settings.record
    assert isinstance(options, Sampled)
    rank, count = len(state.modes), state.count
    try:
        chart = chart_gradient(job.system, job.params)
    except Unreadable:
        return Probed(_lift_all(job), None, None)
    everyone = keeps_tape and options.probes is None
    probes = count if everyone else options.count_probes(chart, rank, count)
    if probes == count and not keeps_tape and options == Sampled():
        # No sample rides, so there is nothing to fit and nothing to doubt.
        run, zero = _lift_all(job), jnp.zeros((), state.layout.dtype)
        report = dataclasses.replace(run.report, evaluator=Probing.name, sampling_error=zero)
        return Probed(run._replace(report=report), None, None)

    # A surrogate is for samples like those that steer it. A solve is for all that it is given.
    typical = state.weights > 0 if keeps_tape else jnp.ones(count, bool)
    x = coordinates(state.amplitudes, state.casimirs)[:, :count]
    picks = pick_probes(job.params, x, rank, state.weights, probes, typical)
    run, steered = _steer_and_ride(job, picks, options.count_sites(chart, rank, probes))
    if not keeps_tape:
        run, steered = (_without_tape(x) for x in (run, steered))
    return Probed(run, picks, _without_tape(steered))


def _lift_all(job: Job) -> Run:
    settings = dataclasses.replace(job.settings, evaluator="lifted", record=False)
    return evolve(job._replace(settings=settings))


def _without_tape(run: Run) -> Run:
    return run._replace(report=dataclasses.replace(run.report, tape=None, rider=None))


def _steer_and_ride(job: Job, picks: Picks, sites: int) -> tuple[Run, Run]:
    """Each device runs all the probes, and carries its own share of the samples along."""
    state, mesh = job.state, mesh_for(job)
    all_are_probes = len(picks.samples) == state.count
    few = dataclasses.replace(
        state,
        amplitudes=state.amplitudes[:, picks.samples],
        casimirs=state.casimirs[:, picks.samples],
        stored_weights=picks.weights,
        count=len(picks.samples),
    )
    probes = job._replace(params=take_samples(job.params, picks.samples), state=few, mesh=None)

    def on_device(axis: str | None, shared: tuple, params: PyTree, starts: tuple) -> tuple:
        probes, picks = shared
        system, few = probes.system, probes.state
        given = Probing.of(system, probes.params, picks.fitted, len(few.modes), sites)
        settings = dataclasses.replace(probes.settings, given=given, record=True)
        run = evolve(probes._replace(settings=settings))
        replay, tested = replay_of(settings.method, run), len(picks.held)

        # The probes that are kept out of the fit ride in front of the other samples.
        riders = take_samples(probes.params, picks.held)
        begins = (few.amplitudes[:, picks.held], few.casimirs[:, picks.held])
        if not all_are_probes:
            riders = jax.tree.map(lambda *x: jnp.concatenate(x), riders, params)
            begins = jax.tree.map(lambda *x: jnp.hstack(x), begins, starts)
        z, verdicts = replay.advance(system, riders, *begins, None)
        features = given.rider().features
        error = _sampling_error(z[..., :tested], run.states.amplitudes, picks, features)
        if all_are_probes:
            return None, (run, error, run.report.verdict)
        ride = replay.judge(system, params, starts[1], z[..., tested:], verdicts)
        ride = ride if axis is None else share_failure(ride, few.t, axis)
        verdict = run.report.verdict.then(excuse(ride.verdict, ~(error <= LIMIT)))
        return ride.factors.amplitudes, (run, error, verdict)

    stored = len(state.stored_weights)
    amplitudes, (steered, error, verdict) = devices.on_each_device(
        on_device, mesh, (EVERYWHERE, along(0), along(1)), (along(2), EVERYWHERE)
    )((probes, picks), pad_samples(job.params, stored), (state.amplitudes, state.casimirs))
    if all_are_probes:
        amplitudes = pad_samples(steered.states.amplitudes, stored, axis=-1)
    states = dataclasses.replace(
        steered.states,
        amplitudes=amplitudes,
        casimirs=state.casimirs,
        stored_weights=state.stored_weights,
        count=state.count,
    )
    verdict = flag(~(error <= LIMIT), Status.UNDERSAMPLED, error).then(verdict)
    report = dataclasses.replace(steered.report, verdict=verdict, sampling_error=error)
    return steered._replace(states=states, report=report), steered


def excuse(riders: Verdict, undersampled: Array) -> Verdict:
    """Riders that blow up on a rule that has failed its test say nothing about the step."""
    return riders._replace(code=jnp.where(undersampled, 0, riders.code))


def _sampling_error(
    ridden: Complex[Array, "times rank held"],
    steered: Complex[Array, "times rank probes"],
    picks: Picks,
    features: int,
) -> Float[Array, ""]:
    """How far the tested probes ride from where they steer, over the spread, at the worst time."""
    ridden, steered = jax.lax.stop_gradient((ridden, steered))

    def typical(z: Array, count: Array | int) -> Array:
        return length(z.reshape(len(z), -1), axis=1) / jnp.sqrt(count).astype(z.real.dtype)

    mean = steered.mean(axis=2, where=picks.fitted, keepdims=True)
    spread = typical(jnp.where(picks.fitted, steered - mean, 0), picks.fitted.sum())
    # A rider drops the directions below the cutoff, where the probes keep them.
    round_off = 10 * cutoff(spread.dtype) * typical(mean, 1)
    distance = typical(ridden - steered[..., picks.held], len(picks.held))
    errors = jnp.where(distance == 0, 0, distance / jnp.maximum(spread, round_off / LIMIT))
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    # With under two probes for each feature, the few that are tested understate others' errors.
    shortage = jnp.maximum(2 * features / picks.fitted.sum(), 1).astype(errors.dtype)
    return shortage * errors.max(where=jnp.isfinite(spread), initial=0)


def solve_ensemble(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Solution:
    """`solve`, once every choice is made."""
    with devices.working_on(mesh, (params, options.start, problem)) as where:
        job = prepare(problem, params, ts, options, where)
        solution = finish(job, evolve_any(job).run, options)
    return devices.hand_back(solution)
