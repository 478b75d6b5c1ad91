"""Check a problem against its parameters, and find the layout of its state."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.values import is_number
from .problem import Problem
from .samples import check_params
from .system import Layout, System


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
