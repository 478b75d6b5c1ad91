"""Which terms a function may have, as a polynomial in its inputs.

The reading errs on one side only: it may list a term whose coefficient is zero.
"""

import functools
from collections.abc import Iterable

import numpy as np

from .graph import Graph, Value

# A term's degree in each group of inputs. The first group is the state.
Powers = tuple[int, ...]
# The empty set is the function zero.
Terms = frozenset[Powers]

# Stands for any dependence that is not known to be polynomial.
UNKNOWN = 99
# More terms than this have too many monomials to be of use, and are slow to multiply.
_MOST_TERMS = 500


def terms_of(graph: Graph, inputs: dict[Value, Terms], one: Terms) -> Terms:
    """The terms of all results, from those of the inputs. `one` holds those of a constant."""
    known = dict(inputs)
    for value in graph.values:
        if value in graph.effects:
            # What is written to a mutable array leaves no trace in the flow of values.
            known[value] = _opaque(inputs.values(), one)
        elif value not in known:
            known[value] = _terms(value, [known[x] for x in value.inputs], one)
    return _add(known[x] for x in graph.results)


def _terms(value: Value, operands: list[Terms], one: Terms) -> Terms:
    if value.name == "literal" and value.inexact and not value.data.any():
        return frozenset()
    if value.name == "result":
        return operands[0]
    if (power := value.whole_power) is not None and power < UNKNOWN:
        return functools.reduce(_multiply, operands * power, one)
    if value.name == "polynomial":
        return functools.reduce(lambda y, c: _multiply(y, operands[0]) | c, operands[:0:-1])
    factors = [_add(operands[group]) for group in value.factors]
    # A `gather` may put in a number of its own. NaN marks an index that is a mistake.
    if (fill := value.params.get("fill_value")) and not np.isnan(fill):
        factors = [terms | one for terms in factors]
    others = (operands[value.inputs.index(x)] for x in value.nonlinear_inputs)
    return functools.reduce(_multiply, factors, _opaque(others, one))


def _add(operands: Iterable[Terms]) -> Terms:
    return frozenset[Powers]().union(*operands)


def _multiply(a: Terms, b: Terms) -> Terms:
    terms = frozenset(
        tuple(min(i + j, UNKNOWN) for i, j in zip(x, y, strict=True)) for x in a for y in b
    )
    if len(terms) <= _MOST_TERMS:
        return terms
    _, *others = (UNKNOWN * any(powers) for powers in zip(*terms, strict=True))
    return frozenset((state, *others) for state, *_ in terms)


def _opaque(operands: Iterable[Terms], one: Terms) -> Terms:
    """An arbitrary function of the operands."""
    groups = zip(*one.union(*operands), strict=True)
    return frozenset({tuple(UNKNOWN * any(powers) for powers in groups)})
