"""Checks of what a run is given beside the problem: options, times, a rank, a state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ..coordinates import Modes
from ..core.status import may_hold
from ..core.values import Numbers, as_array, check_positive, concrete, is_integer
from ..geometry.forms import complex_basis
from ..geometry.kernels import manifold_distance
from ..methods.base import Method
from ..methods.projected import ProjectedRK
from ..problem.samples import check_same_samples
from ..problem.system import System
from .schedule import Schedule
from .state import State

_MOST_STEPS = 10**8


def check_method(method: Method | None) -> Method:
    if method is None:
        return ProjectedRK()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an instance such as `ProjectedRK()`, `PartitionedRK()` or "
            f"`EnergyConserving()`, not {method!r}."
        )
    return method


def check_rank(rank: Any, pairs: int, count: int) -> int:
    reminder = "`rank` counts canonical pairs: the basis has twice as many columns."
    if not is_integer(rank):
        raise TypeError(f"`rank` must be an integer, not {rank!r}. {reminder}")
    value, limit = int(concrete(rank, "rank")), min(pairs, count)
    if not 1 <= value <= limit:
        raise ValueError(
            f"`rank` must be from 1 to {limit}, the smaller of N = {pairs} and the number of "
            f"samples, but is {value}. {reminder}"
        )
    return value


def check_basis(basis: ArrayLike, rank: int | None, system: System) -> Modes:
    """The modes of a given basis. If it is traced and off the manifold, they are NaN."""
    given, rows = as_array(basis, "basis"), 2 * system.pairs
    rank = None if rank is None else check_rank(rank, system.pairs, system.pairs)
    columns = given.shape[-1] if given.ndim and rank is None else 2 * (rank or 1)
    if jnp.iscomplexobj(given):
        raise TypeError("`basis` must be real. `geometry.real_basis` converts a complex one.")
    if given.shape != (rows, columns) or columns % 2 or not 0 < columns <= rows:
        raise ValueError(f"`basis` must have shape ({rows}, 2·rank), but has {given.shape}.")
    distance = jax.lax.stop_gradient(manifold_distance(given))
    near = distance <= jnp.finfo(given.dtype).eps ** 0.5
    if not may_hold(near):
        raise ValueError(
            f"`basis` must be orthosymplectic, but is {distance:.2g} away from that. "
            "`geometry.complex_svd` makes such a basis from snapshots."
        )
    return complex_basis(jnp.where(near, given, jnp.nan).astype(system.layout.dtype)).T


def check_is_state(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"Expected a `State`, from `init`, `step` or `Solution.state`, but got a "
            f"{type(state).__name__}."
        )
    if state.t.ndim:
        raise ValueError(
            f"Expected one `State`, but got a stack of shape {state.t.shape}, as from `scan` or "
            "`vmap`. Map over it with `jax.vmap`."
        )


def check_state(state: State, system: System, params: PyTree, moving: bool = False) -> None:
    """Check the shapes of a state and, if its basis is to move, its rank."""
    check_is_state(state)
    check_same_samples(params, state.count, "state")
    if not state.layout.matches(system.layout) or state.modes.shape[1:] != (system.pairs,):
        raise ValueError(
            f"The state is for {state.layout.describe()}, with modes of shape {state.modes.shape}, "
            f"but the problem has {system.layout.describe()} and N = {system.pairs}. Use the "
            "problem that made it."
        )
    if moving:
        check_rank(len(state.modes), system.pairs, state.count)


def check_saved_times(ts: Numbers) -> Float[np.ndarray, " times"]:
    given = concrete(ts, "ts")
    if given.ndim != 1 or given.size == 0:
        raise ValueError(
            f"`ts` must list one or more times, beginning with the start, such as [0, 1]. It has "
            f"shape {given.shape}."
        )
    times = given.astype(float)
    if not np.isfinite(times).all():
        raise ValueError("`ts` must be finite, but holds NaN or infinity.")
    with np.errstate(over="ignore"):
        gaps = np.diff(times)
    if (gaps > 0).any() and (gaps < 0).any():
        raise ValueError("`ts` must be monotone, but it both rises and falls. Sort it.")
    return times


def check_times(ts: Numbers, dt: ArrayLike, name: str = "dt", *, bounded: bool = True) -> Schedule:
    """Cut each gap of `ts` into the fewest equal steps no longer than `dt`."""
    longest, times = check_positive(dt, name), check_saved_times(ts)
    with np.errstate(over="ignore"):
        gaps = np.diff(times)
        ratios = np.abs(gaps) / longest
    if ratios.sum() > _MOST_STEPS:
        raise ValueError(
            f"`ts` and `{name}` ask for {ratios.sum():.3g} steps, but the limit is "
            f"{_MOST_STEPS:.0e}. Raise `{name}`, or go on from a state with `start=`."
        )
    # Round-off must not add a step: 0.07 / 0.01 is 7.000000000000001.
    blur = _eps(ts) * (np.abs(times[1:]) + np.abs(times[:-1])) + _eps(dt) * np.abs(gaps)
    steps = np.maximum(np.ceil(ratios - np.minimum(4 * blur / longest, 0.01)), gaps != 0)
    return Schedule.even(times, steps.astype(int), bounded)


def _eps(value: Any) -> float:
    return float(np.finfo(np.result_type(np.asarray(value), np.float32)).eps)
