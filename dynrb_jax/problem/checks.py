"""Check a problem against its parameters, and trace its functions for one sample."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..coordinates import Frame
from ..coordinates.layout import Layout
from ..core.linalg import noise
from ..tracing.graph import Graph, Value
from ..tracing.integers import check_seeds, fewest_kept, may_need_digits, needs_digits
from ..tracing.keys import value_key
from ..tracing.programs import Program, Traced, arrays_of, signature_of, untraced
from .forms import (
    call,
    check_fit,
    checked_energy,
    checked_force,
    checked_start,
    layout_of,
    part_names,
)
from .problem import Problem, replaced
from .samples import check_params, integer_leaves, one_sample, settle_integers
from .system import System

_FUNCTIONS = ("initial", "hamiltonian", "force")


class _Trace(NamedTuple):
    layout: Layout
    functions: dict[str, Traced]


def check_system(
    problem: Problem, params: PyTree, dtype: np.dtype | None = None
) -> tuple[System, PyTree]:
    """The problem as it is traced for these samples, and `params` as arrays of one length.

    A `Problem` is traced once for each type of sample. Nothing is compiled. The state has the
    precision of `dtype` if that is given, as by a file, and otherwise that of `initial`.
    """
    check_problem(problem)
    params = check_params(params)
    functions = {name: f for name in _FUNCTIONS if (f := getattr(problem, name)) is not None}
    kept, trace = _reuse(problem, functions, params, dtype) or _recall(
        problem, functions, params, dtype
    )
    check_fit(problem, trace.layout)
    problem = replaced(problem, **trace.functions, memory=None, layout=trace.layout)
    return System(problem, trace.layout), settle_integers(params, kept)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not a {type(problem).__name__}.")


def trace_observable(f: Callable, layout: Layout, field_count: int, params: PyTree) -> Program:
    """A function of one sample's state and parameters, as it is now."""
    if not callable(f):
        raise TypeError(f"`f` must be callable, but is a {type(f).__name__}.")
    names = (*part_names(layout.is_complex, field_count), "params")
    return Program(
        lambda *args: call(f, "f", dict(zip(names, args, strict=True))),
        *layout.part_types(field_count),
        one_sample(params, integer_leaves(params)),
    )


def _reuse(
    problem: Problem, functions: dict[str, Any], params: PyTree, dtype: np.dtype | None
) -> tuple[frozenset[int], _Trace] | None:
    """The trace that the problem of a `Solution` holds already, if it suits these samples."""
    if problem.layout is None or not all(isinstance(f, Traced) for f in functions.values()):
        return None
    if dtype is not None and dtype != problem.layout.dtype:
        return None
    sample = functions["initial"].argument_types[0]
    kept = integer_leaves(sample) & integer_leaves(params)
    sample = one_sample(params, kept)
    state = _arguments(problem, problem.layout, sample)
    suits = all(f.accepts(*([sample] if n == "initial" else state)) for n, f in functions.items())
    return (kept, _Trace(problem.layout, functions)) if suits else None


def _recall(
    problem: Problem, functions: dict[str, Any], params: PyTree, dtype: np.dtype | None
) -> tuple[frozenset[int], _Trace]:
    """The trace from the problem's memory, made if need be, with the functions' present arrays."""
    functions = {name: untraced(f) for name, f in functions.items()}
    leaves, tree = jax.tree.flatten(functions)
    key = (
        tree,
        str(dtype),
        tuple(signature_of(x) if eqx.is_array(x) else value_key(x) for x in leaves),
        *(
            signature_of(one_sample(params, kept))
            for kept in (frozenset[int](), integer_leaves(params))
        ),
        tuple(x.weak_type for x in jax.tree.leaves(one_sample(params))),
        jax.dtypes.canonicalize_dtype(float),
    )
    memory = {} if problem.memory is None else problem.memory.traces
    if key not in memory:
        kept, trace = _trace_with_fewest_integers(problem, functions, params, dtype)
        # The arrays may be tracers, which must not outlive their trace.
        bare = {name: replaced(f, arrays=[]) for name, f in trace.functions.items()}
        memory[key] = kept, trace._replace(functions=bare)
    kept, trace = memory[key]
    filled = {name: replaced(f, arrays=arrays_of(functions[name])) for name, f in trace[1].items()}
    return kept, trace._replace(functions=filled)


def _trace_with_fewest_integers(
    problem: Problem, functions: dict[str, Callable], params: PyTree, dtype: np.dtype | None
) -> tuple[frozenset[int], _Trace]:
    def attempt(kept: frozenset[int]) -> _Trace:
        return _trace(problem, functions, one_sample(params, kept), dtype)

    integers = integer_leaves(params)
    kept, trace = fewest_kept(attempt, integers)
    # `fold_in` takes a float, but a large seed would have lost its last bits on the way.
    for leaf in sorted(integers - kept):
        if may_need_digits(_uses(problem, trace, leaf)):
            with contextlib.suppress(Exception):  # Then it must be a float after all.
                exact = attempt(kept | {leaf})
                if needs_digits(_uses(problem, exact, leaf)):
                    kept, trace = kept | {leaf}, exact
    return kept, trace


def _uses(problem: Problem, trace: _Trace, leaf: int) -> Iterator[tuple[Graph, Value]]:
    """The graph of each function, and the input that is this leaf of the sample."""
    count = len(jax.tree.leaves(trace.functions["initial"].argument_types))
    for name, function in trace.functions.items():
        graph = function.programs["value"].code.graph
        # The sample comes last, but for the time.
        yield graph, graph.inputs[leaf - count - (problem.time_dependent and name != "initial")]


def _trace(
    problem: Problem, functions: dict[str, Callable], sample: PyTree, dtype: np.dtype | None
) -> _Trace:
    start = functools.partial(checked_start, problem)
    traced = {"initial": Traced(functions["initial"], (sample,), start)}
    layout = layout_of(problem, traced["initial"].programs["value"].code.outputs)
    layout = layout if dtype is None else dataclasses.replace(layout, dtype=dtype)
    check_fit(problem, layout)
    args = _arguments(problem, layout, sample)

    def energy(hamiltonian: Callable, *args: Any) -> Any:
        return jnp.asarray(checked_energy(problem, hamiltonian, *args), layout.dtype)

    # The gradient is traced now too, since a custom rule would be read only when it is used.
    parts = tuple(range(1, len(args) - problem.time_dependent))
    traced["hamiltonian"] = Traced(functions["hamiltonian"], args, energy).with_program(
        "slope", lambda value: jax.grad(value, parts)
    )
    if "force" in functions:
        force = Traced(functions["force"], args, functools.partial(checked_force, problem))
        traced["force"] = force.with_program("rate", lambda value: value)
    for function in traced.values():
        check_seeds(function.programs["value"].code.graph)
    return _Trace(layout, traced)


def _arguments(problem: Problem, layout: Layout, sample: PyTree) -> tuple:
    time = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(np.float64))
    return *layout.part_types(problem.frame.field_count), sample, *[time] * problem.time_dependent


@eqx.filter_jit
def same_structure(given: Frame, stored: Frame, layout: Layout) -> Bool[Array, ""]:
    """Whether two systems of coordinates are for one Poisson structure."""
    probe = (noise((1, layout.size), layout.dtype),)
    new, old = (frame.frozen(layout.dtype).apply_structure(probe)[0] for frame in (given, stored))
    # Loose, since balancing by modes rebuilds B from an ill-conditioned square root.
    return jnp.abs(new - old).max() <= jnp.finfo(layout.dtype).eps ** (1 / 3) * jnp.abs(old).max()
