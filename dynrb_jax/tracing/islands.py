"""Find the pointwise nonlinear parts of a function, which can be evaluated at a few sites.

An *island* is the pointwise work on arrays of one shape, at one depth of nesting, its *level*.
It reads *taps*, and hands on *outputs*. All that lies between islands must be linear.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .graph import SMALL, Graph, Kind, Value, ancestors, is_unsafe, literal, with_bodies
from .primitives import Trait


class Unreadable(Exception):
    """The function cannot be evaluated at a few sites. The message is a clause that says why."""


class Island(NamedTuple):
    level: int
    shape: tuple[int, ...]
    # Its inputs, by kind.
    taps: list[Value]
    own: list[Value]
    shared: list[Value]
    outputs: list[Value]

    @property
    def size(self) -> int:
        return self.outputs[0].size

    @property
    def width(self) -> int:
        """The real numbers that it hands on at each site."""
        return sum(x.parts for x in self.outputs)


class Chart(NamedTuple):
    """A function of the fields, the parameters and the time, cut into islands.

    Its results and all taps are linear in the fields, the `variables`, the `loose` values and
    the outputs of lower levels.
    """

    fields: list[Value]
    leaves: list[Value]
    time: Value
    results: list[Value]
    islands: list[Island]
    # The small real leaves of the parameters that the results depend on.
    variables: list[Value]
    # Small nonlinear functions of the parameters that are used outside the islands.
    loose: list[Value]
    # Whether it may refuse parameters that no sample has.
    is_unsafe: bool
    # The arrays that the function holds, such as a network's weights.
    arrays: dict[Value, Array]

    def at(self, t: Any) -> dict[Value, Any]:
        """The inputs that all samples share."""
        return self.arrays | {self.time: t}

    def inputs(self, fields: Sequence[Array], sample: PyTree, t: Any) -> dict[Value, Any]:
        values, arrays = (*self.fields, *self.leaves), (*fields, *jax.tree.leaves(sample))
        return self.at(t) | dict(zip(values, arrays, strict=True))

    @property
    def own(self) -> list[Value]:
        """What a new sample computes in full, from its parameters and the time."""
        return sorted({*self.loose, *(x for island in self.islands for x in island.own)})

    @property
    def lasting(self) -> list[Value]:
        """The values that `own` needs and that hold for all time, so are computed only once."""
        timeless = {x for x in ancestors(self.own) if not x.from_time}
        return [x for x in ancestors(self.own, timeless) if x in timeless and x.varies]


def chart_of(graph: Graph) -> Chart:
    """Cut a graph whose inputs are named `field`, `leaf`, `time` and `array`.

    Raises:
        Unreadable: It has an effect; the state meets an operation that is neither linear nor
            pointwise; or a wide parameter is used outside the islands, as a load is.
    """
    fields, leaves, (time,) = (
        [x for x in graph.inputs if x.name == name] for name in ("field", "leaf", "time")
    )
    live = graph.values
    for value in live:
        if value in graph.effects:
            raise Unreadable(f"it has {_describe(value)}, which has an effect")
        if value.from_state and value.inputs and not (value.pointwise or value.linear):
            cause = "which is not known to be linear or pointwise"
            raise Unreadable(f"the state goes through {_describe(value)}, {cause}")
    variables = [
        x for x in leaves if x in live and x.size <= SMALL and jnp.issubdtype(x.dtype, jnp.floating)
    ]
    cutter = _Cutter(live)
    islands = cutter.cut(graph.results)
    loose = [x for x in sorted(cutter.loose) if x not in variables and _is_number(x)]
    return Chart(
        fields, leaves, time, graph.results, islands, variables, loose, is_unsafe(live), {}
    )


def _describe(value: Value) -> str:
    """The operation's name, and that of any in its bodies which is the likelier cause."""
    _, *inner = with_bodies([value])
    plain = Trait.POINTWISE | Trait.CALL | Trait.RULED
    unknown = [x for x in inner if x.equation and not (x.factors or x.traits & plain)]
    cause = max(unknown, key=lambda x: Trait.UNSAFE in x.traits, default=None)
    name = type(value.params["_prim"]).__name__ if "_prim" in value.params else value.name
    return f"`{name}`" + (f" with `{cause.name}` inside" if cause else "")


