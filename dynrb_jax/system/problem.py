"""A Hamiltonian system, as the user writes it for one sample."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .frames import Frame, Scaled, poisson_frame


class Problem(eqx.Module):
    """The system q̇ = ∂H/∂p, ṗ = −∂H/∂q, for every value of its parameters.

    Both functions must be pure, as for `jax.jit`. They are compiled once, even for several
    problems, so a later change to a global that they read goes unseen. Put what changes in
    `params`, or in the fields of an `equinox.Module`.

    Args:
        hamiltonian: `hamiltonian(q, p, params)`, the energy of one sample, a real scalar. It may
            be an `equinox.Module` with trainable arrays.
        initial: `initial(params)`, the `(q, p)` of one sample: two real arrays of any one shape.
        degree: If H is a polynomial in (q, p), its degree or a bound on it. A step can then cost
            N + P in place of N·P. A false degree is refused.
    """

    hamiltonian: Callable[..., Float[Array, ""]]
    initial: Callable[[PyTree], Any]
    degree: int | None = eqx.field(static=True)
    frame: Frame

    def __init__(self, hamiltonian: Callable, initial: Callable, degree: int | None = None):
        if degree is not None:
            if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
                raise TypeError(f"`degree` must be an integer or None, not {degree!r}.")
            if degree < 1:
                raise ValueError(f"`degree` must be at least 1, not {degree}.")
        self.hamiltonian = _as_pytree(hamiltonian, "hamiltonian")
        self.initial = _as_pytree(initial, "initial")
        self.degree = None if degree is None else int(degree)
        self.frame = Scaled(jnp.ones(()))

    @classmethod
    def poisson(
        cls,
        structure: ArrayLike,
        hamiltonian: Callable,
        initial: Callable,
        degree: int | None = None,
    ) -> "Problem":
        """The system u̇ = B∇H(u), for a constant skew B that may be degenerate.

        Each sample's Casimirs are split off and kept exactly; the rest is reduced. `rank` counts
        pairs of that rest, and `lift` returns u.

        Args:
            structure: B. A real square matrix acts on the flattened u. A complex array of the
                shape of u is a Fourier multiplier in the order of `numpy.fft.fftn`, such as
                `1j * k` for ∂/∂x.
            hamiltonian: `hamiltonian(u, params)`, the energy of one sample.
            initial: `initial(params)`, the u of one sample.
            degree: As for `Problem`.
        """
        return with_frame(cls(hamiltonian, initial, degree), poisson_frame(structure))

    def __repr__(self) -> str:
        function = getattr(self.hamiltonian, "func", self.hamiltonian)
        name = getattr(function, "__name__", type(function).__name__)
        return f"Problem({name}, degree={self.degree}, coordinates={type(self.frame).__name__})"


def _as_pytree(function: Callable, name: str) -> Callable:
    """A bare function is no valid leaf, and would keep a `Solution` from leaving `jax.jit`."""
    if not callable(function):
        raise TypeError(f"`{name}` must be callable, but is a {type(function).__name__}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if not is_leaf or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    try:
        hash(function)
    except TypeError:
        # JAX compares functions, which fails for a dataclass of arrays. Go by identity instead.
        function = functools.partial(function)
    return jax.tree_util.Partial(function)


def with_frame(problem: Problem, frame: Frame) -> Problem:
    return eqx.tree_at(lambda p: p.frame, problem, frame)
