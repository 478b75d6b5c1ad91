"""How far a reduced solution lies from the full model's."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..coordinates import Frame
from ..core import devices
from ..core.chunks import map_chunks, take_samples
from ..core.linalg import gram, join, length
from ..core.rows import lift_rows
from ..core.status import Status, Verdict, traced
from ..core.values import check_count
from ..methods.unreduced import FullScheme, usual_method
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.system import System
from ..solver.checks import check_state
from ..solver.full import first_failure, full_chunk_size, solve_chunk
from ..solver.schedule import Schedule
from ..solver.state import State, at_index, shown_coordinates
from .solution import Solution

_MOST_HALVINGS = 10
_BATCH_BYTES = 2**18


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
    states = devices.on_host(solution.states)
    check_state(
        dataclasses.replace(states, t=states.t[..., -1], modes=states.modes[-1]), system, params
    )
    shown = states.amplitudes[-1, : states.active[-1], : states.count]
    x = np.concatenate([shown.real, shown.imag, states.casimirs[:, : states.count]]).T.astype(float)
    if not np.isfinite(x).all():
        raise ValueError(
            f"The solution did not reach its last time. {Status(int(solution.status)).message}"
        )
    picked, shares = _pick(x / (np.abs(x).max() or 1), samples)
    system, params, frame = devices.on_host((system, params, solution.frame))
    duration = states.t[-1] - states.t[0] if solution.duration is None else solution.duration
    start, span = float(states.t[0]), float(duration)
    steps = max(math.ceil(abs(span) / (float(solution.longest_step) or 1) - 1e-3), 1)
    # The sampled evaluator only approximates a start, and so cannot be told from another's.
    resumed = solution.resumed and not (solution.evaluator == "sampled" and states.fresh[0])
    size = min(len(picked), max(full_chunk_size(system), _BATCH_BYTES // system.sample_bytes))
    # The last batch is filled up with repeats, so that one program serves all.
    batches = np.resize(picked, (-(-len(picked) // size), size))

    def norms(batch: np.ndarray, steps: int) -> np.ndarray:
        few, clock = take_samples(params, batch), np.array([start, span / steps])
        fields = _compare(
            system, few, _ends(states, batch), frame, clock, np.asarray(steps), resumed
        )
        full, reduced = np.asarray(fields, float)
        with np.errstate(all="ignore"):
            return np.hypot.reduce([full - reduced, reduced], axis=2)

    previous, eps = np.nan, float(np.finfo(shown.dtype).eps)
    for halvings in range(1, _MOST_HALVINGS + 1):
        found = np.hstack([norms(batch, steps * 2**halvings) for batch in batches])
        estimate, whole = (math.hypot(*(np.sqrt(shares) * x[: len(picked)])) for x in found)
        if abs(estimate - previous) <= estimate / 10 + 100 * eps * whole < math.inf:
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


class _Ends(NamedTuple):
    """A few samples at the first and at the last saved time."""

    modes: Complex[np.ndarray, "2 rank pairs"]
    first: Float[np.ndarray, "samples directions"]
    last: Float[np.ndarray, "samples directions"]
    fresh: Bool[np.ndarray, ""]


def _ends(states: Any, picked: np.ndarray) -> _Ends:
    """From states on the host. A run goes on with all its modes, but shows only the active ones."""
    first, last = states.amplitudes[[0, -1]][..., picked]
    last[states.active[-1] :] = 0
    x = (np.concatenate([z.real, z.imag, states.casimirs[:, picked]]).T for z in (first, last))
    return _Ends(states.modes[[0, -1]], next(x), next(x), np.asarray(states.fresh[0]))


@eqx.filter_jit
def _compare(
    system: System, params: PyTree, ends: _Ends, frame: Frame, clock: Any, steps: Any, resumed: bool
) -> Float[Array, "2 samples entries"]:
    """The full model after `steps`, whose start and length are in `clock`; and the reduced one.

    The full model begins at `initial`. If the run was `resumed` from a state, it begins there,
    unless that state is just the projection of `initial`.
    """
    frame, (first, last) = frame.frozen(system.layout.dtype), jnp.asarray(ends.modes)
    start, (t, dt) = jax.vmap(system.initial)(params), clock
    if resumed:
        x, c = jnp.asarray(ends.first), frame.encode(start)
        missed = length(gram(c, first) - join(x.T[: 2 * len(first)]).T)
        same = ends.fresh & (missed <= jnp.finfo(c.dtype).eps ** 0.5 * length(c))[:, None]
        pairs = zip(start, lift_rows(x, frame.directions(first)), strict=True)
        start = tuple(jnp.where(same, *pair) for pair in pairs)
    scheme = FullScheme(system, params, start, usual_method(system), together=True)

    def advance(index: Array, state: PyTree) -> PyTree:
        return scheme.step(state, t + index * dt, dt.astype(system.layout.dtype))[0]

    full = scheme.decode(jax.lax.fori_loop(0, steps, advance, scheme.encode(start)))
    reduced = lift_rows(jnp.asarray(ends.last), frame.directions(last))
    return jnp.stack([jnp.hstack(full), jnp.hstack(reduced)])


@eqx.filter_jit
def distance_from_full(
    system: System, params: PyTree, states: State, schedule: Schedule
) -> tuple[Float[Array, ""], Verdict]:
    """The Frobenius distance at the last time, and how the full model fared."""
    state = at_index(states, -1)
    basis = system.frame.directions(state.modes)

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        params, x = chunk
        saved, verdicts = solve_chunk(system, params, schedule, usual_method(system), together=True)
        error = jnp.hstack([field[-1] for field in saved]) - jnp.hstack(lift_rows(x, basis))
        return (length(error), verdicts), None

    samples = (params, shown_coordinates(state).T)
    (errors, verdicts), _ = map_chunks(on_chunk, samples, full_chunk_size(system))
    return length(errors), first_failure(verdicts)