class _Cutter:
    """Cuts a graph into islands, from its results backward.

    A value counts as nonlinear if pointwise operations lead to it from a nonlinear operation of
    its shape. An island computes every such value that it needs, so only the others, which are
    affine in what lies below them, are ever taps.
    """

    def __init__(self, values: Iterable[Value]):
        self.nonlinear: set[Value] = set()
        # The highest level of an island that a value depends on.
        self.after: dict[Value, int] = {}
        # For a nonlinear value, the lowest level at which an island can compute it.
        self.level: dict[Value, int] = {}
        self.parts: dict[Value, Value] = {}
        self.visited: set[Value] = set()
        # The outputs of the islands that are still to be cut, by level and shape.
        self.pending: dict[tuple[int, tuple[int, ...]], set[Value]] = {}
        self.loose: set[Value] = set()
        for value in _wide(values):
            self.place(value)

    def place(self, value: Value) -> None:
        wide, inside = _wide(value.inputs), self.island_inputs(value)
        self.after[value] = max((self.after[x] for x in wide), default=0)
        reads_own = any(x.is_large_own for x in value.inputs)
        if value.pointwise and (inside or reads_own or not value.linear):
            self.nonlinear.add(value)
            levels = (self.level[x] if x in inside else self.after[x] + 1 for x in wide)
            self.level[value] = max(levels, default=1)
            if not value.linear:
                self.after[value] = self.level[value]

    def island_inputs(self, value: Value) -> list[Value]:
        return [x for x in value.inputs if x in self.nonlinear and x.shape == value.shape]

    def cut(self, results: Iterable[Value]) -> list[Island]:
        """The islands, by rising level."""
        islands: list[Island] = []
        self.follow(results)
        while self.pending:
            key = max(self.pending)
            islands.append(self.island(*key, self.pending.pop(key)))
            self.follow(islands[-1].taps)
        return [island for island in reversed(islands) if island.size]

    def follow(self, values: Iterable[Value]) -> None:
        """Go back through what is linear, to the outputs and the small values that it combines."""
        stack = list(values)
        while stack:
            value = stack.pop()
            if value in self.visited or not value.varies:
                continue
            self.visited.add(value)
            if value.is_large_own:
                raise Unreadable("a wide parameter enters it linearly")
            if value in self.nonlinear:
                output = self.nonlinear_part(value, stack)
                self.pending.setdefault((self.level[output], output.shape), set()).add(output)
            elif value.kind is Kind.WIDE or (
                value.linear and not any(x.is_large_own for x in value.inputs)
            ):
                stack += value.inputs
            else:
                self.loose.add(value)

    def nonlinear_part(self, total: Value, affine: list[Value]) -> Value:
        """A sum without its affine terms, which are added to `affine`.

        So the nonlinear terms of a force make one output, in whatever order they were added.
        """
        if total not in self.parts and total.linear:
            inside, terms = self.island_inputs(total), []
            for x in total.inputs:
                if x in inside:
                    x = self.nonlinear_part(x, affine)
                elif x.varies:
                    affine.append(x)
                    x = literal(np.zeros((), x.dtype))
                terms.append(x)
            part = dataclasses.replace(total, inputs=terms)
            part.kind = Kind.WIDE
            self.place(part)
            self.level.setdefault(part, 1)
            self.parts[total] = part
        return self.parts.get(total, total)

    def island(self, level: int, shape: tuple[int, ...], ends: set[Value]) -> Island:
        def is_plain_sum(x: Value) -> bool:
            # A mask stays inside, since it may hide what is not finite.
            return x.linear and all(y.varies or y.size == 1 for y in x.inputs)

        def is_pointwise_here(x: Value) -> bool:
            return x.pointwise and x.shape == shape

        outputs = _narrowest(ends, is_plain_sum)
        outside = {x for x in ancestors(outputs) if x not in self.nonlinear or x.shape != shape}
        taps = _narrowest(
            outside.intersection(_wide(ancestors(outputs, outside))), is_pointwise_here
        )
        edge = {*taps, *(x for x in outside if x.kind is not Kind.WIDE)}
        inputs = [x for x in ancestors(outputs, edge) if x in edge]
        own, shared = ([x for x in inputs if x.kind is kind] for kind in (Kind.OWN, Kind.SHARED))
        return Island(level, shape, taps, own, shared, outputs)


def _narrowest(values: set[Value], opens: Callable[[Value], bool]) -> list[Value]:
    """Few values from which these follow, found by trading any that `opens` for its inputs.

    This merges multiples of one value, and makes one real array of the parts of a complex one.
    """

    def width(values: set[Value]) -> int:
        return sum(x.parts * (SMALL if x.size > 1 else 1) for x in values)

    best = values
    while traded := [values - {x} | {*_wide(x.inputs)} for x in sorted(values)[::-1] if opens(x)]:
        values = min(traded, key=width)
        best = min(best, values, key=width)
    return sorted(best)


def _wide(values: Iterable[Value]) -> list[Value]:
    return [x for x in values if x.kind is Kind.WIDE]


def _is_number(value: Value) -> bool:
    return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
