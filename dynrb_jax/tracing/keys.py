"""Hashable keys that are equal only for programs that compute, and differentiate, alike."""

import hashlib
from collections.abc import Hashable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Their rules are Python closures that are new at each trace, and are traced only when needed.
_CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})
_MOST_ORDERS = 4


def program_key(traced: ClosedJaxpr, constants: list[Any]) -> Hashable | None:
    """The key of a jaxpr, of these among its constants, and of its custom derivatives.

    A custom rule shows only in the derivative, so that is traced too, until it brings no new rule.
    None means that the jaxpr cannot stand for its function, since a rule closes over traced values.
    """
    keys, known, rules = [value_key(constants)], set[Hashable](), set[Hashable]()
    keys.append(_equations_key(traced.jaxpr, rules))
    for _ in range(_MOST_ORDERS):
        if rules <= known:
            return tuple(keys)
        known |= rules
        try:
            traced = _derivative(traced)
        except Exception:  # Also for a function that has no derivative, and may never need one.
            break
        if any(isinstance(x, jax.core.Tracer) for x in traced.consts):
            break
        keys.append(value_key(traced, rules))
    return None


def value_key(value: Any, rules: set[Hashable] | None = None) -> Hashable:
    """Arrays and jaxprs go by their contents. `rules` gains the calls that have a custom rule."""
    rules = set() if rules is None else rules
    if isinstance(value, ClosedJaxpr):
        return _equations_key(value.jaxpr, rules), value_key(list(value.consts))
    if isinstance(value, Jaxpr):
        return _equations_key(value, rules)
    if isinstance(value, tuple | list):
        return type(value), *(value_key(item, rules) for item in value)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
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


def _equations_key(jaxpr: Jaxpr, rules: set[Hashable]) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(group: Any) -> tuple:
        return tuple(
            (x.aval, value_key(x.val) if isinstance(x, Literal) else number(x)) for x in group
        )

    def number(variable: Any) -> int:
        return numbers.setdefault(variable, len(numbers))

    keys: list[Hashable] = [atoms(jaxpr.constvars), atoms(jaxpr.invars)]
    for equation in jaxpr.eqns:
        custom = equation.primitive.name in _CUSTOM_CALLS
        params = {"call_jaxpr": equation.params["call_jaxpr"]} if custom else equation.params
        operation = (
            equation.primitive,
            value_key(sorted(params.items(), key=lambda item: item[0]), rules),
        )
        if custom:
            rules.add(operation)
        keys.append((operation, atoms(equation.invars), atoms(equation.outvars)))
    return *keys, atoms(jaxpr.outvars)


def _derivative(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The pull-back of a function's own outputs, to all its inputs and constants."""
    jaxpr = traced.jaxpr

    def pulled_back(*inputs: Any) -> Any:
        outputs, pull_back = eqx.filter_vjp(
            lambda x: eqx.filter(jax.core.eval_jaxpr(jaxpr, x[0], *x[1]), eqx.is_inexact_array),
            inputs,
        )
        return pull_back(outputs)

    types = ([x.aval for x in group] for group in (jaxpr.constvars, jaxpr.invars))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tuple(types))
    return jax.make_jaxpr(pulled_back)(*shapes)


class _Identity:
    """Equal only for one and the same object, which it keeps alive."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
