"""How far a reduced solution lies from the full model's."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.chunks import map_chunks
from ..core.linalg import gram, length
from ..core.rows import lift_rows
from ..core.status import Status, Verdict, traced
from ..core.values import check_count
from ..methods.ensemble import coordinates
from ..methods.unreduced import usual_method
from ..system.checks import check_system
from ..system.frames import Frame
from ..system.problem import Problem
from ..system.system import System
from .checks import check_state, check_times
from .full import first_failure, full_chunk_size, solve_chunk
from .schedule import Schedule
from .solution import Solution
from .state import State, at_index, shown_coordinates

_MOST_HALVINGS = 10


def estimate_error(
    problem: Problem, params: PyTree, solution: Solution, *, samples: int = 16
) -> Float[Array, ""]:
    """Estimate the Frobenius distance from the full model at the last time, from a few samples.

    The estimate includes the error of the time steps. The full model's step is halved until the
    estimate settles, so this runs outside `jit`. For a run that went on from `start=`, it is the
    error made since then.

    Args:
        problem: The problem that was solved.
        params: Its parameters.
        solution: From `solve`, a surrogate or `load`.
        samples: How many samples to solve at full order. Outlying ones are picked more often,
            and counted less.
    """
    system, params = check_system(problem, params)
    check_count(samples, "samples")
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `Solution`, not a {type(solution).__name__}.")
    if traced(solution.states):
        raise TypeError("`estimate_error` needs a concrete solution. Call it outside `jit`.")
    check_state(solution.state(), system, params)
    system, params, states, frame = devices.on_host(
        (system, params, solution.states, solution.frame)
    )
    shown = states.amplitudes[-1, : states.active[-1], : states.count]
    x = np.concatenate([shown.real, shown.imag, states.casimirs[:, : states.count]]).T.astype(float)
    if not np.isfinite(x).all():
        raise ValueError(
            f"The solution did not reach its last time. {Status(int(solution.status)).message}"
        )
    picked, shares = _pick(x / (np.abs(x).max() or 1), samples)
    few = jax.tree.map(lambda leaf: leaf[picked], params)
    states = dataclasses.replace(
        states,
        amplitudes=states.amplitudes[..., picked],
        casimirs=states.casimirs[:, picked],
        stored_weights=states.stored_weights[picked],
        count=len(picked),
    )
    duration = states.t[-1] - states.t[0] if solution.duration is None else solution.duration
    span = float(states.t[0]) * system.time_dependent + np.array([0, float(duration)])
    dt, exact_start = float(solution.longest_step) or 1.0, solution.evaluator != "sampled"

    previous = np.nan
    for halvings in range(1, _MOST_HALVINGS + 1):
        schedule = check_times(span, dt / 2**halvings, bounded=False)
        found = _errors(system, few, states, frame, schedule, exact_start)[:2]
        estimate, size = (math.hypot(*(np.sqrt(shares) * np.asarray(x))) for x in found)
        if (
            abs(estimate - previous)
            <= estimate / 10 + 100 * float(np.finfo(shown.dtype).eps) * size
        ):
            return jax.device_put(system.layout.dtype.type(estimate))
        previous = estimate
    raise RuntimeError(
        f"The full model did not settle, even with steps {2**_MOST_HALVINGS} times shorter than "
        "the solution's. `balance` the problem, or solve with a smaller `dt`."
    )


def _pick(x: Float[np.ndarray, "samples directions"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples, and how many each stands for: half by uniform chance, half by leverage."""
    if len(x) <= count:
        return np.arange(len(x)), np.ones(len(x), x.dtype)
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    leverage = (vectors[:, values >= 1e-6 * values[0]] ** 2).sum(axis=1)
    chance = (1 / len(x) + leverage / leverage.sum()) / 2
    order = np.argsort(chance)
    picked = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(count) + 0.5) / count)]
    return picked, 1 / (count * chance[picked])


@eqx.filter_jit
def distance_from_full(
    system: System, params: PyTree, states: State, schedule: Schedule
) -> tuple[Float[Array, ""], Verdict]:
    """The Frobenius distance at the last time, for a run that began at `initial`."""
    errors, _, verdict = _errors(system, params, states, system.frame, schedule, False)
    return length(errors), verdict


@eqx.filter_jit
def _errors(
    system: System,
    params: PyTree,
    states: State,
    frame: Frame,
    schedule: Schedule,
    exact_start: bool,
) -> tuple[Float[Array, " samples"], Float[Array, " samples"], Verdict]:
    """Each sample's distance from the full model at the last time, and its norm.

    The full model begins where the run began. That is `initial` if the first state is fresh and,
    for an `exact_start`, is the projection of `initial`; otherwise it is the first state.
    """
    frame, ends = frame.frozen(system.layout.dtype), [at_index(states, i) for i in (0, -1)]
    bases = jax.vmap(frame.directions)(jnp.stack([state.modes for state in ends]))
    first, last = (tuple(field[i] for field in bases) for i in (0, 1))

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        params, z, x_first, x_last = chunk
        start, fresh = jax.vmap(system.initial)(params), ends[0].fresh
        if exact_start:
            c = frame.encode(start)
            slack = jnp.finfo(c.dtype).eps ** 0.5 * length(c)
            fresh &= (length(gram(c, ends[0].modes) - z) <= slack)[:, None]
        start = tuple(
            jnp.where(fresh, *pair) for pair in zip(start, lift_rows(x_first, first), strict=True)
        )
        saved, verdicts = solve_chunk(system, params, start, schedule, usual_method(system))
        reduced = jnp.hstack(lift_rows(x_last, last))
        error = jnp.hstack([field[-1] for field in saved]) - reduced
        return (*length(jnp.stack([error, reduced])), verdicts), None

    z = ends[0].amplitudes[:, : states.count]
    samples = (
        params,
        z.T,
        coordinates(z, states.casimirs[:, : states.count]).T,
        shown_coordinates(ends[1]).T,
    )
    (errors, sizes, verdicts), _ = map_chunks(on_chunk, samples, full_chunk_size(system))
    return errors, sizes, first_failure(verdicts)
