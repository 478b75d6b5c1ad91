"""How far a reduced solution lies from the full model's."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..coordinates import Frame
from ..core import devices
from ..core.chunks import map_chunks, take_samples
from ..core.compiling import jit_for
from ..core.linalg import gram, length
from ..core.picking import draw_evenly
from ..core.rows import Fields, lift_rows
from ..core.status import Status, Verdict, traced
from ..core.values import check_count
from ..evaluators.choice import is_exact
from ..full.norms import mean_norm, norm
from ..full.referee import Referee
from ..full.solver import Resumed
from ..methods.ensemble import coordinates
from ..methods.unreduced import usual_method
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.system import System
from ..solver.checks import check_state
from ..solver.full import first_failure, full_chunk_size, solve_chunk
from ..solver.schedule import Schedule
from ..solver.state import State, at_index, shown_coordinates, with_only
from .solution import Solution

# The accuracy, in the sense of `rtol`, that the referee is first asked for.
_FIRST_ACCURACY = 1e-4
# That must be this many times below the solution's error, unless it is within so many round-offs.
# The referee's own solves, which give the estimate, err at least three times less again.
_MARGIN, _ROUND_OFF = 5, 100


def estimate_error(
    problem: Problem, params: PyTree, solution: Solution, *, samples: int = 16
) -> Float[Array, ""]:
    """Estimate the Frobenius distance from the full model at the last time, from a few samples.

    The estimate includes the error of the time steps. It needs concrete values, so it runs outside
    `jit`. For a run that went on from `start=`, it is the error made since then.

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
    # H sees the time only if it is driven, and a start at zero spares the span its round-off.
    ts = float(states.t[0]) * system.time_dependent + np.array([0, float(duration)])
    # A start that was only approximated cannot be told from another's.
    resumed = solution.resumed and (is_exact(solution.evaluator) or not states.fresh[0])
    few, convert = take_samples(params, picked), jit_for(len(picked) * system.entries, _lift_ends)
    ends = with_only(at_index(states, np.array([0, -1])), picked, states.weights[picked])
    starts, reduced = devices.on_host(convert(system, few, ends, frame, resumed))
    distance = _distance(system, Resumed(few, starts), ts, reduced, shares)
    return jax.device_put(system.layout.dtype.type(distance))


def _distance(
    system: System, samples: Resumed, ts: np.ndarray, reduced: np.ndarray, shares: np.ndarray
) -> float:
    """From full solves that are far more accurate than `reduced` turns out to be."""
    allowed, typical = _FIRST_ACCURACY, np.ones(len(shares), bool)
    floor = _ROUND_OFF * np.finfo(reduced.dtype).eps
    while True:
        counts = len(shares), len(shares)
        referee = Referee(system, samples, typical, ts, (allowed, 1), counts, None, _unsettled)
        solves = referee.solve_strictly(samples)
        if not solves.finished.all():
            raise _unsettled()
        distance = float(mean_norm(norm(solves.fields[:, -1] - reduced), shares))
        doubt = float(norm(referee.error[-1] * referee.scale.divisors())) * shares.sum() ** 0.5
        if distance >= _MARGIN * doubt or allowed <= floor or referee.allowed > allowed:
            return distance
        allowed = max(min(allowed, referee.error.max()) * distance / doubt / _MARGIN**2, floor)


def _unsettled(*_: Any) -> RuntimeError:
    return RuntimeError(
        "The full model did not settle, however short its steps. The motion may be chaotic, or a "
        "sample may collapse: shorten the run."
    )


def _pick(x: Float[np.ndarray, "samples directions"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples, and how many each stands for: half by uniform chance, half by leverage."""
    if len(x) <= count:
        return np.arange(len(x)), np.ones(len(x), x.dtype)
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    leverage = (vectors[:, values >= 1e-6 * values[0]] ** 2).sum(axis=1)
    chance = (1 / len(x) + leverage / leverage.sum()) / 2
    # The most outlying come first, and so set the steps.
    order = np.argsort(-chance)
    places, stands_for = draw_evenly(chance[order], count, 0.5)
    return order[places], stands_for / chance[order[places]]


def _lift_ends(
    system: System, params: PyTree, states: State, frame: Frame, resumed: bool
) -> tuple[Fields, Float[Array, "samples entries"]]:
    """Where the full model begins, and where the reduced one ends.

    The full model begins at `initial`. If the run was `resumed` from a state, it begins there,
    unless that state is just the projection of `initial`.
    """
    frame, first, last = (
        frame.frozen(system.layout.dtype),
        at_index(states, 0),
        at_index(states, -1),
    )
    start = jax.vmap(system.initial)(params)
    if resumed:
        # A run goes on with all its modes, and not only those that it shows.
        x, c = coordinates(first.amplitudes, first.casimirs), frame.encode(start)
        missed = length(gram(c, first.modes) - first.amplitudes.T)
        same = first.fresh & (missed <= jnp.finfo(c.dtype).eps ** 0.5 * length(c))[:, None]
        pairs = zip(start, lift_rows(x.T, frame.directions(first.modes)), strict=True)
        start = tuple(jnp.where(same, *pair) for pair in pairs)
    return start, jnp.hstack(lift_rows(shown_coordinates(last).T, frame.directions(last.modes)))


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
