"""Tell a step that is too long from true growth, before anything overflows.

Growth alone may be true, as at a saddle or a resonance. So the largest sample must also have
gained energy that its equations do not explain. Only that one sample is ever lifted.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..core.linalg import dot, length, unit_of
from ..core.rows import Fields, lift_rows
from ..evaluators.base import Time
from ..methods.ensemble import Factors
from ..system.system import System

# Instability is suspected once the largest sample has grown this many times.
_GROWTH = 3


class _Account(NamedTuple):
    """One sample's state, energy and ∇H at two times, in units that keep products in range."""

    fields: Float[Array, "2 entries"]
    gradient: Float[Array, "2 entries"]
    # The change of H, its round-off, and H's true rate of change at each time.
    change: Float[Array, ""]
    round_off: Float[Array, ""]
    power: Float[Array, " 2"]


def _account(system: System, fields: Fields, sample: PyTree, times: Float[Array, " 2"]) -> _Account:
    def at(fields: Fields, t: Array) -> tuple:
        energy, (gradient, power) = jax.value_and_grad(system.energy, (0, 2))(fields, sample, t)
        return energy, gradient, power, system.gradient(fields, sample, t)

    energy, gradient, power, driving = jax.vmap(at)(fields, times)
    u, g = jnp.hstack(fields), jnp.hstack(gradient)
    unit = unit_of(jnp.sqrt(jnp.abs(u)) * jnp.sqrt(jnp.abs(g)))
    u, g, limits = u / unit, g / unit, jnp.finfo(u.dtype)
    power = power.astype(u.dtype) / unit / unit
    if system.has_force:
        power += (g * (jnp.hstack(system.frame.apply_structure(driving)) / unit)).sum(axis=1)
    # Where H itself is out of range, the trapezoidal rule stands in: it is exact for a quadratic H.
    in_range = jnp.isfinite(energy).all() & (unit > (limits.tiny / limits.eps) ** 0.5)
    energy = jnp.where(in_range, energy / unit / unit, 0)
    change = jnp.where(in_range, energy[1] - energy[0], ((g[0] + g[1]) * (u[1] - u[0])).sum() / 2)
    return _Account(u, g, change, 1e3 * limits.eps * jnp.abs(energy[0]), power)


def no_gains(system: System) -> Float[Array, " 2"] | None:
    """The start of `add_gain`'s sum; None for a system that needs none."""
    return None if conserves_energy(system) else jnp.zeros(2, system.layout.dtype)


def add_gain(
    system: System, gains: Float[Array, " 2"], fields: Fields, sample: PyTree, t: Time, dt: Time
) -> Float[Array, " 2"]:
    """Sum the steps' gains of energy beyond twice the work done, and keep the sum's peak too.

    `fields` holds one sample before and after the step. The gain is relative to the size of H's
    terms, so a sum past one means that the steps alone have multiplied the energy several times.
    """
    system, gains, fields, sample, t, dt = constant((system, gains, fields, sample, t, dt))
    u, g, change, round_off, power = _account(system, fields, sample, jnp.stack([t, t + dt]))
    # H may fall as the state grows.
    outward = jnp.where((g[1] * u[1]).sum() < 0, -1, 1)
    work = jnp.maximum(outward * dt.astype(u.dtype) * power, 0).sum()
    gain = (outward * change - work - round_off) / unit_of(jnp.abs(g * u).sum(axis=1))
    summed = jnp.maximum(gains[0] + jnp.clip(jnp.nan_to_num(gain), -1, 1), 0)
    return jnp.stack([summed, jnp.maximum(summed, gains[1])])


def ran_away(
    system: System,
    params: PyTree,
    sizes: Float[Array, "times samples"],
    fields_of: Callable[[Int[Array, " 2"], Int[Array, ""]], Fields],
    gains: Float[Array, "times 2"] | None,
    largest_start: Float[Array, ""],
) -> Bool[Array, " times"]:
    """At each saved time, whether these samples have gone unstable.

    `sizes` are their norms, and `fields_of(times, sample)` gives one of them at two times. A
    system that conserves no energy needs the `gains` from `add_gain` at each time.
    """
    system, params, sizes = constant((system, params, sizes))

    def gained_energy(index: Array) -> Array:
        sample = jnp.argmax(sizes[index])
        fields = constant(fields_of(jnp.stack([0, index]), sample))
        theta = jax.tree.map(lambda x: x[sample], params)
        u, g, change, round_off, _ = _account(system, fields, theta, jnp.zeros(2))
        # What the force at the start could do over the distance, and the size of H's terms now.
        explained, terms = (jnp.abs(g[0]) * jnp.abs(u)).sum(), jnp.abs(g[1] * u[1]).sum()
        return ~(jnp.abs(change) <= jnp.maximum(3 * explained, terms / 100) + round_off)

    grown = sizes.max(axis=1) / _GROWTH > largest_start
    return grown & (
        jax.lax.map(gained_energy, jnp.arange(len(sizes))) if gains is None else gains[:, 1] > 1
    )


def conserves_energy(system: System) -> bool:
    return not (system.time_dependent or system.has_force)


def lift_one(system: System, casimirs: Array, factors: Factors, sample: Int[Array, ""]) -> Fields:
    """One sample at each of the times on the first axis of the factors."""
    casimirs, factors = constant((casimirs, factors))
    moving = system.frame.decode(dot(factors.amplitudes[:, None, :, sample], factors.modes)[:, 0])
    return tuple(map(jnp.add, moving, lift_rows(casimirs[:, sample], system.frame.kernel(moving))))


def factors_ran_away(
    system: System,
    params: PyTree,
    casimirs: Array,
    saved: Factors,
    gains: Float[Array, "times 2"] | None = None,
    gather: Callable[[Array], Array] = lambda x: x[None],
) -> Bool[Array, " times"]:
    """`ran_away` for the factors at the saved times; `gather` stacks all devices' values."""
    sizes = length(constant(saved.amplitudes), axis=1)

    def fields_of(times: Array, sample: Array) -> Fields:
        return lift_one(system, casimirs, jax.tree.map(lambda x: x[times], saved), sample)

    start = gather(sizes[0].max()).max()
    return gather(ran_away(system, params, sizes, fields_of, gains, start)).any(axis=0)


def outgrew(
    riders: Complex[Array, "times rank new"], steering: Float[Array, " times"]
) -> Bool[Array, " times"]:
    """For new samples of a system that conserves no energy, whose steps are not watched.

    They count as unstable at ten times the largest norm that the `steering` samples have had.
    """
    sizes = length(constant(riders), axis=1).max(axis=1)
    head_start = jnp.maximum(sizes[0] / jnp.where(steering[0] > 0, steering[0], jnp.inf), 1)
    return sizes / (10 * head_start) > jnp.maximum(jax.lax.cummax(constant(steering)), sizes[0])


def constant(tree: PyTree) -> PyTree:
    """Hide a check's inputs from differentiation."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
