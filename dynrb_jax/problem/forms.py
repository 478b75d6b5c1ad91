"""Call the user's functions, and check that what they return has the problem's form."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..coordinates.layout import Layout
from ..core.values import is_number
from .problem import Problem


def part_names(is_complex: bool, field_count: int) -> tuple[str, ...]:
    return ("psi",) if is_complex else ("q", "p") if field_count == 2 else ("u",)


def _names(problem: Problem) -> tuple[str, ...]:
    return part_names(problem.is_complex, problem.frame.field_count)


def checked_start(problem: Problem, initial: Callable, sample: PyTree) -> Any:
    """What `initial` returns, with arrays for its leaves."""
    start, names = call(initial, "initial", {"params": sample}), _names(problem)
    if names == ("u",) and (isinstance(start, tuple) or not _is_one_array(start)):
        raise TypeError("For `Problem.poisson`, `initial` must return one array u.")
    if not problem.is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves(start))):
        raise TypeError(
            "The state must be real, but `initial` returned a complex array. For a complex field "
            "ψ, use `Problem.complex(hamiltonian, initial)`."
        )
    if len(names) == 1:
        return _as_arrays(start)
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError("`initial` must return a pair (q, p) for one sample.")
    q, p = map(_as_arrays, start)
    if jax.tree.structure(q) != jax.tree.structure(p):  # type: ignore[operator]
        raise ValueError(
            f"q and p must have the same structure of containers, but `initial` returned the "
            f"shapes {_shapes(q)} and {_shapes(p)}."
        )
    for (path, a), b in zip(jax.tree.leaves_with_path(q), jax.tree.leaves(p), strict=True):
        if a.shape != b.shape:
            leaf = jax.tree_util.keystr(path)
            raise ValueError(
                f"q{leaf} and p{leaf} must have the same shape, but `initial` returned {a.shape} "
                f"and {b.shape}. For a state at rest, use `jnp.zeros_like(q{leaf})`."
            )
    return q, p


def layout_of(problem: Problem, start: Any) -> Layout:
    """The layout of a checked start, of which only the shapes and types are read."""
    leaves, tree = jax.tree.flatten(start[0] if len(_names(problem)) == 2 else start)
    dtype = jnp.promote_types(jnp.result_type(*jax.tree.leaves(start), 1.0), jnp.float32)
    shapes = tuple(leaf.shape for leaf in leaves)
    layout = Layout(shapes, np.finfo(dtype).dtype, tree, problem.is_complex)
    if layout.size == 0:
        raise ValueError(f"`initial` returned an empty state, of shape {layout.shape}.")
    return layout


def check_fit(problem: Problem, layout: Layout) -> None:
    if not problem.frame.fits(layout.shape):
        raise ValueError(
            f"`initial` returned shape {layout.shape}, but the problem's coordinates (from "
            "`balance`, or its Poisson structure) are for another shape."
        )


def checked_energy(problem: Problem, hamiltonian: Callable, *args: Any) -> Float[Array, ""]:
    energy = call(hamiltonian, "hamiltonian", _named(problem, args))
    if not is_number(energy) or jnp.iscomplexobj(energy):
        raise TypeError(
            "`hamiltonian` must return a real scalar, the energy of one sample, but returned "
            f"{jax.tree.map(jax.typeof, energy)}. Sum over the grid, and take the real part."
        )
    return energy


def checked_force(problem: Problem, force: Callable, *args: Any) -> Any:
    """What `force` returns, with arrays for its leaves."""
    result = call(force, "force", _named(problem, args))
    if problem.is_complex:
        return _like(args[0], result, "psi")
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            "`force` must return a pair (dq, dp), which is added to (q̇, ṗ). For damping, return "
            f"`(0 * q, -gamma * p)`. It returned the shapes {_shapes(result)}."
        )
    return _like(args[0], result[0], "q"), _like(args[1], result[1], "p")


def _like(part: PyTree, rate: Any, name: str) -> PyTree:
    tree: Any
    leaves, tree = jax.tree.flatten(part)
    mismatch = ValueError(
        f"`force` must return a d{name} with the structure and the shapes of {name}, which are "
        f"{_shapes(part)}, but returned {_shapes(rate)}."
    )
    try:
        rates = [jnp.asarray(x) for x in tree.flatten_up_to(rate)]
    except (TypeError, ValueError):
        raise mismatch from None
    if any(x.shape not in ((), leaf.shape) for x, leaf in zip(rates, leaves, strict=True)):
        raise mismatch
    if any(map(jnp.iscomplexobj, rates)) and not jnp.iscomplexobj(leaves[0]):
        raise TypeError(f"The state is real, but `force` returned a complex d{name}.")
    return jax.tree.unflatten(tree, rates)


def _is_one_array(value: Any) -> bool:
    return _stacked_shape(value) is not None


def _stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of an array, or of nested lists and tuples that stack into one."""
    if type(value) not in (list, tuple):
        return np.shape(value) if jax.tree_util.all_leaves([value]) else None
    shape, *others = set(map(_stacked_shape, value)) or {()}
    return None if others or shape is None else (len(value), *shape)


def _as_arrays(part: Any) -> PyTree:
    try:
        if not jax.tree.leaves(part) and not _is_one_array(part):
            raise ValueError(f"there are none in {part!r}.")
        return jnp.asarray(part) if _is_one_array(part) else jax.tree.map(jnp.asarray, part)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`initial` must return arrays of numbers: {error}") from None


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)


def _named(problem: Problem, args: tuple) -> dict[str, Any]:
    return dict(zip((*_names(problem), "params", "t"), args, strict=False))


def call(function: Callable, name: str, arguments: dict[str, Any]) -> Any:
    usage = f"{name}({', '.join(arguments)})"
    try:
        return function(*arguments.values())
    except Exception as error:
        if isinstance(error, TypeError) and not _takes(function, len(arguments)):
            raise TypeError(
                f"`{name}` takes the wrong number of arguments: it is called as `{usage}`."
                + (_advice(function, list(arguments)) if name in ("hamiltonian", "force") else "")
            ) from error
        types = jax.tree.map(jax.typeof, arguments["params"])
        error.add_note(
            f"This came from `{usage}`, which is traced by JAX for one sample. It must use "
            f"`jax.numpy`, and here its `params` is {types}."
        )
        raise


def _takes(function: Callable, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


def _advice(function: Callable, names: list[str]) -> str:
    if "t" in names and _takes(function, len(names) - 1):
        return " With `time_dependent=True`, both `hamiltonian` and `force` take the time last."
    if "t" not in names and _takes(function, len(names) + 1):
        return " If its last argument is the time, pass `time_dependent=True`."
    return ""
