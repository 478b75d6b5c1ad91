"""Frequencies for a state that turns as a whole, as a condensate does at its chemical potential.

That happens where H does not depend on the phase of q/s + isp, for one number s in each leaf.
Then s is the stretch of every wavenumber, since any other would spoil the symmetry, and a constant
may be added to ω.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..coordinates import Fourier, Frame, LeafwiseFourier, Modes, fourier_frame
from ..coordinates.layout import Layout, per_entry, per_leaf
from ..core.linalg import full_precision, noise, unit_of
from ..core.rows import Fields
from ..problem.system import System
from .fourier import Symbols
from .typical import some_samples

# The symmetry is tested, and the constant fitted, on so many samples.
_EXAMPLES = 16
Leaves = Float[Array, " leaves"]


@full_precision
def turn_at_start(
    system: System,
    frame: Fourier | LeafwiseFourier,
    symbols: Symbols,
    params: PyTree,
    t: Float[Array, ""],
) -> Frame:
    """The frame, with one stretch and the best ω on each leaf that turns."""
    assert frame.frequencies is not None
    layout, params = system.layout, some_samples(params, _EXAMPLES)
    states = jax.vmap(system.initial)(params)
    root_a, root_b = symbols.roots
    guess = jnp.sqrt(root_b) / jnp.sqrt(root_a)
    stretch = _symmetric_stretch(system, guess, states, params, t)
    # A force may hold the state at a point, which only a scheme that does not turn keeps.
    follows = symbols.may_turn & jnp.isfinite(stretch) & (not system.has_force)
    if layout.is_complex:
        # A weak pump or anisotropy breaks the symmetry, but ψ still turns.
        nearly = symbols.alike & (jnp.abs(jnp.log(guess)) < 0.2)
        stretch = jnp.where(nearly, 1, stretch)
    weights = per_entry(jnp.stack([root_a * stretch, root_b / stretch]) ** 2, layout)
    turns = per_entry(symbols.may_turn & jnp.isfinite(stretch), layout)
    frame = fourier_frame(
        layout.shapes,
        jnp.where(turns, per_entry(stretch, layout), frame.flat_stretch),
        jnp.where(turns, (weights * symbols.shapes).mean(axis=0), frame.frequencies),
    )
    shifted = _shift(system, frame, turns, states, params, t)
    return dataclasses.replace(shifted, turns=follows).frozen(layout.dtype)


def _symmetric_stretch(
    system: System, guess: Leaves, states: Fields, params: PyTree, t: Array
) -> Leaves:
    """The s for which H ignores each leaf's phase, or NaN if there is none.

    It makes Σ q ∂H/∂p = s⁴ Σ p ∂H/∂q at every state. We try each sample's moduli with a constant
    phase, and with a rough one.
    """
    layout = system.layout
    s = per_entry(guess, layout)
    moduli = jnp.hypot(states[0] / s, states[1] * s)
    moduli /= (unit := moduli.max())

    def ratios(phase: Array) -> Array:
        q, p = moduli * jnp.cos(phase), moduli * jnp.sin(phase)
        fields = (q * unit * s, p * unit / s)
        by_q, by_p = jax.vmap(system.slope, (0, 0, None))(fields, params, t)
        torques = per_leaf(jnp.sum, jnp.stack([q * (by_p / s), p * (by_q * s)]), layout)
        return torques[0] / torques[1]

    rough = noise((layout.size,), layout.dtype) / 2
    found = jax.vmap(ratios)(0.7 + jnp.stack([0 * rough, rough]))
    low, high = jnp.nanmin(found, axis=(0, 1)), jnp.nanmax(found, axis=(0, 1))
    agree = high - low < 4 * jnp.finfo(layout.dtype).eps ** 0.5 * low
    return jnp.where(agree, guess * jnp.nanmean(found[1], axis=0) ** 0.25, jnp.nan)


def _shift(
    system: System, frame: Frame, turns: Array, states: Fields, params: PyTree, t: Array
) -> Frame:
    """Add to the ω of each leaf that turns the constant that makes ‖X + iωC‖ least."""
    layout, omega = system.layout, frame.frequencies
    assert omega is not None
    gradients = jax.vmap(system.slope, (0, 0, None))(states, params, t)
    pairs = zip(gradients, frame.invert_structure(states), strict=True)
    x, c = jnp.split(frame.force(tuple(map(jnp.vstack, pairs))), 2)
    shift = per_entry(turning_rates(c, x, omega, layout)[0], layout)
    return dataclasses.replace(frame, frequencies=jnp.where(turns, omega + shift, omega))


def turning_rates(
    c: Modes, x: Modes, omega: Float[Array, " pairs"], layout: Layout
) -> Float[Array, "2 leaves"]:
    """For each leaf, the constants that make ‖X + i(ω + shift)C‖ and ‖X + iμC‖ least.

    Both are zero for a leaf that is lost in the round-off of the others.
    """
    finite = jnp.isfinite(x + c).all(axis=1, keepdims=True)
    x, c = (jnp.where(finite, y, 0) for y in (x, c))
    x, c = (y * (1 / unit_of(c)) for y in (x, c))
    products = (c.conj() * jnp.stack([1j * x - omega * c, 1j * x, c])).real
    sums = per_leaf(jnp.sum, products.sum(axis=1), layout)
    clear = sums[2] > jnp.finfo(layout.dtype).eps
    return jnp.where(clear, sums[:2] / jnp.where(clear, sums[2], 1), 0)
