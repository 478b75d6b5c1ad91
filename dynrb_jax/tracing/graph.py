"""A jaxpr as a graph of values, which can be examined, and evaluated in parts."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.sharding import AbstractMesh, use_abstract_mesh

from .primitives import Trait, look_up

# A `JaxprEqn`, whose variables are declared with no shapes.
Equation = Any

# A value of at most this many entries is cheap to compute for every sample.
SMALL = 64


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
    """An array, and the operation that makes it from earlier ones.

    An operation with several results is one value with no `dtype`, of which each `result` takes
    one. Unless it is an input, a value is of the kind that follows from its own inputs.
    """

    name: str
    shape: tuple[int, ...]
    dtype: Any
    inputs: Sequence["Value"] = ()
    apply: Callable[..., Any] | None = None
    equation: Equation = None
    # The array of a `literal` or a `constant`, or the index of a `result`.
    data: Any = None
    # Whether `apply` works entry by entry, on operands of any shapes that broadcast.
    pointwise: bool = False
    kind: Kind = Kind.SHARED
    from_state: bool = False
    from_time: bool = False

    def __post_init__(self) -> None:
        # Values sort into an order in which they can be computed.
        self.order = next(_ORDER)
        self.params = self.equation.params if self.equation else {}
        self.traits, self.factors = look_up(self.name, self.params, self.inexact)
        if not self.inputs:
            return
        self.from_state = any(x.from_state for x in self.inputs)
        self.from_time = any(x.from_time for x in self.inputs)
        if any(x.varies for x in self.inputs):
            wide = self.size > SMALL or any(x.kind is Kind.WIDE for x in self.inputs)
            fits = (self.pointwise or self.linear) and not any(x.is_large_own for x in self.inputs)
            self.kind = Kind.WIDE if self.from_state or (wide and fits) else Kind.OWN

    def __lt__(self, other: "Value") -> bool:
        return self.order < other.order

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inexact(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.inexact)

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
    def nonlinear_inputs(self) -> list["Value"]:
        """The inputs that are in none of its `factors`."""
        places = {i for group in self.factors for i in range(len(self.inputs))[group]}
        return [x for i, x in enumerate(self.inputs) if i not in places]

    @functools.cached_property
    def linear(self) -> bool:
        """Whether the operation is known to be affine in the inputs that vary with the sample."""
        if self.name == "result":
            return self.inputs[0].linear
        varying = sum(any(x.varies for x in self.inputs[group]) for group in self.factors)
        fixed = not any(x.varies for x in self.nonlinear_inputs)
        return bool(self.factors) and varying <= 1 and fixed

    @property
    def whole_power(self) -> int | None:
        """The power, of zero or more, to which the operation raises its one input."""
        exponent = {"square": 2, "integer_pow": self.params.get("y")}.get(self.name)
        return exponent if exponent is not None and exponent >= 0 else None

    @functools.cached_property
    def bodies(self) -> list["Graph"]:
        """The jaxprs among the operation's parameters, such as its branches."""
        return [read(jaxpr) for jaxpr in jaxprs_in_params(self.params)]


_ORDER = itertools.count()


class Graph(NamedTuple):
    inputs: list[Value]
    results: list[Value]
    # The operations that must run even if no result needs them.
    effects: list[Value]

    @property
    def values(self) -> list[Value]:
        return ancestors([*self.effects, *self.results])

    def __call__(self, *args: Any) -> list[Any]:
        return self.run(dict(zip(self.inputs, args, strict=True)))

    def run(self, known: dict[Value, Any], apply: Callable[..., Any] | None = None) -> list[Any]:
        """`evaluate` the results, and the effects before them."""
        return evaluate([*self.effects, *self.results], known, apply)[len(self.effects) :]


def ancestors(targets: Iterable[Value], stop: Container[Value] = ()) -> list[Value]:
    """The targets and all that they are made from, in order, down to the values in `stop`."""
    found, pending = set(), list(targets)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending.extend(() if value in stop else value.inputs)
    return sorted(found)


