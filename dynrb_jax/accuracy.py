"""How far a reduced solution lies from the full model's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from . import inputs
from .chunks import map_chunks
from .evaluators import lift_rows
from .frames import Fields
from .full import FullMethod, first_failure, full_chunk_size, solve_chunk
from .inputs import Numbers
from .problem import Problem, System
from .schedule import Schedule
from .solution import Solution
from .solve import solve
from .state import shown_coordinates
from .status import Status, Verdict, announce

_MOST_HALVINGS = 10


def reduced_error(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rank: int,
    dt: float,
    full_dt: float | None = None,
    throw: bool = True,
    **options: Any,
) -> Float[Array, ""]:
    """The Frobenius distance from the full model at the last time, as a differentiable scalar.

    It solves every sample at full order, by RK4: exponential where the problem has frequencies.

    Args:
        problem: As for `solve`.
        params: As for `solve`.
        ts: As for `solve`.
        rank: As for `solve`.
        dt: As for `solve`.
        full_dt: The full model's step; by default a quarter of `dt`.
        throw: Raise if either model fails. If False, the result is then NaN.
        **options: Passed to `solve`, except that there can be no `start`.
    """
    if options.get("start") is not None:
        raise TypeError("`reduced_error` takes no `start`: both models begin at `initial`.")
    full_dt = inputs.check_positive(dt, "dt") / 4 if full_dt is None else full_dt
    schedule = inputs.check_times(ts, full_dt, "full_dt")
    solution = solve(problem, params, ts, rank=rank, dt=dt, throw=throw, **options)
    system, state = System(problem, solution.states.layout), solution.state()
    basis = system.frame.directions(state.modes)
    squares, verdict = _squared_errors(
        system, solution.params, shown_coordinates(state).T, basis, schedule
    )
    total = announce(verdict, squares.sum()) if throw else squares.sum()
    # The square root has no derivative at zero.
    return jnp.where(total == 0, 0, jnp.sqrt(jnp.where(total == 0, 1, total)))


def estimate_error(
    problem: Problem, params: PyTree, solution: Solution, *, samples: int = 16
) -> Float[Array, ""]:
    """Estimate the Frobenius distance from the full model at the last time, from a few samples.

    The estimate includes the error of the time steps. The full model's step is halved until the
    estimate settles, so this runs outside `jit`.

    Args:
        problem: The problem that was solved.
        params: Its parameters.
        solution: From `solve`, a surrogate or `load`.
        samples: How many samples to solve at full order. Outlying ones are picked more often,
            and counted less.
    """
    system, params = inputs.check_system(problem, params)
    inputs.check_count(samples, "samples")
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `Solution`, not a {type(solution).__name__}.")
    state = solution.state()
    inputs.check_state(state, system, params)
    if isinstance(state.amplitudes, jax.core.Tracer):
        raise TypeError("`estimate_error` needs a concrete solution. Call it outside `jit`.")
    x = np.asarray(shown_coordinates(state)).T
    if not np.isfinite(x).all():
        raise ValueError(
            f"The solution did not reach its last time. {Status(int(solution.status)).message}"
        )
    picked, shares = _pick(x, samples)
    few = jax.tree.map(lambda leaf: leaf[picked], params)
    basis = solution.frame.frozen(state.layout.dtype).directions(state.modes)
    span = np.array([state.origin, state.t])
    dt = float(solution.longest_step) or abs(span[1] - span[0]) or 1.0

    previous = np.nan
    round_off = 100 * np.finfo(x.dtype).eps * np.linalg.norm(x) * max(abs(u).max() for u in basis)
    for halvings in range(1, _MOST_HALVINGS + 1):
        schedule = inputs.check_times(span, dt / 2**halvings)
        squares, _ = _squared_errors(system, few, x[picked], basis, schedule)
        estimate = jnp.sqrt(jnp.sum(shares * squares))
        if abs(estimate - previous) <= estimate / 10 + round_off:
            return estimate
        previous = float(estimate)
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
def _squared_errors(
    system: System,
    params: PyTree,
    x: Float[Array, "samples directions"],
    basis: Fields,
    schedule: Schedule,
) -> tuple[Float[Array, " samples"], Verdict]:
    method: FullMethod = "rk4" if system.frame.frequencies is None else "exponential"

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        saved, verdicts = solve_chunk(system, chunk[0], schedule, method)
        pairs = zip(saved, lift_rows(chunk[1], basis), strict=True)
        return (sum(((full[-1] - u) ** 2).sum(axis=1) for full, u in pairs), verdicts), None

    (squares, verdicts), _ = map_chunks(on_chunk, (params, x), full_chunk_size(system))
    return squares, first_failure(verdicts)
