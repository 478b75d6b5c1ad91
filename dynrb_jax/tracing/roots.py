"""Rewrite a polynomial that is written with roots, such as `abs(psi)**2` or `norm(q)**2`.

JAX differentiates the root and the square one by one, which gives zero or NaN at the origin.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .terms import CALLS, UNKNOWN, called, whole_power


class _Value(NamedTuple):
    array: Any
    # Its square without a root, if it is a root.
    square: Array | None = None


def without_roots(function: Callable) -> Callable:
    """The same function, in which even powers of `abs` and `sqrt`, and `x**2.0`, are products."""

    def rewritten(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
        inputs = [_Value(x) for x in jax.tree.leaves(args)]
        results = _run(traced.jaxpr, traced.consts, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), [x.array for x in results])

    return rewritten


def _run(jaxpr: Jaxpr, constants: Sequence[Any], inputs: list[_Value]) -> list[_Value]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_Value, constants), strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _results(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    primitive, arrays = equation.primitive, [x.array for x in operands]
    if primitive.name in CALLS:
        inner = called(equation)
        return _run(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), operands)
    if (exponent := _exponent(equation, operands)) is not None:
        base, square = operands[0]
        if square is not None and exponent % 2 == 0:
            base, exponent = square, exponent // 2
        return [_Value(jax.lax.integer_pow(base, exponent))]
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    if primitive.name == "sqrt":
        return [_Value(result, arrays[0])]
    if primitive.name == "abs":
        return [_Value(result, (arrays[0] * jnp.conj(arrays[0])).real)]
    return [_Value(x) for x in (result if primitive.multiple_results else [result])]


def _exponent(equation: JaxprEqn, operands: list[_Value]) -> int | None:
    """The whole power to which the equation raises its first operand, however it is written."""
    if equation.primitive.name == "mul" and operands[0] is operands[1]:
        return 2
    if equation.primitive.name == "pow" and isinstance(power := equation.invars[1], Literal):
        value = np.asarray(power.val)
        whole = value.ndim == 0 and value.item() in range(UNKNOWN)
        return int(value.real) if whole else None
    return whole_power(equation)
