"""Rewrite a polynomial that is written with roots, such as `abs(psi)**2` or `norm(q)**2`.

JAX differentiates the root and the square one by one, which gives zero or NaN at the origin, and
hides that the gradient is linear.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .graph import Graph, Value, evaluate
from .primitives import Trait
from .terms import UNKNOWN

# For each value, those from it back to a root, if each is a multiple or a move of the next.
Chains = dict[Value, list[Value]]


def without_roots(graph: Graph) -> Callable[..., list] | None:
    """The graph's function, with products for even powers of roots and for `x**2.0`.

    None if it has no such power.
    """
    chains: Chains = {}
    for value in graph.values:
        chains[value] = _chain(value, chains)
    if not any(_squared(x, chains) or (x.name == "pow" and _exponent(x)) for x in chains):
        return None

    def rewritten(*args: Any) -> list:
        known = dict(zip(graph.inputs, args, strict=True))

        def with_root(chain: list[Value], array: Any) -> Any:
            links = {x: known[x] for link in chain[:-1] for x in link.inputs if x not in chain}
            return evaluate(chain[:1], links | {chain[-1]: array})[0]

        def apply(value: Value, *operands: Any) -> Any:
            if both := _squared(value, chains):
                root = both[0][-1]
                x = known[root.inputs[0]]
                parts = [x.real, x.imag] if jnp.iscomplexobj(x) else [x]
                pairs = [(x, jnp.ones_like(x))] if root.name == "sqrt" else [(y, y) for y in parts]
                first, *rest = (jnp.multiply(*map(with_root, both, pair)) for pair in pairs)
                return sum(rest, first) ** ((_exponent(value) or 2) // 2)
            if value.name == "pow" and (exponent := _exponent(value)):
                return jax.lax.integer_pow(operands[0], exponent)
            return value.apply(*operands)  # type: ignore[misc]

        return graph.run(known, apply)

    return rewritten


def _squared(value: Value, chains: Chains) -> tuple[list[Value], list[Value]] | None:
    """If the value is an even power of a root, or a product of one with itself: both chains."""
    if value.name == "mul":
        a, b = (chains[x] for x in value.inputs)
        moved = a != b and any(Trait.MOVE in x.traits for x in a + b)
        return (a, b) if a and b and a[-1] is b[-1] and not moved else None
    exponent = _exponent(value)
    chain = chains[value.inputs[0]] if exponent and exponent % 2 == 0 else []
    return (chain, chain) if chain else None


def _chain(value: Value, known: Chains) -> list[Value]:
    if value.name in ("abs", "sqrt"):
        return [value] if value.inexact else []
    if value.name in ("mul", "div", "neg") or Trait.MOVE in value.traits:
        chains = [known[x] for x in value.inputs[: 2 if value.name == "mul" else 1]]
        chain = max(chains, key=len)
        # A quotient is no multiple of a root that is its divisor too.
        if sum(map(bool, chains)) == 1 and sum(x in chain for x in value.inputs) == 1:
            return [value, *chain]
    return []


def _exponent(value: Value) -> int | None:
    """The whole power to which the operation raises its first operand, however it is written."""
    if value.name != "pow":
        return value.whole_power
    power = value.inputs[1]
    while power.name == "convert_element_type":
        power = power.inputs[0]
    whole = power.name == "literal" and power.shape == () and power.data.item() in range(UNKNOWN)
    return int(power.data.real) if whole else None
