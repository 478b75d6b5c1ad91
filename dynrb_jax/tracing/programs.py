"""A function of the user's as a pytree that `jit` compares by what it computes.

`jit` compares functions by identity. It would compile again for an equal lambda, and would not for
a method whose object has changed.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import AbstractMesh, use_abstract_mesh
from jaxtyping import Array, PyTree

from .keys import program_key

# One trace serves on any mesh, and on each of its devices.
_NO_MESH = AbstractMesh((), ())
_CHEAP = frozenset({"add", "sub", "mul", "neg", "broadcast_in_dim", "reshape", "stage"})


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
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    # The jaxpr's constants, with None for those that are leaves of the `Program`.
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
        with jax.default_matmul_precision("highest"), use_abstract_mesh(_NO_MESH):
            # A new lambda, since JAX remembers the trace of a function that it has seen.
            trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
            traced, outputs = trace(*shapes_of(args))
            self.constants, fixed = _split_constants(traced)
            key = program_key(traced, fixed)
        direct = None if key is not None else lambda *args: function(*args)
        signatures = signature_of(args), signature_of(outputs)
        self.code = _Code(key, *signatures, shapes_of(args), outputs, traced.jaxpr, fixed, direct)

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
        constants = [a if b is None else b for a, b in zip(code.fixed, self.constants, strict=True)]
        results = jax.core.eval_jaxpr(code.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(code.outputs), map(jnp.asarray, results))


def _split_constants(traced: ClosedJaxpr) -> tuple[list[Array | None], list[Any]]:
    """The constants that become leaves, and those that stay in the program.

    Indices and scalars stay, and so does an array on which the compiler can do real work in
    advance, such as the grid in exp(−x²). As a leaf it would be worked on again at every step.
    """
    folded = _folded(traced)

    def split(variable: Any, value: Any) -> tuple[Array | None, Any]:
        if isinstance(value, jax.core.Tracer):
            return value, None
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return None, value
        # A copy, since a NumPy array may change, and a JAX array may be tied to a device.
        array = np.array(value, variable.aval.dtype)
        if not array.ndim or not jnp.issubdtype(array.dtype, jnp.inexact) or variable in folded:
            return None, array
        with jax.ensure_compile_time_eval():
            return jax.device_put(array), None

    pairs = list(map(split, traced.jaxpr.constvars, traced.consts))
    return [leaf for leaf, _ in pairs], [fixed for _, fixed in pairs]


def _folded(traced: ClosedJaxpr) -> set[Any]:
    """The constants that reach a costly operation whose operands are all known in advance."""
    constants = zip(traced.jaxpr.constvars, traced.consts, strict=True)
    origins = {x: {x} for x, value in constants if not isinstance(value, jax.core.Tracer)}
    folded: set[Any] = set()
    for equation in traced.jaxpr.eqns:
        operands = [x for x in equation.invars if not isinstance(x, Literal)]
        if all(x in origins for x in operands):
            sources = {source for x in operands for source in origins[x]}
            origins.update(dict.fromkeys(equation.outvars, sources))
            if equation.primitive.name not in _CHEAP:
                folded |= sources
    return folded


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
        **views: For each program to make, a `view(function, *args)`. One is named `value`.
    """

    arrays: list[Array]
    programs: dict[str, Program]
    source: _Source = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable, args: tuple, **views: Callable):
        leaves, tree = jax.tree.flatten(function)
        source = _Source(tree, [None if eqx.is_array(x) else x for x in leaves])

        def trace(view: Callable) -> Program:
            return Program(lambda x, *args: view(source.with_arrays(x), *args), self.arrays, *args)

        self.arrays, self.source = arrays_of(function), source
        self.programs = {name: trace(view) for name, view in views.items()}

    @property
    def function(self) -> Callable:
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
