"""Coordinates for canonical systems, whose state is (q, p)."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.linalg import dot, join, split
from ..core.rows import Fields
from .base import Frame, Modes, grid_transform, opposites


class Canonical(Frame):
    """B = J, which has no kernel."""

    field_count: ClassVar[int] = 2

    def apply_structure(self, gradients: Fields) -> Fields:
        return gradients[1], -gradients[0]

    def invert_structure(self, fields: Fields) -> Fields:
        q, p = fields
        return -p, q

    def pairs(self, size: int) -> int:
        return size

    def kernel(self, like: Fields) -> Fields:
        return tuple(jax.lax.slice_in_dim(field, 0, 0) for field in like)


class Scaled(Canonical):
    """q = s q̃ and p = p̃ / s. With s = 1 these are the raw coordinates.

    s is one number or, for a state of several leaves, one for each entry.
    """

    stretch: Float[Array, ""] | Float[Array, " pairs"]

    def synthesize(self, modes: Modes) -> Fields:
        return self.stretch * modes, -1j * (1 / self.stretch) * modes

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.stretch.shape in ((), shape)


class Fourier(Canonical):
    """q = A q̃ and p = A⁻¹p̃ for a Fourier multiplier A; c is the transform of q̃ + ip̃."""

    stretch: Float[Array, "*grid"]

    @property
    def flat_stretch(self) -> Float[Array, " pairs"]:
        return self.stretch.ravel()

    def synthesize(self, modes: Modes) -> Fields:
        stretch, grid = self.stretch.ravel(), self.stretch.shape
        return tuple(
            grid_transform(symbol * modes, grid, inverse=True)
            for symbol in (stretch, -1j * (1 / stretch))
        )

    def fits(self, shape: tuple[int, ...]) -> bool:
        return (shape or (1,)) == self.stretch.shape

    def real_maps(self) -> tuple[Callable[[Modes], Fields], Callable[[Fields], Modes]]:
        # Two real fields share one complex transform, which halves the cost of the full model.
        # Scaling by the typical stretch first keeps one field's round-off out of the other.
        grid, unit = self.stretch.shape, self.stretch.mean()
        stretch = self.stretch.ravel() / unit
        even, odd, per_unit = (stretch + 1 / stretch) / 2, (stretch - 1 / stretch) / 2, 1 / unit

        def squeeze(spectrum: Modes, sign: int) -> Modes:
            """Stretch the real part of a field and shrink its imaginary part, or the reverse."""
            mirrored = spectrum.at[:, opposites(grid)].get(mode="promise_in_bounds")
            return even * spectrum + sign * odd * mirrored.conj()

        def decode(modes: Modes) -> Fields:
            both = grid_transform(squeeze(modes, 1), grid, inverse=True)
            return both.real * unit, both.imag * per_unit

        def force(gradients: Fields) -> Modes:
            both = jax.lax.complex(gradients[1] * per_unit, -gradients[0] * unit)
            return squeeze(grid_transform(both, grid), -1)

        return decode, force


class LeafwiseFourier(Canonical):
    """`Fourier` coordinates for each leaf of the state, on its own grid, laid end to end."""

    stretches: tuple[Float[Array, "..."], ...]

    @property
    def flat_stretch(self) -> Float[Array, " pairs"]:
        return jnp.concatenate([stretch.ravel() for stretch in self.stretches])

    def synthesize(self, modes: Modes) -> Fields:
        return self._by_leaf(Fourier.synthesize, modes)

    def fits(self, shape: tuple[int, ...]) -> bool:
        return shape == (sum(stretch.size for stretch in self.stretches),)

    def real_maps(self) -> tuple[Callable[[Modes], Fields], Callable[[Fields], Modes]]:
        return (
            lambda modes: self._by_leaf(lambda leaf, x: leaf.real_maps()[0](x), modes),
            lambda gradients: self._by_leaf(lambda leaf, x: leaf.real_maps()[1](x), gradients),
        )

    def _by_leaf(self, function: Callable[[Fourier, PyTree], PyTree], rows: PyTree) -> PyTree:
        """Apply `function` to each leaf's frame and columns, and join the results."""
        results, start = [], 0
        for stretch in self.stretches:
            columns = operator.itemgetter(np.s_[:, start : start + stretch.size])
            results.append(function(Fourier(stretch), jax.tree.map(columns, rows)))
            start += stretch.size
        return jax.tree.map(lambda *pieces: jnp.hstack(pieces), *results)


def fourier_frame(
    shapes: Sequence[tuple[int, ...]],
    stretch: Float[Array, " pairs"],
    frequencies: Float[Array, " pairs"],
) -> Fourier | LeafwiseFourier:
    """The frame for leaves of these shapes. A scalar counts as a grid of one point."""
    pieces = jnp.split(stretch, list(itertools.accumulate(map(math.prod, shapes[:-1]))))
    stretches = tuple(x.reshape(shape or (1,)) for x, shape in zip(pieces, shapes, strict=True))
    if len(stretches) == 1:
        return Fourier(stretches[0], frequencies=frequencies)
    return LeafwiseFourier(stretches, frequencies=frequencies)


class NormalModes(Canonical):
    """q = q̃ M and p = p̃ M⁻ᵀ, where the rows of M are the normal modes."""

    positions: Float[Array, "pairs pairs"]
    momenta: Float[Array, "pairs pairs"]

    def synthesize(self, modes: Modes) -> Fields:
        rows = split(modes)
        return join(dot(rows, self.positions)), -1j * join(dot(rows, self.momenta))

    def fits(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == len(self.positions)
