"""A run in which only probes steer. All samples ride, and the two results are compared."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from ...core import devices
from ...core.chunks import pad_samples, take_samples
from ...core.linalg import cutoff, length
from ...core.status import Status, Verdict, flag
from ...methods.ensemble import coordinates
from ...methods.evaluator import Builder
from ...problem.inputs import Inputs
from ...problem.problem import replaced
from ...solver.evolve import Job, Run, evolve
from ...solver.replay import Replay, drop_if_undersampled
from ...solver.state import State, with_only, with_samples_of
from .probes import Picks, pick_probes

# The `sampling_error` above which a run warns.
_LIMIT = 0.01


def evolve_by_probes(job: Job, builder: Builder, count: int, features: int) -> Run:
    """Each device runs all `count` probes, and carries its own share of the samples along.

    The `builder` fits so many `features` to those probes that it is told are `fitted`.
    """
    system, params, state, _, _, settings, mesh = job
    picks, probe_params, probe_state = _pick(params, state, count, settings.record)
    recorded = dataclasses.replace(settings, record=True)
    probes = job._replace(params=probe_params, state=probe_state, settings=recorded, mesh=None)
    builder = replaced(builder, fitted=picks.fitted)
    run = devices.on_every_device(evolve, (probes, builder), mesh)

    replay, all_are_probes = Replay.of(settings.method, run), count == state.count
    inputs = Inputs(system, params, mesh=mesh)
    z, verdicts = replay.advance(inputs, state, settings.progress and not all_are_probes)
    if all_are_probes:
        steered = pad_samples(run.states.amplitudes, len(state.stored_weights), axis=-1)
        states, ridden = with_samples_of(run.states, state, steered), None
    else:
        states, ridden = replay.judge(inputs, state, z, verdicts)
    error, verdict = _judge(z, run.states.amplitudes, picks, features, run.report.verdict, ridden)
    report = dataclasses.replace(run.report, verdict=verdict)
    return run._replace(states=states, report=report, picks=picks, sampling_error=error)


@eqx.filter_jit
def _pick(params: PyTree, state: State, count: int, recorded: bool) -> tuple[Picks, PyTree, State]:
    # A surrogate is for samples like those that steer it. A solve is for all that it is given.
    typical = state.weights > 0 if recorded else jnp.ones(state.count, bool)
    x = coordinates(state.amplitudes, state.casimirs)[:, : state.count]
    picks = pick_probes(params, x, len(state.modes), state.weights, count, typical)
    return (
        picks,
        take_samples(params, picks.samples),
        with_only(state, picks.samples, picks.weights),
    )


@eqx.filter_jit
def _judge(
    z: Array, steered: Array, picks: Picks, features: int, probes: Verdict, riders: Verdict | None
) -> tuple[Float[Array, ""], Verdict]:
    error = _sampling_error(z[..., picks.samples[picks.held]], steered, picks, features)
    undersampled = ~(error <= _LIMIT)
    verdict = flag(undersampled, Status.UNDERSAMPLED, error).then(probes)
    if riders is not None:
        verdict = verdict.then(drop_if_undersampled(undersampled, riders))
    return error, verdict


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
    errors = jnp.where(distance == 0, 0, distance / jnp.maximum(spread, round_off / _LIMIT))
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    # With under two probes for each feature, the few that are tested understate others' errors.
    shortage = jnp.maximum(2 * features / picks.fitted.sum(), 1).astype(errors.dtype)
    return shortage * errors.max(where=jnp.isfinite(spread), initial=0)
