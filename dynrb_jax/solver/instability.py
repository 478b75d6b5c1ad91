"""Tell a step that is too long from true growth, before anything overflows.

Growth alone may be true, as at a saddle or a resonance. So `find_instability` also asks that the
sample which has grown most did so in modes that are too fast for the step, or that the largest one
has gained energy which its equations do not explain. Only those two samples are ever lifted.

Where H is conserved, the saved states show that gain. Elsewhere `watch_energy` adds it up in every
step; and riders, whose steps are not watched, are compared with the steering samples.

Neither sign can stand in for the other. A scheme of order 2 gains energy slowly, in modes that are
not too fast for its step; and a small sample, or one that only a force moves, shows no such gain.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.chunks import take_one
from ..core.linalg import dot, length, unit_of
from ..core.rows import Fields, lift_rows
from ..core.values import without_gradient
from ..methods.ensemble import Factors
from ..methods.evaluator import Time
from ..problem.system import System
from .schedule import Schedule

# Instability is suspected once the largest sample has grown this many times.
_GROWTH = 3
# It is found if the unexplained energy is this part of H's terms, which for a quadratic H are 2H.
_UNEXPLAINED = 0.15
# Much past this rate times the step, no method here is stable, and no iteration converges.
_FASTEST = 2.5
# A sample's growth is measured from at least this part of the largest start.
_SMALLEST = 1e-3
# A rider of a system that conserves no energy may grow to this multiple of the steering samples.
_OUTGROWN = 10
# The relative size of a finite difference.
_NUDGE = 1e-2

# The unexplained energy, over the largest size of H's terms so far; and the root of that size.
Gains = Float[Array, " 2"]


class _Energies(NamedTuple):
    """Two states of one sample under the H of one time. Energies are in multiples of `unit`²."""

    unit: Float[Array, ""]
    fields: Float[Array, "2 entries"]
    gradient: Float[Array, "2 entries"]
    velocity: Float[Array, "2 entries"]
    change: Float[Array, ""]
    round_off: Float[Array, ""]


def _energies(system: System, fields: Fields, sample: PyTree, t: Time) -> _Energies:
    energy, gradient = jax.vmap(jax.value_and_grad(system.energy), (0, None, None))(
        fields, sample, t
    )
    moving = system.frame.apply_structure(
        jax.vmap(system.gradient, (0, None, None))(fields, sample, t)
    )
    u, g, velocity = (jnp.hstack(x) for x in (fields, gradient, moving))
    unit = unit_of(jnp.sqrt(jnp.abs(u)) * jnp.sqrt(jnp.abs(g)))
    u, g, limits = u / unit, g / unit, jnp.finfo(u.dtype)
    # Where H itself is out of range, the trapezoidal rule stands in: it is exact for a quadratic H.
    in_range = jnp.isfinite(energy).all() & (unit > (limits.tiny / limits.eps) ** 0.5)
    # The barrier keeps XLA from multiplying the two divisors.
    energy = jax.lax.optimization_barrier(jnp.where(in_range, energy, 0) / unit) / unit
    change = jnp.where(in_range, energy[1] - energy[0], ((g[0] + g[1]) * (u[1] - u[0])).sum() / 2)
    return _Energies(unit, u, g, velocity / unit, change, 1e3 * limits.eps * jnp.abs(energy[0]))


def start_watch(system: System) -> Gains | None:
    """The start of `watch_energy`'s sum; None for a system that needs none."""
    return None if conserves_energy(system) else jnp.zeros(2, system.layout.dtype)


def has_gained(gains: Float[Array, "times 2"] | None) -> Bool[Array, " times"] | None:
    return None if gains is None else gains[:, 0] > _UNEXPLAINED


def watch_energy(
    system: System,
    params: PyTree,
    gains: Gains | None,
    sizes: Float[Array, " samples"],
    step_of: Callable[[Int[Array, ""]], Fields],
    t: Time,
    dt: Time,
) -> Gains | None:
    """Add the energy that the largest sample gained in one step, beyond twice the force's work.

    `step_of(sample)` gives a sample before and after the step. A true flow cannot gain under both
    the H of the step's start and that of its end, so the lesser gain counts.
    """
    if gains is None:
        return None
    index = jnp.argmax(sizes)
    inputs = (system, gains, step_of(index), take_one(params, index), t, dt)
    system, (summed, peak), fields, sample, t, dt = without_gradient(inputs)
    h = dt.astype(summed.dtype)

    def under(t: Time) -> tuple[Array, Array, Array]:
        unit, u, g, velocity, change, round_off = _energies(system, fields, sample, t)
        # H may fall as the state grows.
        outward = jnp.where((g[1] * u[1]).sum() < 0, -1, 1)
        work = jnp.maximum(outward * h * (g * velocity).sum(axis=1), 0).sum() * system.has_force
        terms = unit_of(jnp.abs(g * u).sum(axis=1))
        # A step from rest may err by as much as it moves, and do no harm.
        before, after, pushed = (jnp.abs(x).max() for x in (*u, h * velocity[0]))
        from_rest = (1e3 * before < after) & (after <= 4 * pushed)
        return (outward * change - work - round_off) / terms, unit * jnp.sqrt(terms), from_rest

    gain, size, from_rest = jax.vmap(under)(jnp.stack([t, t + dt][: 1 + system.time_dependent]))
    size = jnp.where(jnp.stack(fields).any(), size, 0)
    largest = jnp.maximum(peak, size.max())
    gain = jnp.where(from_rest.any(), 0, (gain * (size / largest) ** 2).min())
    return jnp.stack(
        [jnp.maximum(jnp.nan_to_num(summed * (peak / largest) ** 2 + gain), 0), largest]
    )


