"""Decide which integer parameters stay integers: seeds and indices do, and the rest are floats.

An integer that stands for a real number must not stay one, for its powers would overflow.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax.numpy as jnp

from .graph import Graph, Value, with_bodies
from .primitives import Trait

Result = TypeVar("Result")

# Each guess traces the problem. So many cover every subset of six integer leaves.
_MOST_GUESSES = 64


def fewest_kept(
    attempt: Callable[[frozenset[int]], Result], integers: frozenset[int]
) -> tuple[frozenset[int], Result]:
    """The fewest of these leaves that must stay integers for `attempt` not to raise."""
    errors = []
    for kept in itertools.islice(_guesses(integers), _MOST_GUESSES):
        try:
            result = attempt(kept)
            break
        except Exception as error:
            errors.append(error)
    else:
        # An error that is left with every integer kept is not about a seed or an index.
        raise errors[:2][-1]
    for leaf in sorted(kept):
        try:
            result, kept = attempt(kept - {leaf}), kept - {leaf}
        except Exception:
            continue
    return kept, result


def _guesses(integers: frozenset[int]) -> Iterator[frozenset[int]]:
    """None, all, then each one and all but each one, and so on."""
    for size in range(len(integers) // 2 + 1):
        for few in map(frozenset, itertools.combinations(sorted(integers), size)):
            yield from dict.fromkeys((few, integers - few))


def check_seeds(graph: Graph) -> None:
    """JAX traces a key from a float, and objects only when it compiles."""
    for value in with_bodies(graph.values):
        if value.name == "random_seed" and not _is_integer(seed := value.inputs[0]):
            raise TypeError(f"The seed of a random key must be an integer, but is {seed.dtype}.")


def may_need_digits(uses: Iterable[tuple[Graph, Value]]) -> bool:
    """Whether an input that was traced as a float is made an integer again, or is divided up."""
    reached = (x for graph, leaf in uses for x in _reached(graph, [leaf], lambda _: True))
    return any(
        x.name == "rem" or (x.name == "convert_element_type" and _is_integer(x)) for x in reached
    )


def needs_digits(uses: Iterable[tuple[Graph, Value]]) -> bool:
    """Whether an input that was traced as an integer must stay one, since a float would round it.

    A seed must. So must one that is never made a float, or of which a remainder is taken, unless
    it has a power that may overflow.
    """
    reached = [x for graph, leaf in uses for x in _reached(graph, [leaf], _is_integer)]
    if any(Trait.KEY in x.traits for x in reached):
        return True
    remainder = any(x.name == "rem" and _is_integer(x) for x in reached)
    real = any(x.name == "convert_element_type" and x.inexact for x in reached)
    return (remainder or not real) and not any(x.whole_power for x in reached)


def _reached(graph: Graph, sources: list[Value], passes: Callable[[Value], bool]) -> set[Value]:
    """The operations that read a source, or a value that `passes` and is made from one."""
    found, marked = set(), set(sources)
    for value in graph.values:
        if marked.isdisjoint(value.inputs):
            continue
        found.add(value)
        if value.dtype is None or passes(value):
            marked.add(value)
        for body in value.bodies:
            # A body's inputs are the last of the operands.
            pairs = zip(body.inputs[::-1], value.inputs[::-1], strict=False)
            inner = [x for x, operand in pairs if operand in marked]
            found |= _reached(body, inner, passes)
            if Trait.LOOP in value.traits and any(map(passes, {*found, *inner} & {*body.results})):
                found |= _reached(body, list(filter(passes, body.inputs)), passes)
    return found


def _is_integer(value: Value) -> bool:
    return value.dtype is not None and jnp.issubdtype(value.dtype, jnp.integer)
