"""Coordinates for canonical systems, whose state is (q, p)."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..geometry.linalg import dot, join, split
from .base import Fields, Frame, Modes, grid_transform, mirror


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
        return tuple(field[:0] for field in like)


class Scaled(Canonical):
    """q = s q̃ and p = p̃ / s. With s = 1 these are the raw coordinates."""

    stretch: Float[Array, ""]
    frequencies: None = None

    def synthesize(self, modes: Modes) -> Fields:
        return self.stretch * modes, -1j / self.stretch * modes

    def fits(self, shape: tuple[int, ...]) -> bool:
        return True


class Fourier(Canonical):
    """q = A q̃ and p = A⁻¹p̃ for a Fourier multiplier A; c is the transform of q̃ + ip̃."""

    stretch: Float[Array, "*grid"]
    frequencies: Float[Array, " pairs"]

    def synthesize(self, modes: Modes) -> Fields:
        stretch, grid = self.stretch.ravel(), self.stretch.shape
        return tuple(
            grid_transform(symbol * modes, grid, inverse=True)
            for symbol in (stretch, -1j / stretch)
        )

    def fits(self, shape: tuple[int, ...]) -> bool:
        return (shape or (1,)) == self.stretch.shape

    # Two real fields share one complex transform, which halves the cost of the full model.
    # Dividing by the typical stretch first keeps one field's round-off out of the other.

    def decode(self, modes: Modes) -> Fields:
        unit = self.stretch.mean()
        spectrum = self._squeeze(modes, self.stretch / unit)
        both = grid_transform(spectrum, self.stretch.shape, inverse=True)
        return both.real * unit, both.imag / unit

    def force(self, gradients: Fields) -> Modes:
        if jnp.iscomplexobj(gradients[0]):
            return super().force(gradients)
        unit = self.stretch.mean()
        both = gradients[1] / unit - 1j * (gradients[0] * unit)
        return self._squeeze(grid_transform(both, self.stretch.shape), unit / self.stretch)

    def _squeeze(self, spectrum: Modes, symbol: Float[Array, "*grid"]) -> Modes:
        """Apply `symbol` to the real part of a field, and its inverse to the imaginary part."""
        grid = spectrum.reshape(-1, *symbol.shape)
        even, odd = (symbol + 1 / symbol) / 2, (symbol - 1 / symbol) / 2
        return (even * grid + odd * mirror(grid, 1).conj()).reshape(spectrum.shape)


class NormalModes(Canonical):
    """q = q̃ M and p = p̃ M⁻ᵀ, where the rows of M are the normal modes."""

    positions: Float[Array, "pairs pairs"]
    momenta: Float[Array, "pairs pairs"]
    frequencies: Float[Array, " pairs"]

    def synthesize(self, modes: Modes) -> Fields:
        rows = split(modes)
        return join(dot(rows, self.positions)), -1j * join(dot(rows, self.momenta))

    def fits(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == len(self.positions)
