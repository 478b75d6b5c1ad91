"""Follow a plan of the full or the interpolated route, as a pure function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..core import devices
from ..core.chunks import count_samples, finite_samples, pad_samples, take_samples
from ..core.devices import Devices, place
from ..core.status import Cause, Status, Verdict, announce, flag, traced
from ..core.trees import in_containers_of
from ..core.values import Numbers
from ..full.sketch import sketch
from ..full.solver import collapse
from ..interpolation.interpolant import Fitted
from ..interpolation.kernels import Values
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_params_like, check_weights
from ..problem.system import System
from ..solver.start import judge_setting, store_weights
from ..solver.state import State
from .job import Options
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


def follow_plan(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> tuple[Solution, Followed]:
    plan = options.plan
    assert plan is not None
    with devices.working_on(mesh, (params, problem)) as where:
        system, params = check_system(problem, params)
        system, params = (
            apply_plan(place(plan, where), place(system, where)),
            place(params, where, 0),
        )
        check_plan_times(plan, ts)
        weights = place(check_weights(options.weights, count_samples(params)), where, 0)
        if plan.samples is not None:
            params = check_params_like(params, nodes := in_containers_of(params, plan.samples))
            plan = eqx.tree_at(lambda plan: plan.samples, plan, nodes)
        result = follow(system, place(plan, where), params, weights, where)
        states, status = result.states, result.verdict.code
        if options.throw:
            _name_collapse(result, params, plan)
            states, status = announce(result.verdict, (states, status))
        solved = jnp.ones(states.count, bool) if plan.route == "full" else None
    solution = solution_of(system, params, states, status, options.plan, solved, result.unfitted)
    return devices.hand_back((solution, result))


@eqx.filter_jit
def follow(
    system: System, plan: Plan, params: PyTree, weights: Array | None, mesh: Devices
) -> Followed:
    assert plan.solving is not None
    ts, interpolant = jnp.array(plan.saved), plan.interpolant
    shares = store_weights(system, weights, count_samples(params), None)
    solved = params if interpolant is None else _with_constants(plan.samples, params)
    counted = shares if interpolant is None else jnp.ones(count_samples(solved), shares.dtype)
    found = sketch(system, plan.solving.stepping, plan.solving.keeping, ts, solved, counted, mesh)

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
        angles = found.angles if plan.solving.keeping.is_complex else None
        fitted = interpolant.fit(Values(found.values, angles), solved)
        values, unfitted, bad = interpolated(fitted, params)
        verdict, unfitted = bad.then(verdict), unfitted | lost
    states = states_from(system, ts, found.modes, values, weights, mesh)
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
    system: System,
    ts: Float[Array, " times"],
    modes: Complex[Array, "times rank pairs"],
    values: Complex[Array, "samples times rank+casimirs"],
    weights: Array | None,
    mesh: Devices,
) -> State:
    count, dtype = len(values), system.layout.dtype
    stored = store_weights(system, weights, count, mesh)
    values = pad_samples(values, len(stored)).transpose(1, 2, 0)
    stamp = system.frame.stamp(system.layout.size, dtype)
    return saved_states(system, ts, modes, values, stored, stamp, count, mesh)


def saved_states(
    system: System,
    ts: Any,
    modes: Any,
    values: Complex[Any, "times rank+casimirs stored"],
    weights: Float[Any, " stored"],
    stamp: Any,
    count: int,
    mesh: Devices,
) -> State:
    """From NumPy's arrays or JAX's. Each is `fresh`, so that a run from it cuts its first step."""
    times, rank, _ = modes.shape
    samples = jax.device_put((values[:, :rank], values[0, rank:].real, weights))
    amplitudes, casimirs, weights = (place(x, mesh, x.ndim - 1) for x in samples)
    others = (ts, modes, np.full(times, rank, np.int32), np.ones(times, bool), ts[0], stamp)
    ts, modes, active, fresh, origin, stamp = place(jax.device_put(others), mesh)
    return State(
        ts, modes, amplitudes, active, fresh, casimirs, weights, origin, stamp, system.layout, count
    )


def solution_of(
    system: System,
    params: PyTree,
    states: State,
    status: Array,
    plan: Any,
    solved: Array | None,
    unfitted: Array | None = None,
) -> Solution:
    spans = np.abs(np.diff(plan.edges)).max(initial=0), np.float64(plan.saved[-1] - plan.saved[0])
    longest, duration = jax.device_put(spans)
    return Solution(
        states,
        status,
        longest,
        system.problem.frame,
        system.problem,
        params,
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
        if jnp.issubdtype(old.dtype, jax.dtypes.prng_key):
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
