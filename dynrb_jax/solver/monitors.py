"""The checks that stand beside the time loop. Each gives a `Verdict`."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, PyTree

from ..core.chunks import chunk_size, map_chunks
from ..core.rows import Fields, lift_rows
from ..core.status import Cause, Status, Verdict, all_clear, flag, traced
from ..core.values import without_gradient
from ..geometry.derivatives import Convergence
from ..methods.ensemble import Ensemble, Factors
from ..methods.evaluator import Time
from ..problem.system import System
from .instability import find_instability, lift_one
from .schedule import Schedule
from .state import State, factors_of, shown_coordinates, sizes_of
from .truncation import needed_rank


def judge_step(
    arrays: PyTree,
    convergence: Convergence,
    t: Time,
    over_devices: Callable[[Array], Array] = lambda x: x,
) -> Verdict:
    """Whether a step's iterations converged, and its result is finite."""
    bad = jnp.array([~jnp.isfinite(x).all() for x in jax.tree.leaves(arrays)]).sum()
    return flag(~convergence.converged, Status.NOT_CONVERGED, t).then(
        flag(over_devices(bad) > 0, Status.BLOW_UP, t)
    )


def judge_rank(ensemble: Ensemble, factors: Factors, tol: Array | None, t: Time) -> Verdict:
    """Whether `tol` needs every direction that there is."""
    if tol is None:
        return all_clear()
    return flag(needed_rank(ensemble, factors, tol) == len(factors.modes), Status.RANK_CEILING, t)


def judge_evaluator(ensemble: Ensemble, factors: Factors, t: Time, span: Time) -> Verdict:
    """The evaluator's check of itself, from the first device on which it fails."""
    ensemble, factors, t, span = without_gradient((ensemble, factors, t, span))
    each = ensemble.measure.gather(
        ensemble.evaluator.check(*ensemble.real_factors(factors), t, span)
    )
    return jax.tree.map(lambda x: x[jnp.argmax(each.code != Status.OK)], each)


def judge_clock(system: System, schedule: Schedule) -> Verdict:
    """Whether a driven H sees its times to a small part of a step, or else of the run."""
    if not system.time_dependent:
        return all_clear()
    coarse = is_clock_coarse(schedule.ts, schedule.longest, jnp.abs(schedule.duration))
    return flag(coarse, Status.ROUND_OFF).because(Cause.COARSE_TIME)


def is_clock_coarse(ts: Any, step: Any, span: Any, xp: ModuleType = jnp) -> Any:
    blur = jnp.finfo(jnp.result_type(float)).eps * xp.abs(ts).max()
    return (blur > step / 1e3) & (blur > span / 1e5) & (step > 0)


def explain(
    verdict: Verdict, system: System, params: PyTree, t: Time, state: State | None = None
) -> Verdict:
    """After a failed run, name a sample whose force was not finite at the start, if there is one.

    The run began at `state`, or else at `initial`. Outside `jit`, only a failure compiles this.
    """

    def search() -> Verdict:
        return judge_force(*without_gradient((system, params, t, state))).then(verdict)

    if traced(verdict):
        broke = (verdict.code == Status.BLOW_UP) | (verdict.code == Status.NOT_CONVERGED)
        return jax.lax.cond(broke, search, lambda: verdict)
    return search() if int(verdict.code) in (Status.BLOW_UP, Status.NOT_CONVERGED) else verdict


@eqx.filter_jit
def judge_force(system: System, params: PyTree, t: Time, state: State | None) -> Verdict:
    basis = None if state is None else system.frame.directions(state.modes)

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        params, x = chunk
        fields = jax.vmap(system.initial)(params) if basis is None else lift_rows(x, basis)
        gradient = jax.vmap(system.gradient, (0, 0, None))(fields, params, t)
        return ~jnp.isfinite(jnp.hstack(gradient)).all(axis=1), None

    x = None if state is None else shown_coordinates(state).T
    bad, _ = map_chunks(on_chunk, (params, x), chunk_size(system.sample_bytes))
    first, leaves = jnp.argmax(bad), filter(eqx.is_inexact_array, jax.tree.leaves(params))
    infinite = jnp.array([jnp.isinf(leaf[first]).any() for leaf in leaves]).any()
    cause = jnp.where(infinite, Cause.INFINITE_PARAMETER, Cause.NO_DERIVATIVE)
    return flag(bad.any(), Status.NOT_FINITE, first).because(cause)


@eqx.filter_jit
def cut_at_instability(
    system: System,
    params: PyTree,
    states: State,
    schedule: Schedule,
    gained: Bool[Array, " times"] | None,
    verdict: Verdict,
) -> tuple[State, Verdict]:
    """Blank the saved states of a reduced run from where `find_instability` finds one."""
    saved = factors_of(states)

    def fields_of(times: Array, sample: Array) -> Fields:
        return lift_one(system, states.casimirs, jax.tree.map(lambda x: x[times], saved), sample)

    unstable = find_instability(system, params, sizes_of(states), fields_of, schedule, gained)
    # After any other failure the factors are NaN, so an instability that shows came before it.
    saved, found = conclude(saved, all_clear(), unstable, schedule)
    return dataclasses.replace(states, **saved._asdict()), found.then(verdict)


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
