"""Read a jaxpr so that as much of it as possible is plainly pointwise or linear.

Every rewriting keeps the value and all derivatives. An operation that has none stays whole.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .derivatives import push_forward
from .graph import (
    SMALL,
    Equation,
    Graph,
    Kind,
    Reader,
    Value,
    is_unsafe,
    make_jaxpr,
    operation_of,
    unclosed,
)
from .primitives import Trait

# The most rounds of a loop, or rows of a reduction, that are written out.
_SHORT = 32


def simplified(function: Callable[..., Sequence[Array]], inputs: Sequence[Value]) -> Graph:
    """The graph of `function(*inputs)`."""
    return Simplifier().graph(_trace(function, inputs), inputs)


def _trace(function: Callable, inputs: Sequence[Value]) -> Any:
    return make_jaxpr(function, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs))[0]


class Simplifier(Reader):
    """Inlines calls and merges repeated work. What varies with the sample it also takes apart."""

    # Inside a branch, whether that branch is taken.
    taken: Value | None = None
    # Whether the derivative of a custom rule must be pointwise too, for its operation to be so.
    checks_rules = True

    def call(self, function: Callable[..., Sequence[Array]], *inputs: Value) -> list[Value]:
        return self.read(_trace(function, inputs), inputs)

    def operation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        whole = operation_of(equation, inputs)
        if Trait.CALL in whole.traits:
            return self.read(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
        if equation.effects or whole.name == "new_ref":
            return super().operation(equation, inputs)
        key: Any = (equation.primitive, equation.ctx, self.taken, *inputs, *whole.params.items())
        try:
            hash(key)
        except TypeError:
            key = whole
        if key not in self.seen:
            self.seen[key] = self.masked(whole)
        return self.seen[key]

    def masked(self, whole: Value) -> list[Value]:
        """Where its branch is not taken, a nonlinear operation gets ones and gives zeros.

        So what is not finite there reaches no value and no derivative.
        """
        masks_itself = whole.name == "cond" and whole.varies
        if (taken := self.taken) is None or masks_itself or whole.whole_power is not None:
            return self.rewritten(whole)
        # A mask that varies would make a constant vary, and a linear term nonlinear.
        risky = [
            x
            for x in whole.nonlinear_inputs
            if x.inexact and (x.varies or x.from_time or not taken.varies)
        ]
        inputs = [self.mask(x, 1) if x in risky else x for x in whole.inputs]
        results = self.rewritten(operation_of(whole.equation, inputs))
        return [self.mask(x, 0) if risky and x.inexact else x for x in results]

    def mask(self, value: Value, fill: int) -> Value:
        """The value where the present branch is taken, and `fill` elsewhere."""
        assert self.taken is not None
        return self.select(self.taken, self.literal(fill, value.dtype), value)

    def rewritten(self, whole: Value) -> list[Value]:
        name, shape, inputs = whole.name, whole.shape, list(whole.inputs)
        if name in ("empty", "empty2"):
            return [_spread(self.literal(0, whole.dtype), shape)]
        if Trait.POINTWISE in whole.traits and _broadcast_shape(inputs) == shape:
            return [_pointwise(name, whole.dtype, inputs, whole.apply, whole.equation)]
        if Trait.MOVE in whole.traits and _bare(inputs[0]).shape == ():
            return [_spread(_bare(inputs[0]), shape)]
        if _is_reshape(whole):
            source = inputs[0].inputs[0] if _is_reshape(inputs[0]) else inputs[0]
            if same := [x for x in (inputs[0], source) if x.shape == shape]:
                return same[:1]
        return (whole.varies and self.opened(whole)) or super().operation(whole.equation, inputs)

    def opened(self, whole: Value) -> list[Value] | None:
        """The results of a compound operation from simpler ones, if it has such a form."""
        if Trait.RULED in whole.traits:
            return self.ruled(whole)
        if whole.name == "cond":
            return None if is_unsafe([whole]) else self.branches(whole)
        if whole.size <= SMALL and all(x.kind is not Kind.WIDE for x in whole.inputs):
            return None
        if Trait.DECISION in whole.traits:
            return self.decision(whole)
        if whole.name in ("gather", "dynamic_slice"):
            return self.table_entries(whole)
        if whole.name == "dot_general" and _is_sum_of_products(whole):
            return self.call(functools.partial(_multiply_and_sum, whole), *whole.inputs)
        return self.unrolled(whole) if whole.name == "scan" else None

    def select(self, index: Value, *cases: Value) -> Value:
        key, inputs = ("select", index, *cases), [index, *cases]
        return self.seen.setdefault(
            key, _pointwise("select_n", cases[0].dtype, inputs, jax.lax.select_n)
        )

    def branches(self, cond: Value) -> list[Value]:
        (index, *operands), outer, cases = cond.inputs, self.taken, []
        for number, branch in enumerate(cond.params["branches"]):
            self.taken = _pointwise("eq", bool, [index], lambda i, number=number: i == number)
            if outer is not None:
                self.taken = _pointwise("and", bool, [outer, self.taken], jnp.logical_and)
            # A product may overflow too, which must not reach the derivative by a parameter.
            masked = [
                self.mask(x, 0) if x.inexact and x.kind is Kind.OWN and x.size <= SMALL else x
                for x in operands
            ]
            cases.append(self.read(branch, masked))
        self.taken = outer
        return [self.select(index, *case) for case in zip(*cases, strict=True)]

    def unrolled(self, scan: Value) -> list[Value] | None:
        """A short loop, such as Horner's, unless it runs along the state."""
        traced, length = scan.params["jaxpr"], scan.params["length"]
        body, _ = unclosed(traced)
        # Versions of JAX count the groups of operands differently, but a scanned one loses an axis.
        scanned = [
            x for x, y in zip(scan.inputs, body.invars, strict=True) if x.shape != y.aval.shape
        ]
        pairs = zip(scan.equation.outvars, body.outvars, strict=True)
        carried = sum(x.aval.shape == y.aval.shape for x, y in pairs)
        if not 0 < length <= _SHORT or any(x.from_state and x.name != "stack" for x in scanned):
            return None
        end = len(scan.inputs) - len(scanned)
        fixed, carry, rows = scan.inputs[: end - carried], scan.inputs[end - carried : end], {}
        for i in range(length)[:: -1 if scan.params["reverse"] else 1]:
            results = self.read(traced, [*fixed, *carry, *(self.row(x, 0, i) for x in scanned)])
            carry, rows[i] = results[:carried], results[carried:]
        columns = zip(*(rows[i] for i in range(length)), strict=True)
        return [*carry, *(self.call(lambda *x: [jnp.stack(x)], *x)[0] for x in columns)]

    def decision(self, whole: Value) -> list[Value] | None:
        """A choice among a few rows, as in `jnp.select`, is pointwise in them."""
        (x,), axes = whole.inputs, whole.params["axes"]
        if len(axes) != 1 or not 0 < x.shape[axes[0]] <= _SHORT:
            return None

        def decide(*rows: Array) -> Array:
            return whole.equation.primitive.bind(jnp.stack(rows), **whole.params | {"axes": (0,)})

        rows = [self.row(x, axes[0], i) for i in range(x.shape[axes[0]])]
        return [_pointwise(whole.name, whole.dtype, rows, decide)]

    def table_entries(self, whole: Value) -> list[Value] | None:
        """Single entries of a table, as in `jnp.interp`, are pointwise in their indices."""
        (table, *indices), params = whole.inputs, whole.params
        axes = tuple(range(len(table.shape)))
        if whole.linear or table.from_state or set(params["slice_sizes"]) != {1}:
            return None
        if whole.name == "gather":
            if params["dimension_numbers"].start_index_map != axes:
                return None
            indices = [self.row(indices[0], len(indices[0].shape) - 1, i) for i in axes]
        table = self.seen.setdefault(
            ("table", table), Value("table", table.shape, table.dtype, [table], jnp.asarray)
        )
        apply = functools.partial(_entries, params.get("mode", "clip"), params.get("fill_value"))
        shape = _broadcast_shape(indices)
        entries = Value("entries", shape, whole.dtype, [table, *indices], apply, pointwise=True)
        return self.call(lambda x: [x.reshape(whole.shape)], entries)

    def row(self, value: Value, axis: int, i: int) -> Value:
        """Row i along an axis, from the arrays that were stacked if there are such."""
        name, inputs, params = value.name, value.inputs, value.params
        shape = value.shape[:axis] + value.shape[axis + 1 :]
        if _bare(value).shape == ():
            return _spread(_bare(value), shape)
        if _is_reshape(value) and inputs[0].shape == shape:
            return inputs[0]
        if name == "stack" and params["axis"] == axis:
            return inputs[i]
        if name == "concatenate" and params["dimension"] == axis:
            places = [(x, j) for x in inputs for j in range(x.shape[axis])]
            return self.row(places[i][0], axis, places[i][1])
        if name == "cumsum" and params["axis"] == axis and not params["reverse"]:
            rows = [self.row(inputs[0], axis, j) for j in range(i + 1)]
            return _pointwise("add", value.dtype, rows, lambda *x: sum(x[1:], x[0]))
        if name == "convert_element_type":
            row = self.row(inputs[0], axis, i)
            return _pointwise(name, value.dtype, [row], value.apply, value.equation)
        return self.call(lambda x: [jax.lax.index_in_dim(x, i, axis, False)], value)[0]

    def ruled(self, whole: Value) -> list[Value] | None:
        """An operation with a custom rule is pointwise if its body and its derivative are."""
        types = [x.aval for x in whole.equation.outvars]
        if not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in types):
            return None if is_unsafe([whole]) else self.call(_body(whole), *whole.inputs)
        try:
            if any(x.shape != _broadcast_shape(whole.inputs) for x in types):
                return None
            apply = _pointwise_with_rule(whole, self.checks_rules)
        except Exception:  # It is not pointwise, or JAX cannot differentiate it.
            return None
        return [
            _pointwise(whole.name, x.dtype, whole.inputs, lambda *x, i=i: apply(*x)[i])
            for i, x in enumerate(types)
        ]


