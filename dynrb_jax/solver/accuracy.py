"""How far a reduced solution lies from the full model's."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.chunks import map_chunks
from ..core.rows import Fields, lift_rows
from ..core.status import Status, Verdict
from ..core.values import check_count
from ..system.checks import check_system
from ..system.problem import Problem
from ..system.system import System
from .checks import check_state, check_times
from .full import FullMethod, first_failure, full_chunk_size, solve_chunk
from .schedule import Schedule
from .solution import Solution
from .state import shown_coordinates

_MOST_HALVINGS = 10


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
    system, params = check_system(problem, params)
    check_count(samples, "samples")
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a `Solution`, not a {type(solution).__name__}.")
    state = solution.state()
    check_state(state, system, params)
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
        schedule = check_times(span, dt / 2**halvings)
        squares, _ = squared_errors(system, few, x[picked], basis, schedule)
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
def squared_errors(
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
