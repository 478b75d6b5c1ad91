"""Whether a run has lost a field, or its motion, to round-off.

The solver adds q and p up to q + ip, and mixes all leaves. So each entry carries the round-off of
the largest, which may exceed a field in other units, or a small motion about a far origin.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..coordinates.layout import per_leaf
from ..core.chunks import take_one
from ..core.compiling import jit_for
from ..core.linalg import join, length, noise, unit_of
from ..core.picking import eccentricity
from ..core.status import Cause, Status, Verdict, flag, traced
from ..core.values import without_gradient
from ..problem.system import System
from .instability import lift_one, velocity_of
from .schedule import Schedule
from .state import State, factors_of

# A field counts as large as its velocity makes it in this many steps: it may be passing zero.
_HORIZON = 16
# A velocity is real if it is this many times what round-off causes.
_CLEAR = 8
# `may_lose_digits` looks at so many samples.
_SCREENED = 16


def may_lose_digits(system: System, states: State, schedule: Schedule) -> bool:
    """A look at the states of a run that compiles nothing, and spares most runs `judge_digits`."""
    frame, limits = system.problem.frame, np.finfo(system.layout.dtype)
    if len(system.layout.shapes) > 1:
        return True
    if traced((states, schedule)) or not states.amplitudes.is_fully_addressable:
        return frame.frequencies is None or frame.off_centre is not None
    modes, amplitudes = np.asarray(states.modes), np.asarray(states.amplitudes)
    few = slice(0, states.count, -(-states.count // _SCREENED))
    step, steps = float(schedule.longest), int(np.asarray(schedule.counts).sum())
    with np.errstate(all="ignore"):
        # Not `@`, whose threads would compete with XLA's.
        ends = [np.einsum("ns,nm->sm", amplitudes[i][:, few], modes[i]) for i in (0, -1)]
        parts = (np.real(ends), np.imag(ends), ends[1] - ends[0])
        sizes = [float(np.abs(part).max()) for part in parts]
    floor = float(limits.tiny / limits.eps)
    least = max(10 * float(limits.eps) ** 0.5 * max(sizes), floor * max(step * steps, 1))
    return min(sizes) <= least or step < floor


def judge_digits(
    system: System, params: PyTree, states: State, schedule: Schedule, verdict: Verdict
) -> Verdict:
    """Add a warning to the `verdict` if a field of one sample has lost half its digits."""
    work = 4 * system.entries + states.amplitudes[0].size
    return jit_for(work, _judge)(*without_gradient((system, params, states, schedule, verdict)))


def _sample_to_check(z: Complex[Array, "2 rank samples"]) -> Int[Array, ""]:
    """One that is large, and far from the mean: at the start, or if all start alike, at the end."""
    z = z * (1 / unit_of(z))
    everyone = jnp.ones(z.shape[2], bool)
    first, last = (length(x, axis=0) ** 2 * eccentricity(x, everyone, alike=True) for x in z)
    return jnp.argmax(jnp.where(first.any(), first, last))


def _judge(
    system: System, params: PyTree, states: State, schedule: Schedule, verdict: Verdict
) -> Verdict:
    frame, layout, limits = system.frame, system.layout, jnp.finfo(system.layout.dtype)
    eps, tiny = float(limits.eps), float(limits.tiny)
    ends = jax.tree.map(lambda x: jnp.stack([x[0], x[-1]]), factors_of(states))
    index = _sample_to_check(ends.amplitudes[..., : states.count])
    sample = take_one(params, index)
    start = jnp.stack(system.initial(sample))
    last = jnp.stack(lift_one(system, states.casimirs, ends, index))[:, 1]

    c = frame.encode(tuple(jnp.stack([start, last], axis=1)))
    typical = length(c)[:, None] * system.pairs**-0.5
    rounding = eps * (1j * c + typical * join(noise((4, system.pairs), layout.dtype)))
    blurs = jnp.stack(frame.decode(rounding), axis=1)

    def sizes(x: Float[Array, "fields size"]) -> Float[Array, "fields leaves"]:
        each = per_leaf(functools.partial(jnp.max, initial=0), jnp.abs(x), layout)
        # Re ψ and Im ψ are one field.
        return each.max(axis=0, keepdims=True) if layout.is_complex else each

    span, steps = jnp.abs(schedule.duration), schedule.counts.sum()
    horizon = jnp.minimum(span, _HORIZON * schedule.longest).astype(layout.dtype)
    points = jnp.stack([start, start + blurs[0] + blurs[1], last])
    times = jnp.stack([states.origin, states.origin, states.t[-1]])
    velocity = functools.partial(velocity_of, system, sample)
    first, disturbed, final = horizon * jax.vmap(velocity)(points, times)
    start, last, first, final, stray, blur = map(
        sizes, (start, last, first, final, disturbed - first, jnp.abs(blurs).max(axis=0))
    )
    allowed = eps**0.5 * jnp.stack([start, last, first, final]).max(axis=0)
    # A field that should stay zero has no digits to lose, unless its round-off moves another.
    real = (start > 0) | (first > _CLEAR * stray) | (final / (1 + steps) > _CLEAR * stray)
    lost = (blur > allowed) & (real | (real & (stray > allowed)).any())
    # A value below `tiny` becomes zero, and so does such a velocity or step.
    vanishes = (real & (tiny * jnp.maximum(span, 1) > allowed / 10)).any()
    vanishes |= (steps > 0) & (schedule.longest < tiny / eps**0.5)
    causes = (Cause.OUT_OF_RANGE, Cause.SMALL_LEAF, Cause.LOST_FIELD)
    whole_leaf = (lost | ~real).all(axis=0) & (lost & real).any(axis=0)
    tests = [vanishes, whole_leaf.any(), jnp.array(frame.frequencies is None)]
    cause = jnp.select(tests, [jnp.int32(x) for x in causes], jnp.int32(Cause.LOST_MOTION))
    return flag(lost.any() | vanishes, Status.ROUND_OFF).because(cause).then(verdict)
