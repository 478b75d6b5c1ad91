"""A Hamiltonian system, as the user writes it for one sample."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..coordinates import Frame, Scaled, poisson_frame
from ..coordinates.layout import Layout
from ..core.values import check_integer
from ..tracing.programs import untraced

Module = TypeVar("Module", bound=eqx.Module)


class Memory:
    """The traces of one `Problem`.

    Two differ, so that the user's own `jit` tells a new problem from an old one too, unless both
    are `pure`: their functions read nothing but their own fields.
    """

    def __init__(self, pure: bool = False) -> None:
        self.pure = pure
        self.traces: dict[Hashable, Any] = {}

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Memory) and self.pure and other.pure)

    def __hash__(self) -> int:
        return 0 if self.pure else id(self)

    def __reduce__(self) -> tuple:
        return Memory, (self.pure,)


class Problem(eqx.Module):
    """The system q̇ = ∂H/∂p, ṗ = −∂H/∂q, for every value of its parameters.

    The functions must be pure, as for `jax.jit`. A `Problem` traces them when it is first used, and
    keeps what they then read from attributes, closures and globals. After a change to those, make a
    new `Problem`. Problems that compute the same share their compiled code.

    Args:
        hamiltonian: `hamiltonian(q, p, params)`, the energy of one sample, a real scalar. It may
            be an `equinox.Module` with trainable arrays.
        initial: `initial(params)`, the `(q, p)` of one sample: two real arrays of any one shape,
            or two pytrees of one structure whose leaves match in shape, pair by pair. A list or
            tuple that converts to one array is taken as that array.
        degree: If H is a polynomial in (q, p), its degree or a bound on it. A step can then cost
            N + P in place of N·P. A false degree is refused. The degree of `force`, like that of
            ∇H, must be lower by one.
        time_dependent: Whether `hamiltonian` and `force` take the time as one more, last argument.
        force: `force(q, p, params)`, a pair `(dq, dp)` that is added to (q̇, ṗ): damping, loss or
            an absorbing layer. A scalar such as 0 may stand for any of its arrays.
    """

    hamiltonian: Callable[..., Float[Array, ""]]
    initial: Callable[[PyTree], Any]
    force: Callable | None
    frame: Frame
    degree: int | None = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    # `check_system` gives a problem with `Traced` functions. That has a layout, and no memory.
    memory: Memory | None = eqx.field(static=True)
    layout: Layout | None = eqx.field(static=True)

    def __init__(
        self,
        hamiltonian: Callable,
        initial: Callable,
        degree: int | None = None,
        *,
        time_dependent: bool = False,
        force: Callable | None = None,
    ):
        if not isinstance(time_dependent, bool | np.bool):
            raise TypeError(f"`time_dependent` must be True or False, not {time_dependent!r}.")
        self.hamiltonian = _as_pytree(hamiltonian, "hamiltonian")
        self.initial = _as_pytree(initial, "initial")
        self.force = None if force is None else _as_pytree(force, "force")
        self.frame = Scaled(jax.device_put(np.ones(())))
        self.degree = None if degree is None else check_integer(degree, "degree", 1)
        self.time_dependent = bool(time_dependent)
        self.is_complex = False
        self.memory, self.layout = Memory(), None

    @classmethod
    def complex(
        cls,
        hamiltonian: Callable,
        initial: Callable,
        degree: int | None = None,
        *,
        time_dependent: bool = False,
        force: Callable | None = None,
    ) -> "Problem":
        """The system iψ̇ = ∂H/∂ψ̄, in which H = ω|ψ|² gives exp(−iωt).

        `lift` and `mean` return ψ, and `variance` the mean of |ψ − mean|².

        Args:
            hamiltonian: `hamiltonian(psi, params)`, the energy of one sample, a real scalar.
            initial: `initial(params)`, the ψ of one sample: an array, or a pytree of arrays.
            degree: As for `Problem`, in the real and imaginary parts. `abs(psi)**4` has degree 4.
            time_dependent: As for `Problem`.
            force: `force(psi, params)`, which is added to ψ̇.
        """
        problem = cls(hamiltonian, initial, degree, time_dependent=time_dependent, force=force)
        return replaced(problem, is_complex=True)

    @classmethod
    def poisson(
        cls,
        structure: ArrayLike,
        hamiltonian: Callable,
        initial: Callable,
        degree: int | None = None,
        *,
        time_dependent: bool = False,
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
            time_dependent: As for `Problem`.
        """
        problem = cls(hamiltonian, initial, degree, time_dependent=time_dependent)
        return with_frame(problem, poisson_frame(structure))

    def __repr__(self) -> str:
        function = untraced(self.hamiltonian)
        function = getattr(function, "func", function)
        name = getattr(function, "__name__", type(function).__name__)
        forms = ", time_dependent" * self.time_dependent + ", force" * (self.force is not None)
        return (
            f"Problem{'.complex' * self.is_complex}({name}, degree={self.degree}{forms}, "
            f"coordinates={type(self.frame).__name__})"
        )


def _as_pytree(function: Callable, name: str) -> Callable:
    """A bare function is no valid leaf, and would keep a problem from passing through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"`{name}` must be callable, but is a {type(function).__name__}.")
    return jax.tree.map(lambda leaf: _without_leaves(leaf) if callable(leaf) else leaf, function)


def _without_leaves(function: Callable) -> Callable:
    try:
        hash(function)
    except TypeError:
        # JAX compares functions, which fails for a dataclass of arrays. Go by identity instead.
        function = functools.partial(function)
    return jax.tree_util.Partial(function)


def as_pure(problem: Problem) -> Problem:
    """Promise that the problem's functions read no global, so that equal ones may share a `jit`."""
    return replaced(problem, memory=Memory(pure=True))


def with_frame(problem: Problem, frame: Frame) -> Problem:
    return replaced(problem, frame=frame)


def replaced(module: Module, **fields: Any) -> Module:
    """As `dataclasses.replace`, which needs a constructor that takes every field."""
    # Not `copy.copy`: equinox would take the copy for unfinished, and hold on to it for ever.
    twin = object.__new__(type(module))
    twin.__dict__.update(module.__dict__, **fields)
    return twin
