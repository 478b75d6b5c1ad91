"""The coordinates and the steps of a reduced run, which all its samples share.

The full solver shows where steps must be short. Their number is found by taking the pilots through
the reduced model's own scheme at full order, against the referee's solves.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.chunks import take_samples
from ..core.compiling import jit_soon
from ..core.threads import map_threads
from ..full.norms import distances, relative
from ..full.solver import MOST_STEPS
from ..methods.unreduced import FullScheme, usual_method
from ..problem.system import System
from ..solver.loop import march
from ..solver.schedule import Schedule
from .frames import candidates
from .sweep import STEPS_SHARE, Sweep

# So few steps leave other coordinates too little to gain for their compiling.
_FEW_STEPS = 30
# Later coordinates must save this much, since they cost more to apply or have no frequencies.
_CLEAR_WIN = 0.8
# The search for the fewest steps ends within this ratio, and moves by at most the second.
_CLOSE, _FARTHEST = 1.25, 3
# With this many times the full solver's steps, a scheme that still errs never will do.
_HOPELESS = 100


class Steps(NamedTuple):
    system: System
    times: Float[np.ndarray, " steps+1"]
    # What they leave in the pilots at full order.
    error: float


def choose_steps(sweep: Sweep) -> Steps | None:
    """The frame in which the fewest steps spend their share of `rtol`. None if no steps do."""
    raw, referee, best = sweep.task.inputs.system, sweep.referee, None
    others = itertools.islice(candidates(raw, referee.pilots, sweep.ts), 1, None)
    most = min(_HOPELESS * len(referee.busiest), MOST_STEPS) + len(sweep.ts)
    for frame in itertools.chain([sweep.system.problem.frame], others):
        if (found := _fewest_steps(sweep, raw.but(frame=frame), most)) is not None:
            best, most = found, int(_CLEAR_WIN * len(found.times))
            forced = len(sweep.ts) + np.ptp(sweep.ts) / (referee.control.longest or 1)
            # No frame can gain much on a full solver that takes ω exactly.
            if most < max(_FEW_STEPS + forced, 2 * len(referee.busiest) * referee.is_exponential):
                break
    return best


def _fewest_steps(sweep: Sweep, system: System, most: int) -> Steps | None:
    """Scale the full solver's steps. The error goes as their length to the fourth power."""
    shape, budget = sweep.referee.busiest, STEPS_SHARE * sweep.rtol
    longest = min(float(sweep.referee.control.longest), np.ptp(sweep.ts) or 1)
    best, factor, too_few = None, min(1, most / len(shape)), 0.0
    while len(times := rescale(shape, sweep.ts, factor, longest)) <= most:
        if best is not None and len(times) * _CLOSE**0.5 > len(best.times):
            break
        error = _error_at_full_order(sweep, system, times)
        if error <= budget:
            best, enough = Steps(system, times, error), factor
        else:
            too_few = factor
        factor *= np.clip(1.05 * (error / budget) ** 0.25, 1 / _FARTHEST, _FARTHEST)
        if best is None:
            factor = max(factor, 1.1 * too_few)
        elif enough < _CLOSE * too_few:
            break
        elif not 1.1 * too_few < factor < enough:
            factor = math.sqrt(too_few * enough) or enough
    return best


def _error_at_full_order(sweep: Sweep, system: System, times: np.ndarray) -> float:
    referee, schedule = sweep.referee, Schedule.through(sweep.ts, times, bounded=False)
    truth = referee.first.fields
    halves = np.resize(np.arange(len(truth)), (2, -(-len(truth) // 2)))

    def run(rows: np.ndarray) -> np.ndarray:
        return np.asarray(jit_soon(_march)(system, take_samples(referee.pilots, rows), schedule))

    fields = np.concatenate(map_threads(run, halves))[: len(truth)]
    sweep.spent += len(truth) * len(times) * referee.solver.step_cost(referee.gradient)
    errors = relative(distances(fields, truth, system.layout), referee.scale.divisors_of(truth))
    with np.errstate(over="ignore"):
        return float(
            np.nan_to_num(np.sqrt((errors**2).mean(axis=0)).max(), nan=np.inf, posinf=np.inf)
        )


def _march(system: System, params: PyTree, schedule: Schedule) -> Float[Array, "few times entries"]:
    start = jax.vmap(system.initial)(params)
    scheme = FullScheme(system, params, start, usual_method(system), together=True)

    def advance(state: PyTree, t: Array, dt: Array, _: None) -> tuple:
        return scheme.step(state, t, dt.astype(system.layout.dtype))[0], None

    states, _ = march(advance, scheme.encode(start), schedule)
    return jnp.concatenate(jax.vmap(scheme.decode, out_axes=1)(states), axis=2)


def rescale(
    times: np.ndarray, ts: np.ndarray, factor: float, longest: float = math.inf
) -> np.ndarray:
    """About `factor` times as many steps, short in the same places, and none over `longest`."""
    direction = np.sign(times[-1] - times[0])
    places = np.searchsorted(direction * times, direction * ts)
    # How many new steps lie before each of the old times.
    clock = np.cumsum([0, *np.maximum(factor, np.abs(np.diff(times)) / longest)])
    pieces = [ts[:1]]
    for (first, last), end in zip(itertools.pairwise(clock[places]), ts[1:], strict=True):
        if last > first:
            marks = np.linspace(first, last, math.ceil(last - first - 1e-6) + 1)[1:-1]
            pieces += [np.interp(marks, clock, times), np.array([end])]
    return np.concatenate(pieces)
