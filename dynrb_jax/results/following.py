"""Follow a plan of the full or the interpolated route, as a pure function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..core import devices
from ..core.chunks import count_samples, finite_samples, pad_samples, take_samples
from ..core.devices import place
from ..core.status import Cause, Status, Verdict, announce, flag, traced
from ..core.trees import in_containers_of
from ..core.values import Numbers, is_key
from ..full.sketch import sketch
from ..full.solver import collapse
from ..interpolation.interpolant import Fitted
from ..interpolation.kernels import Values
from ..problem.inputs import Inputs
from ..problem.samples import check_params_like
from ..solver.start import judge_setting
from ..solver.state import State
from .plan import Plan, apply_plan, check_plan_times
from .solution import Solution

# Past this part of `rtol`, what the basis misses leaves too little for the steps.
_MOST_MISSED = 0.8


class Followed(NamedTuple):
    states: State
    verdict: Verdict
    unfitted: Bool[Array, " samples"]
    # On the interpolated route, the fit that gave the states.
    fitted: Fitted | None


def follow_plan(inputs: Inputs, ts: Numbers, plan: Plan, throw: bool) -> tuple[Solution, Followed]:
    inputs, followed = apply_plan(plan, inputs), plan
    check_plan_times(plan, ts)
    if plan.samples is not None:
        nodes = in_containers_of(inputs.params, plan.samples)
        inputs = inputs._replace(params=check_params_like(inputs.params, nodes))
        followed = eqx.tree_at(lambda plan: plan.samples, plan, nodes)
    result = follow(inputs, place(followed, inputs.mesh))
    states, status = result.states, result.verdict.code
    if throw:
        _name_collapse(result, inputs.params, plan)
        states, status = announce(result.verdict, (states, status))
    solved = jnp.ones(states.count, bool) if plan.route == "full" else None
    return solution_of(inputs, states, status, plan, solved, result.unfitted), result


@eqx.filter_jit
def follow(inputs: Inputs, plan: Plan) -> Followed:
    assert plan.solving is not None
    system, params, _, mesh = inputs
    ts, interpolant = jnp.array(plan.saved), plan.interpolant
    shares = inputs._replace(mesh=None).stored_weights()
    solved = params if interpolant is None else _with_constants(plan.samples, params)
    counted = shares if interpolant is None else jnp.ones(count_samples(solved), shares.dtype)
    found = sketch(system, plan.solving, ts, solved, counted, mesh)

    missed, most = found.missed**2, (_MOST_MISSED * plan.solving.rtol) ** 2
    lost = (jnp.average(missed, axis=0, weights=counted) > most).any()
    failed = jnp.isnan(found.values[:, -1, 0])
    first = jnp.argmin(jnp.where(failed, jnp.abs(found.reached - ts[0]), jnp.inf))
    verdict = flag(failed.any(), Status.BLOW_UP, found.reached[first]).because(Cause.COLLAPSE)
    if interpolant is None:
        values, fitted, unfitted = found.values, None, lost & (missed > most).any(axis=1)
        finite = found.started & finite_samples(shares[:, None] > 0, params)
        verdict = flag(~finite.all(), Status.NOT_FINITE, jnp.argmin(finite)).then(verdict)
    else:
        angles = found.angles if plan.solving.is_complex else None
        fitted = interpolant.fit(Values(found.values, angles), solved)
        values, unfitted, bad = interpolated(fitted, params)
        verdict, unfitted = bad.then(verdict), unfitted | lost
    states = states_from(inputs, ts, found.modes, values)
    verdict = judge_setting(system, shares).then(verdict).then(flag_unfitted(unfitted))
    return Followed(states, verdict, unfitted, fitted)


def interpolated(fitted: Fitted, params: PyTree) -> tuple[Array, Bool[Array, " samples"], Verdict]:
    """The samples' values; which are too far from the nodes; and whether any is NaN."""
    values, unfitted = fitted(params)
    finite = finite_samples(unfitted[:, None], params)
    values = jnp.where(finite[:, None, None], values, jnp.nan)
    return values, unfitted, flag(~finite.all(), Status.NOT_FINITE, jnp.argmin(finite))


def flag_unfitted(unfitted: Bool[Array, " samples"]) -> Verdict:
    return flag(unfitted.any(), Status.UNFITTED, jnp.argmax(unfitted))


def states_from(
    inputs: Inputs, ts: Array, modes: Array, values: Complex[Array, "samples times rank+casimirs"]
) -> State:
    system, stored = inputs.system, inputs.stored_weights()
    values = pad_samples(values, len(stored)).transpose(1, 2, 0)
    stamp = system.frame.stamp(system.layout.size, system.layout.dtype)
    return saved_states(inputs, ts, modes, values, stored, stamp)


def saved_states(
    inputs: Inputs,
    ts: Float[Any, " times"],
    modes: Complex[Any, "times rank pairs"],
    values: Complex[Any, "times rank+casimirs stored"],
    weights: Float[Any, " stored"],
    stamp: Float[Any, " marks"],
) -> State:
    """From NumPy's arrays or JAX's. Each is `fresh`, so that a run from it cuts its first step."""
    (times, rank, _), mesh, sizes = modes.shape, inputs.mesh, (inputs.system.layout, inputs.count)
    samples = jax.device_put((values[:, :rank], values[0, rank:].real, weights))
    amplitudes, casimirs, weights = (place(x, mesh, x.ndim - 1) for x in samples)
    others = (ts, modes, np.full(times, rank, np.int32), np.ones(times, bool), ts[0], stamp)
    ts, modes, active, fresh, origin, stamp = place(jax.device_put(others), mesh)
    return State(ts, modes, amplitudes, active, fresh, casimirs, weights, origin, stamp, *sizes)


def solution_of(
    inputs: Inputs,
    states: State,
    status: Array,
    plan: Plan,
    solved: Array | None,
    unfitted: Array | None = None,
) -> Solution:
    spans = np.abs(np.diff(plan.edges)).max(initial=0), np.float64(plan.saved[-1] - plan.saved[0])
    longest, duration = jax.device_put(spans)
    return Solution(
        states,
        status,
        longest,
        inputs.system.problem.frame,
        inputs.system.problem,
        inputs.params,
        unfitted=unfitted,
        evaluator=plan.evaluator,
        plan=plan,
        duration=duration,
        resumed=False,
        route=plan.route,
        own_solves=solved,
    )


def _with_constants(nodes: PyTree, params: PyTree) -> PyTree:
    """The nodes, with the samples' own value of each parameter that all nodes share."""

    def replace(old: Array, new: Array) -> Array:
        if is_key(old):
            return old
        common = new[0] + (new - new[0]).mean(axis=0) if eqx.is_inexact_array(new) else new[0]
        # An infinite value has no mean.
        return jnp.where(
            (old == old[0]).all(axis=0), jnp.where(common == common, common, new[0]), old
        )

    return jax.tree.map(replace, jax.lax.stop_gradient(nodes), params)


def _name_collapse(result: Followed, params: PyTree, plan: Plan) -> None:
    if plan.route == "full" and not traced(result) and result.verdict.code == Status.BLOW_UP:
        lost, params = devices.on_host((jnp.isnan(result.states.amplitudes[:, 0]), params))
        if lost[-1, : result.states.count].sum() == 1:
            index = int(lost[-1].argmax())
            raise collapse(index, take_samples(params, index), float(result.verdict.where))
