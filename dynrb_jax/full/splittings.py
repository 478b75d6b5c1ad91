"""Ways to write one sample's equation as ċ = −iωc + F(c, t), of which a step takes ω exactly.

Any ω gives the right solution. A good one leaves little in F, and so allows long steps.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..balancing.fourier import find_impulses, spectra
from ..balancing.hessian import make_positive
from ..coordinates import FourierPoisson, Frame, fourier_frame
from ..coordinates.base import grid_transform
from ..coordinates.layout import leaf_bounds, per_entry, per_leaf
from ..core.rows import Fields
from ..problem.system import System

# One sample in a splitting's coordinates.
Point = Inexact[Array, "n *row"]


class Maps(NamedTuple):
    """Between one sample's fields and its coordinates. `force` takes a gradient to ċ."""

    encode: Callable[[Fields], Point]
    decode: Callable[[Point], Fields]
    force: Callable[[Fields], Point]
    omega: Float[Array, " n"] | None
    # Where each part of c begins and ends on its first axis. Each has an error of its own.
    parts: list[tuple[int, int]]


class Splitting(eqx.Module):
    def fit(self, system: System, start: Fields, sample: PyTree, t: Array) -> PyTree:
        """What `maps` needs of this sample."""
        return None

    @abc.abstractmethod
    def maps(self, system: System, own: PyTree) -> Maps: ...


class Plain(Splitting):
    """The user's own coordinates, and no ω: the cheapest steps, but the shortest."""

    def maps(self, system: System, own: None) -> Maps:
        layout, frame = system.layout, system.frame
        if layout.is_complex:
            return _complex_maps(lambda c, inverse: c, None, leaf_bounds(layout))

        # c keeps the rows of a grid. On a flat array, XLA finds each neighbour by a division.
        rows = {shape[1:] for shape in layout.shapes}
        row = rows.pop() if len(rows) == 1 else ()
        width, starts = math.prod(row), range(0, system.entries, layout.size)

        def encode(fields: Fields) -> Point:
            return jnp.concatenate([u.reshape(-1, *row) for u in fields])

        def decode(c: Point) -> Fields:
            return tuple(u.ravel() for u in jnp.split(c, len(starts)))

        def force(gradient: Fields) -> Point:
            return encode(_on_one_row(frame.apply_structure)(gradient))

        bounds = [(start + a, start + b) for start in starts for a, b in leaf_bounds(layout)]
        return Maps(encode, decode, force, None, [(a // width, b // width) for a, b in bounds])


class Shared(Splitting):
    """The coordinates and frequencies of one balanced frame, for all samples."""

    frame: Frame

    def maps(self, system: System, own: None) -> Maps:
        return _frame_maps(self.frame.frozen(system.layout.dtype), [(0, system.pairs)])


class OwnFourier(Splitting):
    """Fourier modes on each leaf's grid, at the frequencies that this sample's start gives them."""

    def fit(self, system: System, start: Fields, sample: PyTree, t: Array) -> tuple:
        layout, state = system.layout, jnp.stack(start)
        impulses = find_impulses(jnp.abs(state), layout)
        responses = _responses(system, state, impulses, sample, t)
        if layout.is_complex:
            # The part of the Hessian that is complex linear.
            (a, c), (d, b) = responses
            rows = jax.lax.complex(a + b, c - d)[None] / 2
            return None, jnp.nan_to_num(spectra(impulses, rows, layout)[0], posinf=0, neginf=0)
        own_blocks = jnp.stack([responses[i, i] for i in range(len(state))])
        symbols = jnp.nan_to_num(spectra(impulses, own_blocks, layout), posinf=0, neginf=0)
        if isinstance(frame := system.frame, FourierPoisson):
            return None, (-frame.symbol.ravel() * symbols[0])[frame.wavenumbers]
        pieces = [jax.vmap(make_positive)(symbols[:, a:b]) for a, b in leaf_bounds(layout)]
        root_a, root_b = jnp.sqrt(jnp.hstack(pieces))
        stretch = jnp.nan_to_num(jnp.sqrt(root_b) / jnp.sqrt(root_a), nan=1)
        # A mode that was raised to be positive does not oscillate.
        rotates = (jnp.hstack(pieces) == symbols).all(axis=0)
        return stretch, jnp.where(rotates, root_a * root_b, 0)

    def maps(self, system: System, own: tuple) -> Maps:
        layout, (stretch, omega) = system.layout, own
        if isinstance(frame := system.frame, FourierPoisson):
            return _frame_maps(dataclasses.replace(frame, frequencies=omega), [(0, system.pairs)])
        parts = leaf_bounds(layout)
        if not layout.is_complex:
            return _frame_maps(fourier_frame(layout.shapes, stretch, omega), parts)

        def transform(c: Point, inverse: bool) -> Point:
            leaves = zip(layout.shapes, parts, strict=True)
            return jnp.concatenate(
                [grid_transform(c[None, a:b], grid, inverse=inverse)[0] for grid, (a, b) in leaves]
            )

        return _complex_maps(transform, omega, parts)


def _complex_maps(transform: Callable, omega: Array | None, parts: list) -> Maps:
    def encode(fields: Fields) -> Point:
        return transform(jax.lax.complex(*fields), False)

    def decode(c: Point) -> Fields:
        psi = transform(c, True)
        return psi.real, psi.imag

    return Maps(encode, decode, lambda g: encode((g[1], -g[0])), omega, parts)


def _frame_maps(frame: Frame, parts: list) -> Maps:
    lift, push = frame.real_maps()
    decode, force = _on_one_row(lift), _on_one_row(push)

    def encode(fields: Fields) -> Point:
        return force(_on_one_row(frame.invert_structure)(fields))

    return Maps(encode, decode, force, frame.frequencies, parts)


def _on_one_row(function: Callable) -> Callable:
    def on_row(x: PyTree) -> PyTree:
        return jax.tree.map(lambda y: y[0], function(jax.tree.map(lambda y: y[None], x)))

    return on_row


def _responses(
    system: System, state: Array, impulses: Array, sample: PyTree, t: Array
) -> Float[Array, "moved answering size"]:
    """How each leaf's slope in each field answers that leaf's impulse in each field.

    Central differences serve where JAX's second derivative does not, as for `abs(z)**2` at zero.
    """
    layout, fields = system.layout, len(state)
    leaves = per_entry(jnp.eye(len(layout.shapes), dtype=state.dtype), layout)
    sizes = per_leaf(jnp.max, jnp.abs(state), layout)
    sizes = sizes.max(axis=0, keepdims=True) + 0 * sizes if layout.is_complex else sizes
    nudges = jnp.finfo(state.dtype).eps ** (1 / 3) * jnp.where(sizes > 0, sizes, 1)

    def respond(field: Array, leaf: Array, nudge: Array) -> Array:
        moved = state + jnp.multiply.outer(
            np.array([1, -1], state.dtype), nudge * field[:, None] * leaf * impulses
        )
        above, below = jax.vmap(lambda u: jnp.stack(system.slope(tuple(u), sample, t)))(moved)
        return jnp.where(leaf > 0, (above - below) / (2 * nudge), 0)

    each = jax.vmap(jax.vmap(respond, (None, 0, 0)), (0, None, 0))
    return each(jnp.eye(fields, dtype=state.dtype), leaves, nudges).sum(axis=1)
