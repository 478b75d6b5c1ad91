"""The one place where what the user passes is checked and put in standard form.

Values that may be traced, such as weights and initial data, get a `Verdict` in `start` instead.
"""

import math
import numbers
import typing
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .chunks import count_samples
from .evaluators import EvaluatorName
from .frames import Modes
from .geometry import complex_basis, manifold_distance
from .methods import Method, ProjectedRK
from .problem import Layout, Problem, System
from .schedule import Schedule
from .state import State

Numbers = ArrayLike | Sequence[float]

MOST_STEPS = 10**8


def check_system(problem: Problem, params: PyTree) -> tuple[System, PyTree]:
    """The problem with its layout, and `params` as floating-point arrays of one length."""
    check_problem(problem)
    params = check_params(params)
    return System(problem, _find_layout(problem, params)), params


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not a {type(problem).__name__}.")


def check_params(params: PyTree) -> PyTree:
    leaves, tree = jax.tree.flatten_with_path(params, is_leaf=_is_table)
    arrays = {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: _as_array(leaf, name) for name, leaf in arrays.items()}
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(
                f"`{name}` is a scalar, but the first axis of each leaf must count the samples. "
                "Repeat it for each sample, or make it a constant in your functions."
            )
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The leaves of `params` have different lengths: {lengths}. The first axis of each "
            "must count the samples."
        )
    if not any(lengths.values()):
        raise ValueError("`params` is empty. It must hold an array with at least one sample.")
    return jax.tree.unflatten(tree, arrays.values())


def check_params_like(params: PyTree, fitted: PyTree) -> PyTree:
    """New samples for a surrogate, in the structure and the types of the fitted ones."""
    params = check_params(params)
    given, wanted = (jax.tree.map(lambda x: str(x.shape[1:]), tree) for tree in (params, fitted))
    if jax.tree.flatten(given) != jax.tree.flatten(wanted):
        raise ValueError(
            f"The surrogate was fitted on samples of shapes {wanted}, but `params` has {given}."
        )
    if any(jax.tree.leaves(jax.tree.map(_other_kind, params, fitted))):
        raise TypeError(
            "`params` must be real, complex or Boolean just where the fitted ones were."
        )
    return jax.tree.map(lambda x, y: x if x.dtype == y.dtype else x.astype(y.dtype), params, fitted)


def _other_kind(a: Array, b: Array) -> bool:
    kinds = (jnp.floating, jnp.complexfloating, jnp.bool)
    return any(jnp.issubdtype(a.dtype, kind) != jnp.issubdtype(b.dtype, kind) for kind in kinds)


def _is_number(x: object) -> bool:
    return isinstance(x, numbers.Number) or getattr(x, "shape", None) == ()


def _is_table(x: Any) -> bool:
    """Whether `x` is a list or tuple of numbers, or a list of such rows."""
    if type(x) not in (list, tuple, range):
        return False
    return all(map(_is_number, x)) or (type(x) is list and all(map(_is_table, x)))


def _as_array(value: Any, name: str) -> Array:
    """Integers become floats. Booleans and typed random keys stay what they are."""
    try:
        if not any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
            if np.ma.is_masked(value):
                raise ValueError("some of its entries are masked")
            value = np.asarray(value)
            # Before JAX sees them, since it would wrap large integers around.
            value = value.astype(float) if value.dtype.kind in "iu" else value
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.integer) else array


