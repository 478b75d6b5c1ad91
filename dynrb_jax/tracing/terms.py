"""Read from a jaxpr which terms a function may have, as a polynomial in its inputs.

The reading errs on one side only: it may list a term whose coefficient is zero.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

# A term's degree in each group of inputs. The first group is the state.
Powers = tuple[int, ...]
# The empty set is the function zero.
Terms = frozenset[Powers]

# Stands for any dependence that is not known to be polynomial.
UNKNOWN = 99
# More terms than this have too many monomials to be of use, and are slow to multiply.
_MOST_TERMS = 500

CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"})
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "reduce_window_sum", "cumsum", "fft"}
    | {"complex", "conj", "real", "imag", "copy", "name", "optimization_barrier"}
    | {"sharding_constraint", "device_put", "reshard", "pvary"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"}
    | {"concatenate", "stack", "unstack", "split", "slice", "pad"}
)
# Products of their first and last operands. Any between those are the indices of a sparse matrix.
_PRODUCTS = frozenset(
    {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
    | {"coo_matvec", "coo_matmat", "csr_matvec", "csr_matmat"}
)
# Linear in these operands, provided that the others (indices, masks, divisors) are constant.
_LINEAR_IN = {
    "div": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "gather": slice(0, 1),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "scatter-sub": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
    "tridiagonal_solve": slice(3, 4),
}


def propagate(jaxpr: Jaxpr, inputs: Sequence[Terms], one: Terms) -> list[Terms]:
    """The terms of each output, from those of each input. `one` holds those of a constant."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Terms:
        if isinstance(atom, Literal):
            return frozenset() if _is_zero(atom.val) else one
        return known.get(atom, one)

    for equation in jaxpr.eqns:
        if any(hasattr(x.aval, "inner_aval") for x in (*equation.invars, *equation.outvars)):
            # What is written to a mutable array leaves no trace in the flow of values.
            return [_opaque(inputs, one)] * len(jaxpr.outvars)
        results = _results(equation, [read(atom) for atom in equation.invars], one)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def called(equation: JaxprEqn) -> Any:
    """The jaxpr of one of the `CALLS`, closed or not."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _results(equation: JaxprEqn, operands: list[Terms], one: Terms) -> list[Terms]:
    def call(inner: Any, operands: list[Terms]) -> list[Terms]:
        return propagate(getattr(inner, "jaxpr", inner), operands, one)

    if equation.primitive.name in CALLS:
        return call(called(equation), operands)
    if equation.primitive.name == "cond":
        choice = _opaque(operands[:1], one)
        branches = [call(branch, operands[1:]) for branch in equation.params["branches"]]
        return [_multiply(_add(cases), choice) for cases in zip(*branches, strict=True)]
    return [_apply(equation, operands, one)] * len(equation.outvars)


def _apply(equation: JaxprEqn, operands: list[Terms], one: Terms) -> Terms:
    name, params = equation.primitive.name, equation.params
    cast = name == "convert_element_type"
    if name in _LINEAR or (cast and jnp.issubdtype(params["new_dtype"], jnp.inexact)):
        return _add(operands)
    if name in _PRODUCTS:
        return _multiply(_multiply(operands[0], operands[-1]), _opaque(operands[1:-1], one))
    if (exponent := whole_power(equation)) is not None:
        return functools.reduce(_multiply, operands * exponent, one)
    linear = _LINEAR_IN.get(name)
    if name == "custom_linear_solve":
        linear = slice(sum(params["const_lengths"]), None)
    if linear is None:
        return _opaque(operands, one)
    others, terms = list(operands), _add(operands[linear])
    del others[linear]
    if name == "gather" and _fills(params["fill_value"]):
        terms |= one
    return _multiply(terms, _opaque(others, one))


def whole_power(equation: JaxprEqn) -> int | None:
    """The whole power that the equation takes, if it takes one."""
    # Not `pow`, as in q**2.0: its higher derivatives at zero are NaN.
    exponents = {"square": 2, "integer_pow": equation.params.get("y")}
    exponent = exponents.get(equation.primitive.name)
    return exponent if exponent in range(UNKNOWN) else None


def _fills(value: Any) -> bool:
    """Whether a `gather` may put in a number of its own. NaN marks an index that is a mistake."""
    return value is not None and value != 0 and not np.isnan(value)


def _is_zero(value: Any) -> bool:
    return jnp.issubdtype(np.asarray(value).dtype, jnp.number) and not np.any(np.asarray(value))


def _add(operands: Sequence[Terms]) -> Terms:
    return frozenset[Powers]().union(*operands)


def _multiply(a: Terms, b: Terms) -> Terms:
    terms = frozenset(
        tuple(min(i + j, UNKNOWN) for i, j in zip(x, y, strict=True)) for x in a for y in b
    )
    if len(terms) <= _MOST_TERMS:
        return terms
    _, *others = (UNKNOWN * any(powers) for powers in zip(*terms, strict=True))
    return frozenset((state, *others) for state, *_ in terms)


def _opaque(operands: Sequence[Terms], one: Terms) -> Terms:
    """An arbitrary function of the operands."""
    groups = zip(*one.union(*operands), strict=True)
    return frozenset({tuple(UNKNOWN * any(powers) for powers in groups)})
