"""Derivatives of single operations, by their own rules."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .graph import Value
from .primitives import Trait


def push_forward(function: Callable, operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """As `jax.jvp`, but by transposing the pull-back, which is all that a `custom_vjp` has.

    A tangent of None holds its operand fixed. A result that is no float has the tangent None.
    """
    moving = [None if dx is None else x for x, dx in zip(operands, tangents, strict=True)]

    def floats(moving: list) -> Any:
        return eqx.filter(function(*eqx.combine(moving, list(operands))), eqx.is_inexact_array)

    results, pull_back = jax.vjp(floats, moving)
    return jax.linear_transpose(pull_back, results)((list(tangents),))[0]


def apply_for_linearizing(value: Value, *operands: Any) -> Any:
    """Apply an operation so that it can be linearised, and that result be differentiated again.

    A root has slope zero at zero. An unknown operation, which may have one derivative or none,
    is replaced by its tangent plane, or else by a constant.
    """
    assert value.apply is not None
    if Trait.ROOT in value.traits:
        result = value.apply(*operands)
        return jnp.where(operands[0] == 0, jax.lax.stop_gradient(result), result)
    if value.pointwise or value.factors or not (value.varies and value.equation):
        return value.apply(*operands)
    fixed = jax.lax.stop_gradient(operands)
    triples = zip(value.inputs, operands, fixed, strict=True)
    offsets = [x - x0 if source.varies and source.inexact else None for source, x, x0 in triples]
    results = value.apply(*fixed)
    with contextlib.suppress(Exception):  # JAX has no one error for a missing derivative.
        return eqx.apply_updates(results, push_forward(value.apply, fixed, offsets))
    return results