@eqx.filter_jit
def _find_layout(problem: Problem, params: PyTree) -> Layout:
    """Trace the user's functions for one sample. Under `jit`, so once for each problem."""
    sample = jax.tree.map(lambda x: x[0], params)
    start = problem.initial(sample)
    if problem.frame.field_count == 1:
        if isinstance(start, tuple):
            raise TypeError("For `Problem.poisson`, `initial` must return one array u.")
        start = (start,)
    elif not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError("`initial` must return a pair (q, p) for one sample.")
    fields = [jnp.asarray(field) for field in start]
    if any(map(jnp.iscomplexobj, fields)):
        raise TypeError(
            "The state must be real, but `initial` returned a complex array. Split a complex "
            "field ψ into q = ψ.real and p = ψ.imag."
        )
    shape = fields[0].shape
    if shape != fields[-1].shape:
        raise ValueError(
            f"q and p must have the same shape, but `initial` returned {shape} and "
            f"{fields[-1].shape}. For a state at rest, use `jnp.zeros_like(q)`."
        )
    if math.prod(shape) == 0:
        raise ValueError(f"`initial` returned an empty state, of shape {shape}.")
    if not problem.frame.fits(shape):
        raise ValueError(
            f"`initial` returned shape {shape}, but the problem's coordinates (from `balance`, "
            "or its Poisson structure) are for another shape."
        )
    dtype = jnp.promote_types(jnp.result_type(*fields, 1.0), jnp.float32)
    energy = problem.hamiltonian(*(field.astype(dtype) for field in fields), sample)
    if not _is_number(energy) or jnp.iscomplexobj(energy):
        raise TypeError(
            "`hamiltonian` must return a real scalar, the energy of one sample, but returned "
            f"{jax.tree.map(jax.typeof, energy)}. Sum over the grid, and take the real part."
        )
    return Layout(shape, np.dtype(dtype))


def check_rank(rank: Any, pairs: int, count: int) -> int:
    reminder = "`rank` counts canonical pairs: the basis has twice as many columns."
    if isinstance(rank, bool) or not hasattr(rank, "__index__") or np.ndim(rank) != 0:
        raise TypeError(f"`rank` must be an integer, not {rank!r}. {reminder}")
    value, limit = int(_concrete(rank, "rank", "iu")), min(pairs, count)
    if not 1 <= value <= limit:
        raise ValueError(
            f"`rank` must be from 1 to {limit}, the smaller of N = {pairs} and the number of "
            f"samples, but is {value}. {reminder}"
        )
    return value


def check_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    return int(value)


def check_basis(basis: ArrayLike, rank: int | None, system: System) -> Modes:
    """The modes of a given basis. If it is traced and off the manifold, they are NaN."""
    given, rows = _as_array(basis, "basis"), 2 * system.pairs
    columns = given.shape[-1] if given.ndim and rank is None else 2 * (rank or 1)
    if given.shape != (rows, columns) or columns % 2 or not 0 < columns <= rows:
        raise ValueError(f"`basis` must have shape ({rows}, 2·rank), but has {given.shape}.")
    distance = jax.lax.stop_gradient(manifold_distance(given))
    near = distance <= jnp.finfo(given.dtype).eps ** 0.5
    if not isinstance(near, jax.core.Tracer) and not near:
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


def check_state(state: State, system: System, params: PyTree, moving: bool = False) -> None:
    """Check the shapes of a state and, if its basis is to move, its rank."""
    check_is_state(state)
    check_same_samples(params, state.count, "state")
    if state.layout != system.layout or state.modes.shape[1:] != (system.pairs,):
        raise ValueError(
            f"The state is for {state.layout.dtype} fields of shape {state.layout.shape}, with "
            f"modes of shape {state.modes.shape}, but the problem has {system.layout.dtype} fields "
            f"of shape {system.layout.shape} and N = {system.pairs}. Use the problem that made it."
        )
    if moving:
        check_rank(len(state.modes), system.pairs, state.count)


def check_weights(weights: Numbers | None, count: int) -> Float[Array, " samples"] | None:
    if weights is None:
        return None
    array = _as_array(weights, "weights")
    if array.shape != (count,) or jnp.iscomplexobj(array):
        raise ValueError(
            f"`weights` must be {count} real numbers, one for each sample, but is "
            f"{jax.typeof(array)}."
        )
    return array


