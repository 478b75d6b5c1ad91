"""What every system of coordinates provides."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int

from ..core.linalg import dot, join, noise, split
from ..core.rows import Fields

Modes = Complex[Array, "rows pairs"]


class Frame(eqx.Module):
    """Canonical coordinates c = q̃ + ip̃ for the user's system u̇ = B∇H(u).

    The user's state is u = Re(Lc) + Kκ, with L complex linear and Im(LLᴴ) = B. Then
    ċ = −iLᴴ∇H, and the Casimirs κ, the components of u in the kernel K of B, never change.
    Where `frequencies` holds ω, the linearised flow is close to ċ = −iωc.
    """

    frequencies: Float[Array, " pairs"] | None = eqx.field(default=None, kw_only=True)
    # True where an equilibrium lies away from c = 0, which exponential time differencing keeps
    # and Lawson's scheme does not. None if it is known to be False, which is cheaper.
    off_centre: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)
    # The leaves whose phase H ignores, with which that scheme turns. None if there are none.
    turns: Bool[Array, " leaves"] | None = eqx.field(default=None, kw_only=True)
    field_count: ClassVar[int]

    @property
    def may_turn(self) -> bool:
        """Whether the scheme may be the one that turns with the state."""
        return self.turns is not None and self.off_centre is not None

    @abc.abstractmethod
    def synthesize(self, modes: Modes) -> Fields:
        """Apply L."""

    @abc.abstractmethod
    def invert_structure(self, fields: Fields) -> Fields:
        """Apply the pseudo-inverse of B."""

    @abc.abstractmethod
    def pairs(self, size: int) -> int:
        """N, for fields of `size` entries."""

    @abc.abstractmethod
    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether fields may have this shape."""

    @abc.abstractmethod
    def kernel(self, like: Fields) -> Fields:
        """The orthonormal rows of K, for real fields of the size and type of `like`."""

    def force(self, gradients: Fields) -> Modes:
        """−iLᴴg: the velocity of c under a gradient g, which may be complex."""
        rows, size = gradients[0].shape
        dtype = jnp.result_type(gradients[0], 1j)
        modes = jax.ShapeDtypeStruct((rows, self.pairs(size)), dtype)
        transpose = jax.linear_transpose(self.synthesize, modes)
        return -1j * transpose(tuple(g.conj().astype(dtype) for g in gradients))[0].conj()

    def apply_structure(self, gradients: Fields) -> Fields:
        """Apply B to real fields."""
        return self.decode(self.force(gradients))

    def encode(self, fields: Fields) -> Modes:
        """The coordinates c of the user's states; complex linear in `fields`."""
        return self.force(self.invert_structure(fields))

    def decode(self, modes: Modes) -> Fields:
        """Re(Lc): the user's states, less their Casimir part."""
        return tuple(field.real for field in self.synthesize(modes))

    def real_maps(self) -> tuple[Callable[[Modes], Fields], Callable[[Fields], Modes]]:
        """`decode`, and `force` for real gradients, made ready for many calls."""
        return self.decode, self.force

    def directions(self, modes: Modes) -> Fields:
        """The real basis in the user's coordinates: a row for each of Re z, Im z and κ."""
        moving = tuple(split(field.conj()) for field in self.synthesize(modes))
        return tuple(map(jnp.concatenate, zip(moving, self.kernel(moving), strict=True)))

    def stamp(self, size: int, dtype: DTypeLike) -> Float[Array, " marks"]:
        """A few positive numbers that tell this frame from another."""
        fields = self.synthesize(join(noise((2, self.pairs(size)), dtype)))
        marks = (1 + noise((size, 2), dtype, seed=1)) / size
        return jnp.concatenate([dot(jnp.abs(field[0]), marks) for field in fields])

    def frozen(self, dtype: DTypeLike) -> Self:
        """This frame as constant data in the precision of `dtype`."""

        def cast(x: Array) -> Array:
            if jnp.iscomplexobj(x):
                return jnp.asarray(x, jnp.result_type(dtype, 1j))
            return jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x

        return jax.tree.map(lambda x: jax.lax.stop_gradient(cast(x)), self)


def grid_transform(rows: Modes, shape: tuple[int, ...], *, inverse: bool = False) -> Modes:
    """The unitary Fourier transform of flattened rows on a grid of this shape."""
    if rows.shape[1] == 1:
        return rows  # XLA may give one number LAPACK's layout, which its FFT refuses.
    transform, power = (jnp.fft.ifftn, 0.5) if inverse else (jnp.fft.fftn, -0.5)
    grid = rows.reshape(len(rows), *shape)
    # `norm="ortho"` would take a complex square root at run time.
    return transform(grid, axes=range(1, grid.ndim)).reshape(rows.shape) * rows.shape[1] ** power


def opposites(shape: tuple[int, ...]) -> Int[np.ndarray, " size"]:
    """For each wavenumber k of the flattened grid, the index of −k."""
    return np.ravel_multi_index(tuple(-np.indices(shape)), shape, mode="wrap").ravel()
