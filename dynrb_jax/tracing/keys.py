"""Hashable keys that are equal only for programs that compute, and differentiate, alike."""

import hashlib
from collections.abc import Hashable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from ..core.values import is_key
from .graph import Graph, Value, make_jaxpr, read

# A rule may call another without end, as that of `sinc` does. No run needs more derivatives.
_MOST_ORDERS = 4


class NoKey(Exception):
    """The jaxpr cannot stand for its function, since a custom rule closes over traced values."""


def graph_key(graph: Graph, rules: tuple = ()) -> Hashable:
    """`rules` holds the bodies of the operations whose derivatives the graph is part of."""
    numbers = {x: i for i, x in enumerate(dict.fromkeys([*graph.inputs, *graph.values]))}
    keys = (
        (x.shape, x.dtype, _operation_key(x, rules), *map(numbers.get, x.inputs)) for x in numbers
    )
    return *keys, *map(numbers.get, graph.results)


def _operation_key(value: Value, rules: tuple) -> Hashable:
    if value.equation is None:
        return value.name, value_key(value.data)
    if value.name not in ("custom_jvp_call", "custom_vjp_call"):
        params = sorted(value.params.items(), key=lambda item: item[0])
        return value.equation.primitive, value.equation.ctx, value_key(params, rules)
    # A rule is a Python closure that is new at each trace, so it shows only in the derivative.
    body = value_key(value.params["call_jaxpr"], rules)
    if body in rules or len(rules) == _MOST_ORDERS:
        return body
    return body, value_key(_derivative(value), (*rules, body))


def _derivative(value: Value) -> ClosedJaxpr:
    """The pull-back of an operation's own results, to all its operands."""
    apply = cast(Any, value.apply)

    def pulled_back(*operands: Any) -> Any:
        results, pull_back = eqx.filter_vjp(
            lambda x: eqx.filter(apply(*x), eqx.is_inexact_array), operands
        )
        return pull_back(results)

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in value.inputs)
    try:
        traced, _ = make_jaxpr(pulled_back, *shapes)
    except Exception as error:  # Also for a rule that raises, and may never be needed.
        raise NoKey from error
    if any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        raise NoKey
    return traced


def value_key(value: Any, rules: tuple = ()) -> Hashable:
    """Arrays and jaxprs go by their contents."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return graph_key(read(value), rules)
    if isinstance(value, tuple | list):
        return type(value), *(value_key(item, rules) for item in value)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array) and is_key(value):
        with jax.ensure_compile_time_eval():
            return value.dtype, value_key(jax.random.key_data(value))
    if eqx.is_array_like(value) and (array := np.asarray(value)).dtype != object:
        # By their bits, since 0.0 == −0.0 and NaN != NaN.
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return cast(Hashable, (type(value), value))


class _Identity:
    """Equal only for one and the same object, which it keeps alive."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