def any_has_grown(sizes: Float[Array, "times samples"]) -> Bool[Array, ""]:
    """Whether any sample's norm has tripled. If not, there is no instability to find."""
    return (sizes / _GROWTH > _starting_sizes(sizes)).any()


def _starting_sizes(sizes: Float[Array, "times samples"]) -> Float[Array, " samples"]:
    return jnp.maximum(sizes[0], _SMALLEST * sizes[0].max())


def find_instability(
    system: System,
    params: PyTree,
    sizes: Float[Array, "times samples"],
    fields_of: Callable[[Int[Array, " 2"], Int[Array, ""]], Fields],
    schedule: Schedule,
    gained: Bool[Array, " times"] | None,
) -> Bool[Array, " times"]:
    """At each saved time, whether these samples have gone unstable.

    `sizes` are their norms, and `fields_of(times, sample)` gives one of them at two times. For a
    system that conserves no energy, `gained` comes from `has_gained` or `outgrew`.
    """
    system, params, sizes = without_gradient((system, params, sizes))
    largest, floor = sizes.max(axis=1), _starting_sizes(sizes)
    growth = sizes / jnp.where(floor > 0, floor, 1)

    def pick(index: Array, sample: Array) -> tuple[Fields, PyTree, Time]:
        fields = without_gradient(fields_of(jnp.stack([0, index]), sample))
        return fields, take_one(params, sample), schedule.ts[index]

    def examine(index: Array) -> Array:
        fields, sample, t = pick(index, jnp.argmax(growth[index]))
        outruns = functools.partial(_outruns_step, system, fields, sample)
        if system.time_dependent and len(schedule.dts):
            # A plan takes short steps where H is stiff, so a step is judged at its own time.
            too_fast = jax.vmap(outruns)(*schedule.last_and_longest(index)).any()
        else:
            too_fast = outruns(t, schedule.longest)
        too_fast &= (sizes[index] / _GROWTH > floor).any()
        if gained is None:
            gain = _gained_energy(system, *pick(index, jnp.argmax(sizes[index])))
            # An orbit that comes back to a saddle has little left but the error of its steps.
            gain &= _GROWTH * largest[index] >= jax.lax.cummax(largest)[index]
        else:
            gain = gained[index]
        return too_fast | (gain & (largest[index] / _GROWTH > largest[0]))

    return jax.lax.map(examine, jnp.arange(len(sizes)))


def _gained_energy(system: System, fields: Fields, sample: PyTree, t: Time) -> Bool[Array, ""]:
    _, u, g, _, change, round_off = _energies(system, fields, sample, t)
    # What the force at the start could do over the distance, and the size of H's terms now.
    explained, terms = (jnp.abs(g[0]) * jnp.abs(u)).sum(), jnp.abs(g[1] * u[1]).sum()
    return ~(jnp.abs(change) <= jnp.maximum(3 * explained, terms / 20) + round_off)


def _outruns_step(
    system: System, fields: Fields, sample: PyTree, t: Time, dt: Time
) -> Bool[Array, ""]:
    """Whether the change d between two states lies mostly in modes that are too fast for `dt`.

    For the Jacobian J of the velocity, (dt·J)²d is then a large multiple of d. That holds in each
    field by itself, so no unit enters, and neither does the way in which H and a force are split.
    """
    (start, u), frame = jnp.stack(fields, axis=1), system.frame
    h = dt.astype(u.dtype)

    def apply(i: Array, carry: tuple) -> tuple:
        # The first pass finds the velocity, so that the gradient is compiled only once.
        base, d = carry
        moved = h * velocity_of(system, sample, u + jnp.where(i == 0, 0, _NUDGE * d), t)
        return jnp.where(i == 0, moved, base), jnp.where(i == 0, d, (moved - base) / _NUDGE)

    base, image = jax.lax.fori_loop(0, 3, apply, (u, u - start))
    unit = unit_of(u - start, axis=1)
    d, image = (u - start) / unit, image / unit
    overlap, square = jnp.abs((d * image).sum(axis=1)), (d**2).sum(axis=1)
    # The exponential schemes take the frequencies exactly.
    limit = _FASTEST + (0 if frame.frequencies is None else h * jnp.abs(frame.frequencies).max())
    fast = (overlap > limit**2 * square) & (2 * overlap > jnp.sqrt(square) * length(image))
    moves = base.any(axis=1)
    return moves.any() & (fast | ~moves).all()


def velocity_of(
    system: System, sample: PyTree, u: Float[Array, "fields size"], t: Time
) -> Float[Array, "fields size"]:
    """Of one sample, in the user's coordinates."""
    gradient = system.gradient(tuple(u), sample, t)
    return jnp.concatenate(system.frame.apply_structure(tuple(g[None] for g in gradient)))


def conserves_energy(system: System) -> bool:
    return not (system.time_dependent or system.has_force)


def lift_one(system: System, casimirs: Array, factors: Factors, sample: Int[Array, ""]) -> Fields:
    """One sample at each of the times on the first axis of the factors."""
    casimirs, z = without_gradient(take_one((casimirs, factors.amplitudes), sample, axis=-1))
    moving = system.frame.decode(dot(z[:, None], without_gradient(factors.modes))[:, 0])
    return tuple(map(jnp.add, moving, lift_rows(casimirs, system.frame.kernel(moving))))


def outgrew(
    riders: Float[Array, "times riders"], steering: Float[Array, "times steering"]
) -> Bool[Array, " times"]:
    """From the norms: whether a rider is far larger than any steering sample has yet been."""
    riders, steering = riders.max(axis=1), steering.max(axis=1)
    at_start = jnp.maximum(riders[0] / jnp.where(steering[0] > 0, steering[0], jnp.inf), 1)
    return riders / (_OUTGROWN * at_start) > jnp.maximum(jax.lax.cummax(steering), riders[0])