def _pointwise(
    name: str, dtype: Any, inputs: Sequence[Value], function: Any, equation: Equation = None
) -> Value:
    """A scalar stays a scalar for as long as it can, however it was broadcast."""

    def apply(*operands: Array) -> Array:
        shape = _broadcast_shape(operands)
        return function(*(x if x.shape == shape else jnp.broadcast_to(x, shape) for x in operands))

    bare = list(map(_bare, inputs))
    value = Value(name, _broadcast_shape(bare), dtype, bare, apply, equation, pointwise=True)
    return _spread(value, _broadcast_shape(inputs))


def _broadcast_shape(arrays: Sequence[Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape for x in arrays))


def _bare(value: Value) -> Value:
    is_uniform = value.name == "broadcast_in_dim" and value.inputs[0].shape == ()
    return value.inputs[0] if is_uniform else value


def _spread(value: Value, shape: tuple[int, ...]) -> Value:
    if value.shape == shape:
        return value
    apply = functools.partial(jnp.broadcast_to, shape=shape)
    return Value("broadcast_in_dim", shape, value.dtype, [value], apply)


def _is_reshape(value: Value) -> bool:
    """Whether it has the entries of its input, in their order."""
    if value.name == "reshape":
        return value.params["dimensions"] is None
    if value.name == "broadcast_in_dim" and value.size == value.inputs[0].size:
        # It may transpose too.
        axes = value.params.get("broadcast_dimensions", ())
        return list(axes) == sorted(axes)
    return value.name == "squeeze"


