"""The parameters and the weights of the samples."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.chunks import count_samples
from ..core.values import Numbers, as_array, is_number


def check_params(params: PyTree) -> PyTree:
    leaves, tree = jax.tree.flatten_with_path(params, is_leaf=_is_table)
    arrays = {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: as_array(leaf, name) for name, leaf in arrays.items()}
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(
                f"`{name}` is a scalar, but the first axis of each leaf must count the samples. "
                "Give one array for each parameter, not one entry for each sample. Repeat a shared "
                "value for each sample, or make it a constant in your functions."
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


def _is_table(x: Any) -> bool:
    """Whether `x` is a list or tuple of numbers, or a list of such rows."""
    if type(x) not in (list, tuple, range):
        return False
    return all(map(is_number, x)) or (type(x) is list and all(map(_is_table, x)))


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
