"""Decide which integer parameters stay integers: seeds and indices do, and the rest are floats.

An integer that stands for a real number must not stay one, for its powers would overflow.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.extend.core import Jaxpr, subjaxprs

Result = TypeVar("Result")

_MOST_GUESSES = 64
# A seed is still a seed after these, as in `fold_in(key, seeds[0] + 1)`.
_MOVES = frozenset({"slice", "squeeze", "reshape", "unstack", "split", "add", "sub"})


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


def check_seeds(jaxpr: Jaxpr) -> None:
    """JAX traces a key from a float, and objects only when it compiles."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "random_seed":
            dtype = equation.invars[0].aval.dtype  # type: ignore[attr-defined]
            if not jnp.issubdtype(dtype, jnp.integer):
                raise TypeError(f"The seed of a random key must be an integer, but is {dtype}.")
    for inner in subjaxprs(jaxpr):
        check_seeds(inner)


def uses(jaxpr: Jaxpr, variables: Sequence[Any]) -> set[str]:
    """Whether these floats are used as `"real"` numbers, or converted to `"integer"`, or both."""
    found, moved = set(), {id(x) for x in variables}
    for equation in jaxpr.eqns:
        places = [i for i, x in enumerate(equation.invars) if id(x) in moved]
        if not places:
            continue
        name, params = equation.primitive.name, equation.params
        if name in _MOVES:
            moved.update(map(id, equation.outvars))
        elif name == "jit":
            inner = params["jaxpr"].jaxpr
            found |= uses(inner, [inner.invars[i] for i in places])
        elif name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
            found.add("integer")
        else:
            found.add("real")
    return found | {"real" for x in jaxpr.outvars if id(x) in moved}
