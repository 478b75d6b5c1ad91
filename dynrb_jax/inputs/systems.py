"""The problem, and what must fit it: a rank, a basis, a state."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..frames import Modes
from ..geometry import complex_basis, manifold_distance
from ..problem import Layout, Problem, System
from ..state import State
from .samples import check_params, check_same_samples
from .values import as_array, concrete, is_integer, is_number


def check_system(problem: Problem, params: PyTree) -> tuple[System, PyTree]:
    """The problem with its layout, and `params` as floating-point arrays of one length."""
    check_problem(problem)
    params = check_params(params)
    return System(problem, _find_layout(problem, params)), params


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not a {type(problem).__name__}.")


@eqx.filter_jit
def _find_layout(problem: Problem, params: PyTree) -> Layout:
    """Trace the user's functions for one sample. Under `jit`, so once for each problem."""
    sample = jax.tree.map(lambda x: x[0], params)
    start = _call(problem.initial, "initial(params)", sample)
    if problem.frame.field_count == 1:
        if isinstance(start, tuple):
            raise TypeError("For `Problem.poisson`, `initial` must return one array u.")
        start = (start,)
    elif not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError("`initial` must return a pair (q, p) for one sample.")
    try:
        fields = [jnp.asarray(field) for field in start]
    except (TypeError, ValueError) as error:
        raise TypeError(f"`initial` must return arrays of numbers: {error}") from None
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
    signature = "hamiltonian(q, p, params)" if len(fields) == 2 else "hamiltonian(u, params)"
    energy = _call(problem.hamiltonian, signature, *(x.astype(dtype) for x in fields), sample)
    if not is_number(energy) or jnp.iscomplexobj(energy):
        raise TypeError(
            "`hamiltonian` must return a real scalar, the energy of one sample, but returned "
            f"{jax.tree.map(jax.typeof, energy)}. Sum over the grid, and take the real part."
        )
    return Layout(shape, np.dtype(dtype))


def _call(function: Callable, signature: str, *args: Any) -> Any:
    try:
        return function(*args)
    except Exception as error:
        error.add_note(
            f"This came from `{signature}`, which is traced by JAX for one sample. It must use "
            f"`jax.numpy`, and here its `params` is {jax.tree.map(jax.typeof, args[-1])}."
        )
        raise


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
    if state.t.ndim:
        raise ValueError(
            f"Expected one `State`, but got a stack of shape {state.t.shape}, as from `scan` or "
            "`vmap`. Map over it with `jax.vmap`."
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
