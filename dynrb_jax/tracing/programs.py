"""A function of the user's as a pytree that `jit` compares by what it computes.

`jit` compares functions by identity. It would compile again for an equal lambda, and would not for
a method whose object has changed.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from ..core.values import is_key
from .graph import Graph, Value, ancestors, make_jaxpr, read, unclosed
from .keys import NoKey, graph_key, value_key
from .primitives import Trait
from .roots import without_roots
from .simplify import Simplifier


def shapes_of(tree: PyTree) -> PyTree:
    """The types of the leaves, with nothing about the devices that hold them."""

    def shape_of(x: Any) -> jax.ShapeDtypeStruct:
        x = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
        return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)

    return jax.tree.map(shape_of, tree)


def signature_of(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(shapes_of(tree))
    return structure, tuple((x.shape, x.dtype) for x in leaves)


@dataclasses.dataclass(frozen=True)
class _Code:
    key: Hashable
    signature: Hashable
    output_signature: Hashable
    inputs: PyTree = dataclasses.field(compare=False, repr=False)
    outputs: PyTree = dataclasses.field(compare=False, repr=False)
    # The first inputs of both are the constants.
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    graph: Graph = dataclasses.field(compare=False, repr=False)
    # The constants, with None for those that are leaves of the `Program`.
    fixed: list[Any] = dataclasses.field(compare=False, repr=False)
    # What is called in place of a jaxpr that has no key. Such code is never shared.
    function: Callable | None

    def __hash__(self) -> int:
        return hash(self.signature)


class Program(eqx.Module):
    """A function that was traced for arguments of one type. Arrays that it read are leaves."""

    constants: list[Array | None]
    code: _Code = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable, *args: PyTree):
        traced, outputs = make_jaxpr(function, *shapes_of(args))
        jaxpr, consts = unclosed(traced)
        jaxpr = _copied(jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), {})
        graph = read(jaxpr)
        self.constants, fixed = _split_constants(graph, consts)
        try:
            key, direct = (value_key(fixed), graph_key(graph)), None
        except NoKey:
            key, direct = None, lambda *args: function(*args)
        signatures = signature_of(args), signature_of(outputs)
        self.code = _Code(key, *signatures, shapes_of(args), outputs, jaxpr, graph, fixed, direct)

    def accepts(self, *args: PyTree) -> bool:
        return signature_of(args) == self.code.signature

    def __call__(self, *args: PyTree) -> PyTree:
        code = self.code
        # Containers may differ: a file gives back a stand-in for a class of the user's.
        if signature_of(jax.tree.leaves(args)) != signature_of(jax.tree.leaves(code.inputs)):
            raise TypeError(f"Traced for {code.inputs}, but called with {shapes_of(args)}.")
        if code.function is not None:
            with jax.default_matmul_precision("highest"):
                return jax.tree.map(jnp.asarray, code.function(*args))
        return self._run(functools.partial(jax.core.eval_jaxpr, code.jaxpr, ()), *args)

    def _run(self, flat: Callable[..., list], *args: PyTree) -> PyTree:
        code = self.code
        constants = [a if b is None else b for a, b in zip(code.fixed, self.constants, strict=True)]
        results = flat(*constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(code.outputs), map(jnp.asarray, results))

    def without_roots(self) -> Callable:
        """The same function, with products for squares of roots; itself if it has none."""
        flat = None if self.code.function else without_roots(Simplifier().graph(self.code.jaxpr))
        return functools.partial(self._run, flat) if flat else self


def _copied(x: Any, copies: dict[int, Any]) -> Any:
    """Part of a jaxpr, with copies of its NumPy arrays. JAX keeps views, of what may yet change."""

    def copy(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda y: _copied(y, copies), tree)

    if isinstance(x, Literal):
        return Literal(x.val.copy(), x.aval) if isinstance(x.val, np.ndarray) else x
    if not isinstance(x, Jaxpr | ClosedJaxpr):
        return x.copy() if isinstance(x, np.ndarray) else x
    if id(x) not in copies:
        jaxpr, consts = unclosed(x)
        equations = []
        for old in jaxpr.eqns:
            bodies = {k: copy(v) for k, v in old.params.items() if any(jaxprs_in_params({k: v}))}
            equations.append(old.replace(invars=copy(old.invars), params=old.params | bodies))
        jaxpr = jaxpr.replace(eqns=equations, outvars=copy(jaxpr.outvars))
        copies[id(x)] = ClosedJaxpr(jaxpr, copy(consts)) if isinstance(x, ClosedJaxpr) else jaxpr
    return copies[id(x)]


def _split_constants(graph: Graph, consts: list[Any]) -> tuple[list[Array | None], list[Any]]:
    """The constants that become leaves, and those that stay in the program.

    Indices and scalars stay, and so does an array on which the compiler can do real work in
    advance, such as the grid in exp(−x²). As a leaf it would be worked on again at every step.
    """
    given = dict(zip(graph.inputs, consts, strict=False))
    known = {x for x, array in given.items() if not isinstance(array, jax.core.Tracer)}
    for value in graph.values:
        if value.name != "input" and known.issuperset(value.inputs):
            known.add(value)
    folded = set(ancestors(x for x in known if x.equation and Trait.CHEAP not in x.traits))

    def split(value: Value, array: Any) -> tuple[Array | None, Any]:
        if isinstance(array, jax.core.Tracer):
            return array, None
        if is_key(value):
            return None, array
        # A copy, since a NumPy array may change, and a JAX array may be tied to a device.
        array = np.array(array, value.dtype)
        if not array.ndim or not value.inexact or value in folded:
            return None, array
        with jax.ensure_compile_time_eval():
            return jax.device_put(array), None

    pairs = [split(*pair) for pair in given.items()]
    return [leaf for leaf, _ in pairs], [fixed for _, fixed in pairs]


@dataclasses.dataclass(frozen=True)
class _Source:
    """A callable less its arrays. All compare equal, so that none has a say in compiling."""

    tree: Any = dataclasses.field(compare=False)
    rest: list[Any] = dataclasses.field(compare=False)

    def with_arrays(self, arrays: list[Array]) -> Callable:
        supply = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(supply) if x is None else x for x in self.rest])


def arrays_of(function: Callable | None) -> list[Array]:
    """The arrays that a callable holds as a pytree, such as a network's weights."""
    return list(filter(eqx.is_array, jax.tree.leaves(function)))