def _entries(mode: Any, fill: Any, table: Array, *indices: Array) -> Array:
    """`table[indices]`. A table with one more axis is one for each sample."""
    if table.ndim > len(indices):
        *indices, _ = jnp.broadcast_arrays(*indices, np.empty(table.shape[-1]))  # type: ignore
        return jax.vmap(functools.partial(_entries, mode, fill), -1, -1)(table, *indices)
    axes, starts = tuple(range(table.ndim)), jnp.stack(jnp.broadcast_arrays(*indices), -1)
    numbers = jax.lax.GatherDimensionNumbers((), axes, axes)
    return jax.lax.gather(table, starts, numbers, (1,) * len(axes), mode=mode, fill_value=fill)


def _body(ruled: Value) -> Callable[..., Sequence[Array]]:
    """The operation without its rule."""
    if (primitive := ruled.params.get("_prim")) is not None:
        return lambda *x: jax.tree.leaves(primitive.expand(*primitive.in_tree.unflatten(x)))
    return functools.partial(jax.core.eval_jaxpr, *unclosed(ruled.params["call_jaxpr"]))


def _pointwise_with_rule(whole: Value, check: bool) -> Callable[..., list[Array]]:
    """The operation for operands of any one shape. Its jaxprs hold only for their own shapes."""
    assert whole.apply is not None
    apply, count = whole.apply, len(whole.inputs)

    def graph_of(function: Callable, like: Sequence[Value]) -> Callable[..., list[Array]]:
        inputs = [Value("input", x.shape, x.dtype, kind=Kind.WIDE, from_state=True) for x in like]
        reader = Simplifier()
        reader.checks_rules = False  # A rule calls its own operation, so checking would never end.
        graph = reader.graph(_trace(function, inputs), inputs)
        graph = graph._replace(results=list(map(_bare, graph.results)))
        varying = [x for x in graph.values if x.varies and x.inputs]
        used = [*graph.results, *(y for x in varying for y in x.inputs)]
        shared_arrays = [x for x in used if x.shape and not x.varies]
        if graph.effects or shared_arrays or not all(x.pointwise for x in varying):
            raise NotImplementedError("The rule of a pointwise function is not pointwise.")
        return lambda *args: [jnp.broadcast_to(x, args[0].shape) for x in graph(*args)]

    @functools.cache
    def derivative(moving: tuple[int, ...]) -> Callable[..., list[Array]]:
        def tangents(*args: Array) -> list[Array]:
            given = dict(zip(moving, args[count:], strict=True))
            changes = push_forward(apply, args[:count], [given.get(i) for i in range(count)])
            return jax.tree.leaves(changes)

        return graph_of(tangents, [*whole.inputs, *(whole.inputs[i] for i in moving)])

    def rule(operands: tuple, tangents: tuple) -> tuple:
        moving = {i: dx for i, dx in enumerate(tangents) if not isinstance(dx, SymbolicZero)}
        results = ruled(*operands)
        changes = iter(derivative(tuple(moving))(*operands, *moving.values()))
        nothing = np.zeros(results[0].shape, jax.float0)
        return results, [next(changes) if eqx.is_inexact_array(x) else nothing for x in results]

    ruled: Any = jax.custom_jvp(graph_of(_body(whole), whole.inputs))
    ruled.defjvp(rule, symbolic_zeros=True)
    if check:
        derivative(tuple(i for i, x in enumerate(whole.inputs) if x.varies and x.inexact))
    return ruled


def _is_sum_of_products(dot: Value) -> bool:
    """Whether a matrix product is nonlinear in the sample, and has few enough terms to list."""
    (summed, _), _ = dot.params["dimension_numbers"]
    terms = dot.size * math.prod(dot.inputs[0].shape[i] for i in summed)
    return (
        all(x.varies and not x.is_large_own for x in dot.inputs)
        and any(x.kind is Kind.WIDE for x in dot.inputs)
        and terms <= SMALL * max(x.size for x in dot.inputs)
    )


def _multiply_and_sum(dot: Value, a: Array, b: Array) -> list[Array]:
    """`dot_general` as a pointwise product and a sum."""
    summed, batch = dot.params["dimension_numbers"]
    operands, free = [], []
    for x, last, first in zip((a, b), summed, batch, strict=True):
        free.append([i for i in range(x.ndim) if i not in (*first, *last)])
        operands.append(x.transpose(*first, *free[-1], *last))
    start, middle, end = itertools.accumulate(map(len, (batch[0], *free)))
    product = jnp.expand_dims(operands[0], range(middle, end))
    product *= jnp.expand_dims(operands[1], range(start, middle))
    total = product.sum(range(end, product.ndim)) if summed[0] else product
    return [total.astype(dot.dtype)]
