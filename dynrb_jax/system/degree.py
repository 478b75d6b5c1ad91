"""Read from H's jaxpr which polynomial it is, and check the degree that the user declared."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from .system import System

# A term's degree in the state, then in each leaf of the parameters.
Powers = tuple[int, ...]
Terms = frozenset[Powers]

# Stands for any dependence that is not known to be polynomial.
_UNKNOWN = 99

_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft"}
    | {"complex", "conj", "real", "imag", "copy", "sharding_constraint"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"}
    | {"concatenate", "stack", "unstack", "split", "slice", "pad"}
)
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"})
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
}


def polynomial_terms(system: System, params: PyTree) -> Terms | None:
    """The degrees of the terms of H, or None if the jaxpr does not show it to be a polynomial.

    Raises:
        ValueError: H does not have the declared degree.
    """
    declared = system.problem.degree
    if declared is None:
        return None
    traced, terms = _analyze(system, params)
    found = max(powers[0] for powers in terms)
    if found <= declared and found < _UNKNOWN:
        return None if any(_UNKNOWN in powers for powers in terms if powers[0] > 0) else terms
    if found < _UNKNOWN or _refutes(traced, system.problem.frame.field_count, declared):
        truth = f"has degree {found}" if found < _UNKNOWN else "is no polynomial of that degree"
        raise ValueError(
            f"The problem declares `degree={declared}`, but H {truth} in the state. Correct "
            "`degree`, or leave it out."
        )
    return None


def leaves_that_enter(system: System, params: PyTree) -> tuple[bool, ...]:
    """For each leaf of `params`, whether the gradient of H may depend on it."""
    terms = [powers for powers in _analyze(system, params)[1] if powers[0] > 0]
    leaves = range(1, 1 + len(jax.tree.leaves(params)))
    return tuple(any(powers[leaf] for powers in terms) for leaf in leaves)


def _analyze(system: System, params: PyTree) -> tuple[ClosedJaxpr, Terms]:
    sample = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), params)
    traced = jax.make_jaxpr(lambda *args: system.energy(*args))(system.zeros(), sample)
    leaves = jax.tree.leaves(sample)
    units = np.eye(1 + len(leaves), dtype=int)
    units[1:] *= [[1 if jnp.issubdtype(x.dtype, jnp.floating) else _UNKNOWN] for x in leaves]
    state, *rest = (frozenset({tuple(unit)}) for unit in units.tolist())
    constant = frozenset({(0,) * len(units)})
    (terms,) = _propagate(traced.jaxpr, [state] * system.problem.frame.field_count + rest, constant)
    return traced, terms


def _propagate(jaxpr: Jaxpr, inputs: Sequence[Terms], constant: Terms) -> list[Terms]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Terms:
        return constant if isinstance(atom, Literal) else known.get(atom, constant)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if all(terms == constant for terms in operands):
            continue
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _propagate(getattr(inner, "jaxpr", inner), operands, constant)
        else:
            results = [_apply(equation, operands, constant)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[Terms], constant: Terms) -> Terms:
    name = equation.primitive.name
    cast = name == "convert_element_type"
    if name in _LINEAR or (cast and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)):
        return frozenset().union(*operands)
    if name in _PRODUCTS:
        return _multiply(*operands)
    if (exponent := _exponent(equation)) is not None:
        result = constant
        for _ in range(exponent):
            result = _multiply(result, operands[0])
        return result
    if name in _LINEAR_IN:
        others = list(operands)
        del others[_LINEAR_IN[name]]
        return _multiply(frozenset().union(*operands[_LINEAR_IN[name]]), _opaque(others, constant))
    return _opaque(operands, constant)


def _exponent(equation: JaxprEqn) -> int | None:
    """The whole power that the equation takes, if it takes one."""
    # Not `pow`, as in q**2.0: its higher derivatives at zero are NaN.
    exponents = {"square": 2, "integer_pow": equation.params.get("y")}
    exponent = exponents.get(equation.primitive.name)
    return exponent if exponent in range(_UNKNOWN) else None


def _multiply(a: Terms, b: Terms) -> Terms:
    return frozenset(
        tuple(min(i + j, _UNKNOWN) for i, j in zip(x, y, strict=True)) for x in a for y in b
    )


def _opaque(operands: list[Terms], constant: Terms) -> Terms:
    """An arbitrary function of the operands."""
    groups = zip(*constant.union(*operands), strict=True)
    return frozenset({tuple(_UNKNOWN * any(powers) for powers in groups)})


def _refutes(traced: ClosedJaxpr, fields: int, degree: int) -> bool:
    """Whether H fails to have this degree along a random line.

    This settles what the jaxpr cannot: `abs(q)**2` is a polynomial, and `abs(q)**3` is not.
    """
    random = np.random.default_rng(0)

    def stand_in(x: Any) -> Any:
        if jnp.issubdtype(x.dtype, jnp.inexact):
            return np.asarray(random.uniform(0.5, 1.5, x.shape), x.dtype)
        with jax.core.eval_context():
            is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            return (jnp.zeros if is_key else jnp.ones)(x.shape, x.dtype)

    base = list(map(stand_in, traced.in_avals))
    consts = [stand_in(x) if isinstance(x, jax.core.Tracer) else x for x in traced.consts]
    slope = [np.asarray(random.normal(size=x.shape), x.dtype) for x in base[:fields]]
    energy = jax.jit(lambda *args: jax.core.eval_jaxpr(traced.jaxpr, consts, *args))

    def along_line(t: float) -> np.ndarray:
        state = [x + t * direction for x, direction in zip(base, slope, strict=False)]
        with jax.core.eval_context():
            return np.asarray(energy(*state, *base[fields:])[0])

    for step in (0.1, 1.0, 10.0):
        values = np.array([along_line(step * (i - degree / 2)) for i in range(degree + 2)])
        if np.isfinite(values).all():
            round_off = 2**degree * 1e3 * np.finfo(values.dtype).eps * np.abs(values).max()
            if np.abs(np.diff(values, degree + 1)[0]) > round_off:
                return True
    return False