class Traced(eqx.Module):
    """Stands in for a callable of the user's, whose attributes it shows too.

    Args:
        function: The callable. Its own arrays stay inputs, and so keep their gradients.
        args: Arguments of the types to trace for.
        view: `view(function, *args)` calls it, and checks the result.
    """

    arrays: list[Array]
    # The `value`, and any that `with_program` has added.
    programs: dict[str, Program]
    source: _Source | None = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable, args: tuple, view: Callable):
        leaves, tree = jax.tree.flatten(function)
        source = _Source(tree, [None if eqx.is_array(x) else x for x in leaves])
        self.arrays = arrays_of(function)
        value = Program(lambda x, *args: view(source.with_arrays(x), *args), self.arrays, *args)
        self.programs = {"value": value}
        # JAX's caches keep what is static, so that must not close over a tracer.
        closes = any(isinstance(x, jax.core.Tracer) for x in value.constants)
        self.source = None if closes else source

    def with_program(self, name: str, derive: Callable[[Callable], Callable]) -> "Traced":
        """Add `derive(value)`, for a `value(arrays, *args)` that is written without roots."""
        value = self.programs["value"]
        function = derive(value.without_roots())
        program = value if function is value else Program(function, *value.code.inputs)
        return eqx.tree_at(lambda x: x.programs, self, self.programs | {name: program})

    @property
    def function(self) -> Callable:
        if self.source is None:
            return jax.tree_util.Partial(Program.__call__, self.programs["value"], self.arrays)
        return self.source.with_arrays(self.arrays)

    @property
    def argument_types(self) -> tuple:
        return self.programs["value"].code.inputs[1:]

    def accepts(self, *args: PyTree) -> bool:
        return self.programs["value"].accepts(self.arrays, *args)

    def run(self, view: str, *args: PyTree) -> PyTree:
        return self.programs[view](self.arrays, *args)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not kwargs and all(map(eqx.is_array, jax.tree.leaves(args))) and self.accepts(*args):
            return self.run("value", *args)
        return self.function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("arrays", "programs", "source"):
            raise AttributeError(name)
        return getattr(self.function, name)


def untraced(function: Any) -> Any:
    return function.function if isinstance(function, Traced) else function