def check_times(ts: Numbers, dt: ArrayLike, name: str = "dt") -> Schedule:
    """Cut each gap of `ts` into the fewest equal steps no longer than `dt`."""
    longest, given = check_positive(dt, name), _concrete(ts, "ts")
    if given.ndim != 1 or given.size == 0:
        raise ValueError(
            f"`ts` must list one or more times, beginning with the start, such as [0, 1]. It has "
            f"shape {given.shape}."
        )
    times = given.astype(float)
    if not np.isfinite(times).all():
        raise ValueError("`ts` must be finite, but holds NaN or infinity.")
    gaps = np.diff(times)
    if (gaps > 0).any() and (gaps < 0).any():
        raise ValueError("`ts` must be monotone, but it both rises and falls. Sort it.")
    with np.errstate(over="ignore"):
        ratios = np.abs(gaps) / longest
    if ratios.sum() > MOST_STEPS:
        raise ValueError(
            f"`ts` and `{name}` ask for {ratios.sum():.3g} steps, but the limit is "
            f"{MOST_STEPS:.0e}. Raise `{name}`, or go on from a state with `start=`."
        )
    # Round-off must not add a step: 0.07 / 0.01 is 7.000000000000001.
    blur = _eps(given) * (np.abs(times[1:]) + np.abs(times[:-1])) + _eps(dt) * np.abs(gaps)
    steps = np.maximum(np.ceil(ratios - np.minimum(4 * blur / longest, 0.01)), gaps != 0)
    return Schedule.of(times, steps.astype(int))


def _eps(value: Any) -> float:
    return float(np.finfo(np.result_type(np.asarray(value), np.float32)).eps)


def check_positive(value: ArrayLike, name: str) -> float:
    number = _concrete(value, name)
    if number.ndim != 0 or not 0 < number < math.inf:
        hint = " To run backward, give falling `ts`." if name == "dt" else ""
        raise ValueError(f"`{name}` must be one positive, finite number, but is {value}.{hint}")
    return float(number)


def check_time(value: ArrayLike, name: str, *, nonzero: bool = False) -> Float[Array, ""]:
    """A time or a step, which may be traced."""
    if np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise ValueError(f"`{name}` must be one real number, but is {value}.")
    if not isinstance(value, jax.core.Tracer):
        number = _concrete(value, name)
        if not np.isfinite(number) or (nonzero and number == 0):
            raise ValueError(f"`{name}` must be finite{' and not zero' * nonzero}, but is {value}.")
    return jnp.asarray(value, float)


def _concrete(value: Any, name: str, kinds: str = "iuf") -> np.ndarray:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
        raise TypeError(
            f"`{name}` must be a concrete value, since it fixes the shape of the program. Under "
            "`jit`, give Python or NumPy numbers. Only `step` takes a traced `dt`."
        )
    array = np.asarray(value)
    if array.dtype.kind not in kinds:
        kind = "real numbers" if "f" in kinds else "an integer"
        raise TypeError(f"`{name}` must be given as {kind}, not as {value!r}.")
    return array


def check_method(method: Method | None) -> Method:
    if method is None:
        return ProjectedRK()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an instance such as `ProjectedRK()`, `PartitionedRK()` or "
            f"`EnergyConserving()`, not {method!r}."
        )
    return method


def check_evaluator(evaluator: EvaluatorName | None) -> EvaluatorName:
    check_choice(evaluator or "auto", "evaluator", typing.get_args(EvaluatorName))
    return evaluator or "auto"


def check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, not {value!r}.")


def check_index(index: Any, length: int, name: str) -> Any:
    """Index as NumPy does. JAX would clamp an index out of range, and give a wrong entry."""
    if isinstance(index, jax.core.Tracer):
        return index
    try:
        return np.arange(length)[index if isinstance(index, slice) else np.asarray(index)]
    except IndexError as error:
        raise IndexError(f"`{name}` must pick among {length} entries: {error}") from None


def check_same_samples(params: PyTree, count: int, owner: str) -> None:
    if count_samples(params) != count:
        raise ValueError(
            f"`params` has {count_samples(params)} samples, but the {owner} has {count}. Pass "
            "the parameters that it was made from."
        )
