"""The parameters and the weights of the samples."""

from collections.abc import Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.chunks import count_samples
from ..core.status import warn
from ..core.values import (
    Numbers,
    as_array,
    as_integers,
    as_numbers,
    as_type,
    integer_type,
    is_number,
)


def check_params(params: PyTree) -> PyTree:
    """Arrays of one length. Integers are left for `settle_integers`."""
    params = jax.tree.map(_columns, params, is_leaf=_is_table)
    leaves, tree = jax.tree.flatten_with_path(params, is_leaf=_is_table)
    arrays = [as_numbers(leaf, _name(path)) for path, leaf in leaves]
    lengths = {_name(path): len(x) for (path, _), x in zip(leaves, arrays, strict=True) if x.ndim}
    if arrays and not lengths:
        raise ValueError(
            f"`{_name(leaves[0][0])}` is a scalar, and so is every leaf, but the first axis of one "
            "must count the samples. Give one array for each parameter, not one entry for each "
            "sample."
        )
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The leaves of `params` have different lengths: {lengths}. The first axis of each "
            "must count the samples. Only a scalar is shared by all."
        )
    if not any(lengths.values()):
        raise ValueError("`params` is empty. It must hold an array with at least one sample.")
    count = max(lengths.values())
    # A shared Python number must not raise the precision of the others.
    floats = [x.dtype for x in arrays if x.ndim and jnp.issubdtype(x.dtype, jnp.floating)]

    def for_each_sample(given: Any, array: Any) -> Any:
        if array.ndim:
            return array
        if type(given) in (float, complex):
            given = np.asarray(given, jnp.result_type(*floats, given))
        if isinstance(given, jax.Array):
            return jnp.broadcast_to(given, (count,))
        return as_numbers(np.full(count, given), "params")

    return jax.tree.unflatten(tree, map(for_each_sample, [leaf for _, leaf in leaves], arrays))


def _name(path: Any) -> str:
    return f"params{jax.tree_util.keystr(path)}"


def _columns(x: Any) -> Any:
    """A record array, or a data frame whose columns have names, as a dict of columns."""
    if isinstance(x, np.ndarray | np.void):
        names = list(x.dtype.names or ())
    else:
        names = list(x.columns) if hasattr(type(x), "columns") else []
    if not any(isinstance(name, str) for name in names):
        return x
    return {name: _columns(x[name]) for name in names}


def _is_table(x: Any) -> bool:
    """Whether `x` is a list or tuple of numbers, or a list of such rows."""
    if type(x) not in (list, tuple, range):
        return False
    return all(map(is_number, x)) or (type(x) is list and all(map(_is_table, x)))


def integer_leaves(params: PyTree) -> frozenset[int]:
    return frozenset(i for i, x in enumerate(jax.tree.leaves(params)) if _holds_integers(x))


def _holds_integers(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer)


def _settled_types(params: PyTree, kept: Set[int]) -> list[Any]:
    """The type of each leaf, if the integers that are not `kept` become floats."""
    leaves = jax.tree.leaves(params)
    real = jax.dtypes.canonicalize_dtype(float)
    return [
        x.dtype if not _holds_integers(x) else integer_type(x) if i in kept else real
        for i, x in enumerate(leaves)
    ]


def one_sample(params: PyTree, kept: Set[int] = frozenset()) -> PyTree:
    """The shapes and types of one sample, after `settle_integers`."""
    leaves, tree = jax.tree.flatten(params)
    types = (
        jax.ShapeDtypeStruct(x.shape[1:], dtype, weak_type=_is_weak(x) and dtype == x.dtype)
        for x, dtype in zip(leaves, _settled_types(params, kept), strict=True)
    )
    return jax.tree.unflatten(tree, types)


def _is_weak(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.typeof(x).weak_type


def settle_integers(params: PyTree, kept: Set[int]) -> PyTree:
    """JAX arrays, in which the integers are floats but in the leaves that are `kept`."""
    return _cast(params, _settled_types(params, kept))


def _cast(params: PyTree, types: list[Any]) -> PyTree:
    def cast(name: str, x: Any, dtype: Any) -> Array:
        if jnp.issubdtype(dtype, jnp.integer):
            return as_integers(x, dtype, name)
        if _holds_integers(x):
            _warn_if_merged(x, dtype, name)
        return x if x.dtype == dtype else as_type(x, dtype)

    leaves, tree = jax.tree.flatten_with_path(params)
    pairs = zip(leaves, types, strict=True)
    return jax.tree.unflatten(tree, [cast(_name(path), x, dtype) for (path, x), dtype in pairs])


def _warn_if_merged(integers: Any, dtype: np.dtype, name: str) -> None:
    """Samples that differ must not become equal, as dates or large seeds do in float32."""
    if isinstance(integers, jax.Array) and (
        isinstance(integers, jax.core.Tracer) or not integers.is_fully_addressable
    ):
        return
    values = np.unique(np.asarray(integers))
    if len(np.unique(values.astype(dtype))) < len(values):
        warn(
            f"`{name}` serves as a real number, but {np.dtype(dtype)} cannot tell all its integers "
            "apart. Subtract an offset from them, or use float64 with `jax_enable_x64`."
        )


def check_params_like(params: PyTree, fitted: PyTree) -> PyTree:
    """New samples for a surrogate, in the structure and the types of the fitted ones."""
    params = check_params(params)
    given, wanted = (jax.tree.map(lambda x: str(x.shape[1:]), tree) for tree in (params, fitted))
    if jax.tree.flatten(given) != jax.tree.flatten(wanted):
        raise ValueError(
            f"The surrogate was fitted on samples of shapes {wanted}, but `params` has {given}."
        )
    if jax.tree.leaves(jax.tree.map(_kind, params)) != jax.tree.leaves(jax.tree.map(_kind, fitted)):
        raise TypeError(
            "`params` must be real, complex or Boolean just where the fitted ones were, and "
            "likewise random keys."
        )
    return _cast(params, [x.dtype for x in jax.tree.leaves(fitted)])


def _kind(x: Array) -> tuple[bool, ...]:
    kinds = (jnp.complexfloating, jnp.bool, jax.dtypes.prng_key)
    return tuple(jnp.issubdtype(x.dtype, kind) for kind in kinds)


def check_weights(weights: Numbers | None, count: int) -> Float[Array, " samples"] | None:
    if weights is None:
        return None
    array = as_array(weights, "weights")
    if array.shape != (count,) or jnp.iscomplexobj(array):
        raise ValueError(
            f"`weights` must be {count} real numbers, one for each sample, but is "
            f"{jax.typeof(array)}."
        )
    return array


def check_same_samples(params: PyTree, count: int, owner: str) -> None:
    if count_samples(params) != count:
        raise ValueError(
            f"`params` has {count_samples(params)} samples, but the {owner} has {count}. Pass "
            "the parameters that it was made from."
        )
