"""Fourier coordinates, from the Hessian's response to an impulse on each leaf's grid."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from ..coordinates import FourierPoisson, Frame, fourier_frame
from ..coordinates.base import grid_transform, opposites
from ..coordinates.layout import Layout, leaf_bounds, per_entry, per_leaf
from .hessian import Hessian, is_positive, make_positive
from .scale import leaf_stretches
from .typical import Stacked


class Symbols(NamedTuple):
    """The Hessian's symbols a(k) for q and b(k) for p, each as `roots`² times `shapes`.

    `alike` marks the leaves on which the two are nearly proportional, as in a Schrödinger
    equation. Only those, or the leaves of a complex state, `may_turn` as a whole.
    """

    shapes: Stacked
    roots: Float[Array, "fields leaves"]
    alike: Bool[Array, " leaves"]
    may_turn: Bool[Array, " leaves"]


def by_fourier(hessian: Hessian, params: PyTree) -> tuple[Frame, Symbols | None]:
    """The stretch is (b/a)^¼, and ω = √(ab). Unless both are positive, a wave has ω = 0."""
    layout = hessian.system.layout
    shapes, roots = _symbols(hessian)
    if isinstance(frame := hessian.system.frame, FourierPoisson):
        # A Hessian of zero is no failure here: nothing rotates.
        symbol = shapes[0] * jnp.nan_to_num(roots[0]) ** 2
        omega = (-frame.symbol.ravel() * symbol)[frame.wavenumbers]
        return dataclasses.replace(frame, frequencies=omega, off_centre=None), None
    blocks = [shapes[:, a:b] for a, b in leaf_bounds(layout)]
    positive = [jax.vmap(make_positive)(block) for block in blocks]
    root_a, root_b = jnp.sqrt(jnp.hstack(positive)) * per_entry(roots, layout)
    oscillates = jnp.hstack([jax.vmap(is_positive)(block).all(axis=0) for block in blocks])
    stretch, omega = jnp.sqrt(root_b) / jnp.sqrt(root_a), root_a * root_b * oscillates
    if len(layout.shapes) > 1:
        # A leaf that does not oscillate, such as a free mass, is only scaled.
        found = jnp.isfinite(root_a * root_b)
        stretch = jnp.where(found, stretch, per_entry(leaf_stretches(hessian, params), layout))
        omega = jnp.where(found, omega, 0)
    peaks = per_leaf(jnp.max, jnp.abs(shapes), layout)
    shapes, roots = shapes / per_entry(peaks, layout), roots * jnp.sqrt(peaks)
    alike = per_leaf(jnp.max, jnp.abs(shapes[0] - shapes[1]), layout) < 0.5
    symbols = Symbols(shapes, roots, alike, alike | layout.is_complex)
    return fourier_frame(layout.shapes, stretch, omega), symbols


def _symbols(hessian: Hessian) -> tuple[Stacked, Float[Array, "fields leaves"]]:
    """Those of a medium that is everywhere as it is where the state is largest."""
    layout = hessian.system.layout
    uniform = per_entry(per_leaf(jnp.mean, hessian.state, layout), layout)
    impulses = find_impulses(hessian.sizes, layout)
    (responses,), roots = hessian._replace(state=uniform).respond(impulses[None])
    return spectra(impulses, responses, layout), roots


def spectra(
    impulses: Float[Array, " size"], responses: Inexact[Array, "rows size"], layout: Layout
) -> Float[Array, "rows size"]:
    """The real symbols of the operators that give these responses. A real one's is even."""
    rows, symbols = jnp.vstack([impulses, responses]), []
    for shape, (start, end) in zip(layout.shapes, leaf_bounds(layout), strict=True):
        grid = shape or (1,)
        waves = grid_transform(rows[:, start:end] + 0j, grid)
        symbol = (waves[1:] * waves[0].conj()).real * (end - start)
        real = not jnp.iscomplexobj(responses)
        symbols.append((symbol + symbol[:, opposites(grid)]) / 2 if real else symbol)
    return jnp.hstack(symbols)


def find_impulses(sizes: Stacked, layout: Layout) -> Float[Array, " size"]:
    """A one in each leaf, at the peak of q or, if q is flat, at that of p."""
    pieces = []
    for start, end in leaf_bounds(layout):
        part = sizes[:, start:end]
        profiles = jnp.nan_to_num(part / part.max(axis=1, keepdims=True))
        pieces.append(jnp.arange(end - start) == jnp.argmax(profiles[0] + 1e-3 * profiles[-1]))
    return jnp.concatenate(pieces).astype(sizes.dtype)
