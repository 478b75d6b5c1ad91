"""The terms of a polynomial ∇H as derivatives at zero, and a check that they add up to ∇H."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.compiling import jit_for
from ..problem.degree import Reading, memory, on_host, random_samples, read
from ..problem.system import System

_POINTS = 3


def along(function: Callable, argument: int, direction: PyTree) -> Callable:
    """The derivative of `function` along `direction` in one of its arguments."""

    def derivative(*args: PyTree) -> PyTree:
        def varied(x: PyTree) -> PyTree:
            return function(*args[:argument], x, *args[argument + 1 :])

        return jax.jvp(varied, (args[argument],), (direction,))[1]

    return derivative


def expansion_holds(system: System, params: PyTree) -> bool:
    """Whether the terms that were read from the jaxpr give ∇H at random states and parameters.

    A success is remembered for each traced problem. It runs at once, even under a trace.
    """
    known = memory(system)
    if not known.get("expansion holds"):
        known["expansion holds"] = _compare(on_host(system), params, read(system, params))
    return known["expansion holds"]


def _compare(system: System, params: PyTree, reading: Reading) -> bool:
    layout, random = system.layout, np.random.default_rng(0)
    shape = (_POINTS, system.problem.frame.field_count, layout.size)
    states = random.normal(size=shape).astype(layout.dtype)
    samples, others = (random_samples(params, _POINTS, seed) for seed in (1, 2))
    times = random.uniform(0.5, 1.5, _POINTS)
    work = states.size * sum(2 ** sum(powers) for powers in reading.terms)
    with jax.core.eval_context():
        results = jit_for(work, _both_ways)(system, *reading, states, samples, others, times)
    gradient, *terms = np.asarray(results, float)
    with np.errstate(all="ignore"):
        total, size = sum(terms, np.zeros(shape)), sum(map(np.abs, terms), np.zeros(shape))
        size = size.max(axis=2, keepdims=True, where=np.isfinite(size), initial=0)
        close = np.abs(total - gradient) <= np.finfo(layout.dtype).eps ** 0.4 * size
    return bool((close | (~np.isfinite(total) & ~np.isfinite(gradient))).all())


def _both_ways(
    system: System,
    terms: frozenset,
    written: Callable,
    states: Float[Array, "points fields size"],
    samples: PyTree,
    others: PyTree,
    times: Float[Array, " points"],
) -> Float[Array, "1+terms points fields size"]:
    """∇H, and then each term. Those take a leaf that should not enter from the `others`."""
    tree = jax.tree.structure(samples)
    leaves = jax.tree.leaves(samples), jax.tree.leaves(others)
    enters = [any(powers[1 + leaf] for powers in terms) for leaf in range(len(leaves[0]))]

    def at_point(state: Array, sample: list[Array], other: list[Array], t: Array) -> Array:
        def gradient(state: Array, *leaves: Array) -> Array:
            return jnp.stack(written(system, tuple(state), jax.tree.unflatten(tree, leaves), t))

        origin = [jnp.zeros_like(x) if used else x for x, used in zip(other, enters, strict=True)]
        rows = [jnp.stack(system.gradient(tuple(state), jax.tree.unflatten(tree, sample), t))]
        for powers in sorted(terms):
            term: Callable = gradient
            for argument, (power, x) in enumerate(zip(powers, [state, *sample], strict=True)):
                for _ in range(power):
                    term = along(term, argument, x)
            rows.append(
                term(jnp.zeros_like(state), *origin) / math.prod(map(math.factorial, powers))
            )
        return jnp.stack(rows)

    return jax.vmap(at_point, out_axes=1)(states, *leaves, times)
