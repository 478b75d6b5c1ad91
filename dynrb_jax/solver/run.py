"""Take a state through a schedule, with any method, on any number of devices."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.devices import EVERYWHERE, Devices, along
from ..core.linalg import mix
from ..core.status import Status, Verdict, flag
from ..evaluators.choice import EvaluatorName, choose_evaluator
from ..geometry.derivatives import Convergence, no_iteration
from ..methods.base import Method
from ..methods.ensemble import Ensemble, Factors, Measure
from ..system.system import System
from .monitors import constant, factors_ran_away, lost_digits
from .schedule import Schedule, march
from .state import State, factor_layout, factors_of
from .truncation import needed_rank, sorting_axes


class Settings(eqx.Module):
    """How to take the steps."""

    method: Method
    evaluator: EvaluatorName = eqx.field(static=True)
    tol: Float[Array, ""] | None = None


class Run(NamedTuple):
    """The states at the saved times, and what a surrogate needs to repeat the run."""

    states: State
    verdict: Verdict
    convergence: Convergence
    schedule: Schedule
    tape: PyTree
    # Under `tol`, the rotation that was applied to each saved state.
    axes: Complex[Array, "times rank rank"] | None


class _Progress(NamedTuple):
    factors: Factors
    verdict: Verdict
    convergence: Convergence


def build_ensemble(
    system: System,
    params: PyTree,
    state: State,
    settings: Settings,
    casimirs: Array,
    measure: Measure,
) -> Ensemble:
    directions = 2 * len(state.modes) + len(casimirs)
    evaluator = choose_evaluator(
        settings.evaluator, system, params, directions, settings.method.moves_basis
    )
    return Ensemble(system.frame, evaluator, measure, casimirs, system.problem.degree)


@eqx.filter_jit
def evolve(
    system: System,
    params: PyTree,
    state: State,
    verdict: Verdict,
    schedule: Schedule,
    settings: Settings,
    mesh: Devices = None,
    record: bool = False,
    progress: ArrayLike | None = None,
) -> Run:
    """Run from `state`, unless the `verdict` on it is a failure.

    Without a `mesh`, a state that is spread evenly over one stays there.
    """
    if mesh is None:
        held = devices.mesh_of(state.amplitudes)
        stored = len(state.stored_weights)
        mesh = held if devices.padded_count(stored, held) == stored else None
    if settings.method.cuts_first_step:
        schedule = schedule.cut_first_step(state.fresh, system.layout.dtype)
    # At rank min(N, P) nothing is lost, so that ceiling needs no warning.
    can_grow = len(state.modes) < min(system.pairs, state.count)

    def on_device(
        axis: str | None,
        shared: tuple,
        params: PyTree,
        factors: Factors,
        casimirs: Array,
        weights: Array,
    ) -> tuple:
        system, verdict, schedule, settings, progress = shared
        method, tol = settings.method, settings.tol
        measure = Measure(weights, axis)
        ensemble = build_ensemble(system, params, state, settings, casimirs, measure)
        constants = method.init(ensemble, factors)

        def watch_ceiling(factors: Factors, verdict: Verdict, t: Array) -> Verdict:
            if tol is None or not can_grow:
                return verdict
            full = needed_rank(ensemble, factors, tol) == len(factors.modes)
            return verdict.then(flag(full, Status.RANK_CEILING, t))

        def advance(now: _Progress, t: Array, dt: Array, _: None) -> tuple[_Progress, Any]:
            factors, convergence, entry = method.step(
                ensemble, constants, now.factors, dt.astype(system.layout.dtype)
            )
            verdict = now.verdict.then(judge_step(factors, convergence, t + dt, axis))
            verdict = watch_ceiling(factors, verdict, t + dt)
            now = _Progress(factors, verdict, now.convergence.then(convergence))
            return now, entry if record else None

        start = _Progress(
            factors, watch_ceiling(factors, verdict, schedule.ts[0]), no_iteration(weights)
        )
        (factors, verdicts, convergence), tape = march(
            advance,
            start,
            schedule,
            running=lambda now: ~now.verdict.failed,
            progress=None if progress is None else devices.leads(axis) & progress,
        )
        unstable = factors_ran_away(system, params, casimirs, factors, axis)
        last, span = jax.tree.map(lambda x: x[-1], factors), jnp.ptp(schedule.ts)
        rounding = flag(lost_digits(*constant((ensemble, last, span))), Status.ROUND_OFF)
        ranks, axes = jnp.full(len(schedule.ts), len(state.modes), jnp.int32), None
        if tol is not None:
            factors, ranks, axes = jax.lax.map(lambda f: _sort(ensemble, f, tol), factors)
        factors, ending = conclude(factors, verdicts, unstable, schedule)
        ending = rounding.then(ending)
        return factors, (ranks, ending, jax.tree.map(lambda x: x[-1], convergence), tape, axes)

    inputs = (EVERYWHERE, along(0), factor_layout(1), along(1), along(0))
    run = devices.on_each_device(on_device, mesh, inputs, (factor_layout(2), EVERYWHERE))
    factors, (ranks, ending, convergence, tape, axes) = run(
        (system, verdict, schedule, settings, progress),
        pad_samples(params, len(state.stored_weights)),
        factors_of(state),
        state.casimirs,
        state.stored_weights,
    )
    states = dataclasses.replace(
        state,
        t=schedule.ts,
        modes=factors.modes,
        amplitudes=factors.amplitudes,
        active=ranks,
        fresh=state.fresh & (schedule.slots == 0),
    )
    return Run(states, ending, convergence, schedule, tape, axes)


def judge_step(arrays: PyTree, convergence: Convergence, t: Array, axis: str | None) -> Verdict:
    finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(arrays)]).all()
    return flag(~convergence.converged, Status.NOT_CONVERGED, t).then(
        flag(devices.anywhere(~finite, axis), Status.BLOW_UP, t)
    )


def conclude(
    saved: PyTree, verdicts: Verdict, unstable: Bool[Array, " times"], schedule: Schedule
) -> tuple[PyTree, Verdict]:
    """Blank what was saved from the first failure on, and give the verdict on the whole run."""
    verdicts = verdicts.then(flag(unstable, Status.BLOW_UP, schedule.ts))
    lost = jnp.cumsum(verdicts.failed) > 0
    index = jnp.where(lost[-1], jnp.argmax(lost), -1)
    return jax.tree.map(lambda x: blank(x, lost), saved), jax.tree.map(lambda x: x[index], verdicts)


def blank(
    x: Inexact[Array, "times ..."], lost: Bool[Array, " times"]
) -> Inexact[Array, "times ..."]:
    """NaN at the times that are `lost`."""
    nan = jnp.full((), jnp.nan * (1 + 1j) if jnp.iscomplexobj(x) else jnp.nan, x.dtype)
    return jnp.where(lost.reshape(-1, *[1] * (x.ndim - 1)), nan, x)


def _sort(ensemble: Ensemble, factors: Factors, tol: Array) -> tuple[Factors, Array, Array]:
    rank = needed_rank(ensemble, factors, tol)
    axes = sorting_axes(ensemble, factors, rank)
    return Factors(mix(axes.conj(), factors.modes), mix(axes, factors.amplitudes)), rank, axes
