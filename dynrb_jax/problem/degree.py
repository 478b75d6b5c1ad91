"""Whether H has the degree that the user declared, and which parameters ∇H depends on.

∇H stands for `System.gradient`, so it includes any force. The time counts as a constant.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.compiling import jit_for
from ..core.values import is_key
from ..tracing.keys import value_key
from ..tracing.terms import UNKNOWN
from .graphs import gradient_of
from .system import System

# Each line is tried at three lengths, close together.
_REPEATS = np.array([1, 1.003, 1.007])


def read_degree(system: System, params: PyTree) -> int | None:
    """A true value for `Problem.degree`, whatever is declared; None if the jaxpr shows none."""
    degree = gradient_of(system, params).degree
    return degree if degree <= UNKNOWN else None


def leaves_that_enter(system: System, params: PyTree) -> tuple[bool, ...]:
    """For each leaf of `params`, whether ∇H may depend on it."""
    terms, leaves = gradient_of(system, params).terms, range(1, 1 + len(jax.tree.leaves(params)))
    return tuple(any(powers[leaf] for powers in terms) for leaf in leaves)


def check_degree(system: System, params: PyTree) -> None:
    """Refuse a declared degree that is false. The jaxpr gives only a bound, so values decide."""
    if (declared := system.degree) is None:
        return
    function = gradient_of(system, params)
    if (found := function.degree) <= declared:
        return
    # The test makes up parameters, which a callback might refuse.
    if function.is_unsafe:
        return
    random = np.random.default_rng(0)
    host = jax.tree.map(lambda x: _made_concrete(x, random), system)
    # A coefficient that H holds may be zero now, and not later.
    if (claim := (declared, value_key(jax.tree.leaves(host)))) == function.passed:
        return
    if _refutes(host, params, declared, random):
        truth = f"has degree {found}" if found <= UNKNOWN else "is no polynomial of that degree"
        forced = " A `force` counts as ∇H does, so its degree must be one less." * system.has_force
        raise ValueError(
            f"The problem declares `degree={declared}`, but H {truth} in the state.{forced} "
            "Correct `degree`, or leave it out."
        )
    function.passed = claim


def _stand_in(x: Any, shape: tuple[int, ...], random: np.random.Generator) -> Any:
    """Concrete numbers of the same type, between ½ and 3/2."""
    if is_key(x):
        with jax.core.eval_context():
            return jnp.zeros(shape, x.dtype)
    values = random.uniform(0.5, 1.5, shape)
    return np.asarray(values if jnp.issubdtype(x.dtype, jnp.inexact) else np.ones(shape), x.dtype)


def _made_concrete(x: Any, random: np.random.Generator) -> Any:
    if not isinstance(x, jax.Array):
        return x
    hidden = isinstance(x, jax.core.Tracer) or is_key(x) or not x.is_fully_replicated
    return _stand_in(x, x.shape, random) if hidden else np.asarray(x)


def _refutes(system: System, params: PyTree, degree: int, random: np.random.Generator) -> bool:
    """Whether a difference of order `degree` of ∇H along a random line is more than round-off.

    Long lines bring out a high power with a tiny coefficient. They also bring out the round-off of
    terms that cancel, but that is erratic, while a true term grows smoothly with the length.
    """
    info = jnp.finfo(system.layout.dtype)
    shape = (system.problem.frame.field_count, system.layout.size)
    base, slope = random.normal(size=(2, *shape))
    lengths = np.outer(_REPEATS, [0.1, 1, *np.geomspace(10, float(info.max) ** 0.25, 8)])
    line = base + np.multiply.outer(np.arange(degree + 1) - degree / 2, slope)
    sample = jax.tree.map(lambda x: _stand_in(x, x.shape[1:], random), params)
    for repeats in lengths.T:
        states = np.multiply.outer(repeats, line).reshape(-1, *shape).astype(info.dtype)
        with jax.core.eval_context():
            values = np.asarray(jit_for(states.size, _gradients)(system, states, sample), float)
        if not np.abs(values).max() < 1e290:
            continue
        values = values.reshape(len(repeats), degree + 1, *shape)
        first, *others = np.diff(values, degree, axis=1)[:, 0]
        size = np.abs(first).max(axis=1)
        changes = np.abs(np.array(others) - first).max(axis=2)
        large = size > 2**degree * 100 * info.eps * np.abs(values).max(axis=(0, 1, 3))
        # Round-off takes few values, and may repeat exactly. On a short line, so may a jump.
        smooth = (changes < size / 8) & ((changes > 0) | (repeats[0] <= 1))
        if (large & smooth.all(axis=0)).any():
            return True
    return False


def _gradients(system: System, states: Float[Array, "points fields size"], sample: PyTree) -> Array:
    return jax.vmap(lambda x: jnp.stack(system.gradient(tuple(x), sample, 1.0)))(states)
