"""Which polynomial ∇H is, if it is one, and whether it has the degree that the user declared.

∇H stands for `System.gradient`, so it includes any force. The time counts as a constant.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.compiling import jit_for
from ..core.rows import Fields
from ..tracing.roots import without_roots
from ..tracing.terms import UNKNOWN, Terms, propagate
from .system import System

Gradient = Callable[[System, Fields, PyTree, Any], Fields]

# Each line is tried at three lengths, close together.
_REPEATS = np.array([1, 1.003, 1.007])


class Reading(NamedTuple):
    """The terms of ∇H in the state and each leaf of the parameters, as `gradient` writes it."""

    terms: Terms
    gradient: Gradient

    @property
    def degree(self) -> int:
        """A bound on the degree of H in the state; over `UNKNOWN` if it may have none."""
        return 1 + max((powers[0] for powers in self.terms), default=0)

    @property
    def is_polynomial(self) -> bool:
        """Whether ∇H is a polynomial in the parameters as well as the state."""
        return not any(UNKNOWN in powers for powers in self.terms)


def read(system: System, params: PyTree) -> Reading:
    """Read the jaxpr, once for each traced problem. It compiles nothing."""
    known = memory(system)
    if "reading" not in known:
        known["reading"] = _read(System.gradient, system, params)
        if not known["reading"].is_polynomial:
            rewritten = _read(_gradient_without_roots, system, params)
            if rewritten.degree <= UNKNOWN:
                known["reading"] = rewritten
    return known["reading"]


def read_degree(system: System, params: PyTree) -> int | None:
    """A true value for `Problem.degree`, whatever is declared; None if the jaxpr shows none."""
    degree = read(system, params).degree
    return degree if degree <= UNKNOWN else None


def leaves_that_enter(system: System, params: PyTree) -> tuple[bool, ...]:
    """For each leaf of `params`, whether ∇H may depend on it."""
    terms, leaves = read(system, params).terms, range(1, 1 + len(jax.tree.leaves(params)))
    return tuple(any(powers[leaf] for powers in terms) for leaf in leaves)


def check_degree(system: System, params: PyTree) -> None:
    """Refuse a declared degree that is false. The jaxpr gives only a bound, so values decide."""
    declared = system.degree
    if declared is None or (found := read(system, params).degree) <= declared:
        return
    if (passed := ("degree", declared)) in memory(system):
        return
    if _refutes(system, params, declared):
        truth = f"has degree {found}" if found <= UNKNOWN else "is no polynomial of that degree"
        forced = " A `force` counts as ∇H does, so its degree must be one less." * system.has_force
        raise ValueError(
            f"The problem declares `degree={declared}`, but H {truth} in the state.{forced} "
            "Correct `degree`, or leave it out."
        )
    memory(system)[passed] = True


def memory(system: System) -> dict[Hashable, Any]:
    """A place for what has been found out about the traced programs of H and the force."""
    programs = jax.tree.structure((system.problem.hamiltonian, system.problem.force))
    return _memory((programs, system.layout))


@functools.lru_cache(maxsize=128)
def _memory(key: Hashable) -> dict[Hashable, Any]:
    return {}


def random_samples(params: PyTree, count: int, seed: int = 0) -> PyTree:
    """Concrete samples of the same types, whose numbers lie between ½ and 3/2."""
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: _stand_in((count, *x.shape[1:]), x.dtype, random), params)


def on_host(system: System) -> System:
    """The system with its arrays in NumPy, and random numbers in place of those that are traced."""

    def fetch(x: Any) -> Any:
        if not isinstance(x, jax.Array):
            return x
        if isinstance(x, jax.core.Tracer) or _is_key(x.dtype) or not x.is_fully_replicated:
            # One seed for all, since H and its gradient each hold a copy of the same array.
            return _stand_in(x.shape, x.dtype, np.random.default_rng(0))
        return np.asarray(x)

    return jax.tree.map(fetch, system)


def _stand_in(shape: tuple[int, ...], dtype: Any, random: np.random.Generator) -> Any:
    if _is_key(dtype):
        with jax.core.eval_context():
            return jnp.zeros(shape, dtype)
    values = (
        random.uniform(0.5, 1.5, shape) if jnp.issubdtype(dtype, jnp.inexact) else np.ones(shape)
    )
    return np.asarray(values, dtype)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _read(gradient: Gradient, system: System, params: PyTree) -> Reading:
    layout, fields = system.layout, system.problem.frame.field_count
    sample = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), params)
    state = (jax.ShapeDtypeStruct((layout.size,), layout.dtype),) * fields
    traced = jax.make_jaxpr(functools.partial(gradient, system))(state, sample, 0.0)
    leaves = jax.tree.leaves(sample)
    units = np.eye(1 + len(leaves), dtype=int)
    units[1:] *= [[1 if jnp.issubdtype(x.dtype, jnp.floating) else UNKNOWN] for x in leaves]
    first, *rest = (frozenset({tuple(unit)}) for unit in units.tolist())
    one = frozenset({(0,) * len(units)})
    outputs = propagate(traced.jaxpr, [*[first] * fields, *rest, one], one)
    return Reading(frozenset().union(*outputs), gradient)


def _gradient_without_roots(system: System, fields: Fields, sample: PyTree, t: Any) -> Fields:
    slope = jax.grad(without_roots(system.energy))(fields, sample, t)
    slope = tuple(x / 2 for x in slope) if system.layout.is_complex else slope
    if not system.has_force:
        return slope
    return tuple(map(jnp.add, slope, without_roots(system.forcing)(fields, sample, t)))


def _refutes(system: System, params: PyTree, degree: int) -> bool:
    """Whether a difference of order `degree` of ∇H along a random line is more than round-off.

    Long lines bring out a high power with a tiny coefficient. They also bring out the round-off of
    terms that cancel, but that is erratic, while a true term grows smoothly with the length.
    """
    info, random = jnp.finfo(system.layout.dtype), np.random.default_rng(0)
    shape = (system.problem.frame.field_count, system.layout.size)
    base, slope = random.normal(size=(2, *shape))
    lengths = np.outer(_REPEATS, [0.1, 1, *np.geomspace(10, float(info.max) ** 0.25, 8)])
    line = base + np.multiply.outer(np.arange(degree + 1) - degree / 2, slope)
    sample = jax.tree.map(lambda x: x[0], random_samples(params, 1))
    host = on_host(system)
    for repeats in lengths.T:
        states = np.multiply.outer(repeats, line).reshape(-1, *shape).astype(info.dtype)
        with jax.core.eval_context():
            values = np.asarray(jit_for(states.size, _gradients)(host, states, sample), float)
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
