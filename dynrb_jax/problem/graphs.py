"""The graphs of ∇H and of `initial`, which are read once for each traced problem."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.rows import Fields
from ..tracing.graph import Graph, Kind, Value, is_unsafe
from ..tracing.islands import Chart, chart_of
from ..tracing.programs import signature_of
from ..tracing.simplify import simplified
from ..tracing.terms import UNKNOWN, Terms, terms_of
from ..tracing.transforms import linear_transforms
from .problem import replaced
from .system import System


class Function:
    """A function of one sample, and what has been found out about it."""

    def __init__(self, graph: Graph):
        self.graph = graph
        # The last declared degree that passed its test, and a key of the arrays that it held for.
        self.passed: Hashable = None

    def inputs(self, name: str) -> list[Value]:
        return [x for x in self.graph.inputs if x.name == name]

    @functools.cached_property
    def terms(self) -> Terms:
        """Its terms in the state and in each leaf of the parameters."""
        groups = [self.inputs("field"), *([x] for x in self.inputs("leaf"))]
        units = np.eye(len(groups), dtype=int)
        inputs = {
            x: frozenset({tuple((unit * (1 if x.inexact and x.parts == 1 else UNKNOWN)).tolist())})
            for group, unit in zip(groups, units, strict=True)
            for x in group
        }
        return terms_of(self.graph, inputs, frozenset({(0,) * len(groups)}))

    @property
    def degree(self) -> int:
        """For ∇H, a bound on the degree of H in the state; over `UNKNOWN` if it may have none."""
        return 1 + max((powers[0] for powers in self.terms), default=0)

    @property
    def is_polynomial(self) -> bool:
        """Whether it is a polynomial in the parameters as well as the state."""
        return not any(UNKNOWN in powers for powers in self.terms)

    @functools.cached_property
    def is_unsafe(self) -> bool:
        return is_unsafe(self.graph.values)

    @functools.cached_property
    def transforms(self) -> list[Value]:
        return linear_transforms(self.graph)

    def known(self, system: System, fields: Fields, sample: PyTree, t: Array) -> dict[Value, Any]:
        """The graph's inputs, for `evaluate`."""
        arrays = jax.tree.leaves((_functions(system), t, fields, sample))
        return dict(zip(self.graph.inputs, arrays, strict=True))

    @functools.cached_property
    def _chart(self) -> Chart:
        return chart_of(self.graph)

    def chart(self, system: System) -> Chart:
        arrays = zip(self.inputs("array"), jax.tree.leaves(_functions(system)), strict=True)
        return self._chart._replace(arrays=dict(arrays))


def chart_gradient(system: System, params: PyTree) -> Chart:
    """The islands of ∇H. It raises `Unreadable` if ∇H cannot be evaluated at a few sites."""
    return gradient_of(system, params).chart(system)


def chart_start(system: System, params: PyTree) -> Chart:
    """The islands of `initial`. It raises as `chart_gradient` does."""
    return _read(_start, 0, system, params).chart(system)


def gradient_of(system: System, params: PyTree) -> Function:
    return _read(System.gradient, system.problem.frame.field_count, system, params)


def _start(system: System, fields: Fields, sample: PyTree, t: Array) -> Fields:
    return system.initial(sample)


def _functions(system: System) -> dict[str, PyTree]:
    return {name: getattr(system.problem, name) for name in ("initial", "hamiltonian", "force")}


def _read(function: Callable[..., Fields], count: int, system: System, params: PyTree) -> Function:
    """The arrays that the problem holds are inputs, so one graph serves under every trace."""
    sample = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), params)
    layout, real, functions = system.layout, jnp.result_type(float), _functions(system)
    known = _memory((signature_of((functions, sample)), layout, real))
    if function not in known:

        def field() -> Value:
            return Value("field", (layout.size,), layout.dtype, kind=Kind.WIDE, from_state=True)

        inputs, tree = jax.tree.flatten(
            (
                jax.tree.map(lambda x: Value("array", x.shape, x.dtype), functions),
                Value("time", (), real, from_time=True),
                tuple(field() for _ in range(count)),
                jax.tree.map(lambda x: Value("leaf", x.shape, x.dtype, kind=Kind.OWN), sample),
            )
        )

        def flat(*args: Array) -> Fields:
            functions, t, fields, sample = jax.tree.unflatten(tree, args)
            return function(
                System(replaced(system.problem, **functions), layout), fields, sample, t
            )

        known[function] = Function(simplified(flat, inputs))
    return known[function]


@functools.lru_cache(maxsize=128)
def _memory(key: Hashable) -> dict[Callable, Function]:
    return {}
