"""A function of one sample as a flat graph of values, which can be evaluated in parts."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

# A `JaxprEqn`, whose variables are declared with no shapes.
Equation = Any

# A value of at most this many entries is cheap to compute for every sample.
SMALL = 64

_CALLS = frozenset(
    {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
    | {"custom_jvp_call", "custom_vjp_call"}
)
_SUMS = frozenset(
    {"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex", "copy", "name"}
)
_POINTWISE = (
    _SUMS
    | {"mul", "div", "rem", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"}
    | {"exp", "exp2", "expm1", "log", "log2", "log1p", "logistic", "one_minus_square"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "atan2"}
    | {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
    | {"erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac"}
    | {"bessel_i0e", "bessel_i1e", "regularized_incomplete_beta", "igamma_grad_a"}
    | {"abs", "sign", "floor", "ceil", "round", "max", "min", "clamp", "nextafter", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite"}
    | {"convert_element_type", "reduce_precision", "stop_gradient"}
)
_MOVES = frozenset({"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice"})
_LINEAR = (
    _SUMS
    | _MOVES
    | {"reduce_sum", "cumsum", "fft", "reduce_window_sum", "tile", "pad"}
    | {"concatenate", "stack", "unstack", "split", "sharding_constraint", "result"}
)
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"})
# Linear, provided that these operands (divisors, masks, indices) are the same for all samples.
_LINEAR_BUT = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


class Kind(enum.Enum):
    """How a new sample comes by a value."""

    # The same for all samples.
    SHARED = enum.auto()
    # Computed in full from its parameters: it is small, or there is no other way.
    OWN = enum.auto()
    # Never seen whole.
    WIDE = enum.auto()


@dataclasses.dataclass(eq=False, repr=False)
class Value:
    """An array, and the operation that makes it from earlier ones."""

    name: str
    shape: tuple[int, ...]
    dtype: Any
    inputs: tuple["Value", ...] = ()
    apply: Callable[..., Any] | None = None
    kind: Kind = Kind.SHARED
    from_state: bool = False
    from_time: bool = False
    # Values sort into an order in which they can be computed.
    order: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __lt__(self, other: "Value") -> bool:
        return self.order < other.order

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parts(self) -> int:
        """The real numbers in one entry."""
        return 2 if jnp.issubdtype(self.dtype, jnp.complexfloating) else 1

    @property
    def varies(self) -> bool:
        return self.kind is not Kind.SHARED

    @property
    def is_large_own(self) -> bool:
        return self.kind is Kind.OWN and self.size > SMALL

    @property
    def pointwise(self) -> bool:
        return self.name in _POINTWISE

    @property
    def linear(self) -> bool:
        """Whether the operation is known to be affine in the inputs that vary with the sample."""
        if self.name == "convert_element_type":
            return all(jnp.issubdtype(x.dtype, jnp.inexact) for x in (self, *self.inputs))
        if self.name in _PRODUCTS:
            return sum(x.varies for x in self.inputs) <= 1
        if self.name in _LINEAR_BUT:
            return not any(x.varies for x in self.inputs[_LINEAR_BUT[self.name]])
        return self.name in _LINEAR


class Unreadable(Exception):
    """The function has no form that can be evaluated at a few sites."""


def constant(array: Any) -> Value:
    return Value("constant", array.shape, array.dtype, apply=lambda: array)


def derive(
    name: str, shape: tuple[int, ...], dtype: Any, inputs: Sequence[Value], apply: Callable | None
) -> Value:
    """The value of an operation, of the kind that follows from its inputs."""
    value = Value(name, shape, dtype, tuple(inputs), apply)
    value.from_state = any(x.from_state for x in inputs)
    value.from_time = any(x.from_time for x in inputs)
    if value.from_state:
        value.kind = Kind.WIDE
    elif any(x.varies for x in inputs):
        wide = value.size > SMALL or any(x.kind is Kind.WIDE for x in inputs)
        fits = (value.pointwise or value.linear) and not any(x.is_large_own for x in inputs)
        value.kind = Kind.WIDE if wide and fits else Kind.OWN
    return value


def ancestors(targets: Iterable[Value], stop: Container[Value] = ()) -> list[Value]:
    """The targets and all that they are made from, in order, down to the values in `stop`."""
    found, pending = set(), list(targets)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending.extend(() if value in stop else value.inputs)
    return sorted(found)


def evaluate(
    targets: Sequence[Value], known: dict[Value, Any], *, blunt: bool = False
) -> list[Array]:
    """Compute the targets, and add all that this takes to what is `known`.

    With `blunt`, a root has slope zero at zero, in place of an infinite one.
    """
    for value in ancestors(targets, known):
        if value not in known:
            assert value.apply is not None
            operands = [known[x] for x in value.inputs]
            result = value.apply(*operands)
            if blunt and value.name in ("sqrt", "cbrt", "pow"):
                result = jnp.where(operands[0] == 0, jax.lax.stop_gradient(result), result)
            known[value] = result
    return [known[value] for value in targets]


def trace(function: Callable[..., Sequence[Array]], inputs: Sequence[Value]) -> list[Value]:
    """The results of `function(*inputs)`, with inner calls inlined and repeated work merged."""
    return _Reader().call(function, inputs)


class _Reader:
    def __init__(self) -> None:
        self.seen: dict[Any, list[Value]] = {}

    def call(self, function: Callable[..., Sequence[Array]], inputs: Sequence[Value]) -> list:
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs)
        return self.read(jax.make_jaxpr(function)(*shapes), inputs)

    def read(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, const in zip(jaxpr.constvars, consts, strict=True):
            values[var] = self.once(id(const), functools.partial(_constant_like, var.aval, const))

        def find(atom: Any) -> Value:
            if not isinstance(atom, Literal):
                return values[atom]
            array = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return self.once((array.dtype, array.shape, array.tobytes()), lambda: constant(array))

        for equation in jaxpr.eqns:
            results = self.operation(equation, [find(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [find(atom) for atom in jaxpr.outvars]

    def once(self, key: Any, make: Callable[[], Value]) -> Value:
        if key not in self.seen:
            self.seen[key] = [make()]
        return self.seen[key][0]

    def operation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.read(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "cond" and any(x.varies for x in inputs):
            branches = [self.read(branch, inputs[1:]) for branch in params["branches"]]
            cases = zip(*branches, strict=True)
            return [self.call(_select, [inputs[0], *case])[0] for case in cases]
        if name == "dot_general" and _is_sum_of_products(equation, inputs):
            return self.call(functools.partial(_multiply_and_sum, equation), inputs)
        if not all(isinstance(var.aval, jax.core.ShapedArray) for var in equation.outvars):
            raise Unreadable("it writes to a mutable array")
        key = (name, *inputs, *params.items())
        try:
            hash(key)
        except TypeError:
            return _results(equation, inputs)
        if key not in self.seen:
            self.seen[key] = _results(equation, inputs)
        return self.seen[key]


def _constant_like(aval: Any, const: Any) -> Value:
    if not isinstance(aval, jax.core.ShapedArray):
        raise Unreadable("it reads a mutable array")
    return Value("constant", aval.shape, aval.dtype, apply=lambda: const)


def _results(equation: Equation, inputs: list[Value]) -> list[Value]:
    name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
    bind = functools.partial(equation.primitive.bind, **equation.params)
    if equation.primitive.multiple_results:
        largest = max((aval.shape for aval in avals), key=math.prod, default=())
        together = derive(name, largest, np.dtype(bool), inputs, bind)
        return [
            derive("result", aval.shape, aval.dtype, [together], lambda all_, i=i: all_[i])
            for i, aval in enumerate(avals)
        ]
    (aval,) = avals
    # A scalar stays a scalar for as long as it can, however it was broadcast.
    bare = [x.inputs[0] if x.name == "broadcast_in_dim" and _is_uniform(x) else x for x in inputs]
    if name in _MOVES and bare[0].shape == ():
        return [_spread(bare[0], aval.shape)]
    if name in _POINTWISE:
        shape = np.broadcast_shapes(*(x.shape for x in bare))
        value = derive(name, shape, aval.dtype, bare, functools.partial(_broadcasting, bind))
        return [_spread(value, aval.shape)]
    if name in ("reshape", "broadcast_in_dim") and inputs[0].shape == aval.shape:
        return inputs[:1]
    return [derive(name, aval.shape, aval.dtype, inputs, bind)]


def _is_uniform(broadcast: Value) -> bool:
    return broadcast.inputs[0].shape == ()


def _spread(value: Value, shape: tuple[int, ...]) -> Value:
    if value.shape == shape:
        return value
    apply = functools.partial(jnp.broadcast_to, shape=shape)
    return derive("broadcast_in_dim", shape, value.dtype, [value], apply)


def _broadcasting(bind: Callable, *operands: Array) -> Array:
    """Apply a pointwise primitive to operands of any shapes that broadcast."""
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    return bind(*(x if x.shape == shape else jnp.broadcast_to(x, shape) for x in operands))


def _select(index: Array, *cases: Array) -> list[Array]:
    return [jax.lax.select_n(index, *cases)]


def _is_sum_of_products(equation: Equation, inputs: list[Value]) -> bool:
    """Whether a matrix product is nonlinear in the sample, and has few enough terms to list."""
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = equation.outvars[0].aval.size * math.prod(inputs[0].shape[i] for i in summed)
    return (
        all(x.varies and not x.is_large_own for x in inputs)
        and any(x.kind is Kind.WIDE for x in inputs)
        and terms <= SMALL * max(x.size for x in inputs)
    )


def _multiply_and_sum(equation: Equation, a: Array, b: Array) -> list[Array]:
    """`dot_general` as a pointwise product and a sum."""
    summed, batch = equation.params["dimension_numbers"]
    operands, free = [], []
    for x, last, first in zip((a, b), summed, batch, strict=True):
        free.append([i for i in range(x.ndim) if i not in (*first, *last)])
        operands.append(x.transpose(*first, *free[-1], *last))
    start, middle, end = itertools.accumulate(map(len, (batch[0], *free)))
    product = jnp.expand_dims(operands[0], range(middle, end))
    product *= jnp.expand_dims(operands[1], range(start, middle))
    total = product.sum(range(end, product.ndim)) if summed[0] else product
    return [total.astype(equation.outvars[0].aval.dtype)]