def with_bodies(values: Iterable[Value]) -> Iterator[Value]:
    """The values, and all those in their bodies."""
    for value in values:
        yield value
        for body in value.bodies:
            yield from with_bodies(body.values)


def evaluate(
    targets: Sequence[Value], known: dict[Value, Any], apply: Callable[..., Any] | None = None
) -> list[Any]:
    """Compute the targets, and add all that this takes to what is `known`.

    If given, `apply(value, *operands)` stands in for each value's own operation.
    """
    for value in ancestors(targets, known):
        if value not in known:
            assert value.apply is not None
            operands = [known[x] for x in value.inputs]
            known[value] = apply(value, *operands) if apply else value.apply(*operands)
    return [known[value] for value in targets]


def make_jaxpr(function: Callable, *args: Any) -> tuple[Any, Any]:
    """A fresh trace, which serves on any mesh, and the types of its results."""
    with jax.default_matmul_precision("highest"), use_abstract_mesh(AbstractMesh((), ())):
        # A new lambda, since JAX remembers the trace of a function that it has seen.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)


def unclosed(traced: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. Later versions of JAX have one class for both."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr, getattr(traced, "consts", [])


def read(traced: Jaxpr | ClosedJaxpr) -> Graph:
    """The graph with one operation for each equation."""
    return Reader().graph(traced)


class Reader:
    """The one walk over a jaxpr. A subclass may put other operations in an equation's place."""

    def __init__(self) -> None:
        self.effects: list[Value] = []
        self.seen: dict[Any, Any] = {}

    def graph(self, traced: Any, inputs: Sequence[Value] | None = None) -> Graph:
        if inputs is None:
            jaxpr, consts = unclosed(traced)
            unbound = [*jaxpr.constvars, *jaxpr.invars][len(consts) :]
            inputs = [Value("input", *_type(x.aval)) for x in unbound]
        return Graph(list(inputs), self.read(traced, inputs), self.effects)

    def read(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, consts = unclosed(traced)
        given = [*map(self.constant, jaxpr.constvars, consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def find(atom: Any) -> Value:
            is_literal = isinstance(atom, Literal)
            return self.literal(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            results = self.operation(equation, [find(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [find(atom) for atom in jaxpr.outvars]

    def constant(self, variable: Any, array: Any) -> Value:
        value = Value("constant", *_type(variable.aval), apply=lambda: array, data=array)
        return self.seen.setdefault(id(array), value)

    def literal(self, number: Any, dtype: Any) -> Value:
        array = np.asarray(number, dtype)
        return self.seen.setdefault((array.dtype, array.shape, array.tobytes()), literal(array))

    def operation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        value = operation_of(equation, inputs)
        if equation.effects:
            self.effects.append(value)
        if not equation.primitive.multiple_results:
            return [value]
        return [
            Value("result", *_type(x.aval), [value], lambda results, i=i: results[i], data=i)
            for i, x in enumerate(equation.outvars)
        ]


def literal(array: np.ndarray) -> Value:
    return Value("literal", array.shape, array.dtype, apply=lambda: array, data=array)


def operation_of(equation: Equation, inputs: Sequence[Value]) -> Value:
    """The equation, whole: with its custom rules, its branches and its context."""
    primitive, types = equation.primitive, [_type(x.aval) for x in equation.outvars]

    def bind(*operands: Any) -> Any:
        with equation.ctx.manager:
            return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    if primitive.multiple_results:
        types = [(max((shape for shape, _ in types), key=math.prod, default=()), None)]
    return Value(primitive.name, *types[0], inputs, bind, equation)


def _type(aval: Any) -> tuple[tuple[int, ...], Any]:
    """A token has neither a shape nor a type."""
    return getattr(aval, "shape", ()), getattr(aval, "dtype", None)


def is_unsafe(values: Iterable[Value]) -> bool:
    """Whether any of the operations should get only what the user's own code would give it."""
    return any(Trait.UNSAFE in x.traits for x in with_bodies(values))
