"""Adaptive steps of one sample, written to be mapped over a batch along the axis `BATCH`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..core.linalg import noise
from ..core.rows import Fields
from ..problem.system import System
from .merson import Rates, merson_step
from .multiplier import Multiplier, local_gradient
from .splittings import Maps, Point, Splitting

BATCH = "batch"

# The PI controller of Gustafsson (1991), for an error that goes as dt⁵. It stays steady where
# stability, not accuracy, limits the step.
_SAFETY, _PRESENT, _PREVIOUS = 0.9, 0.7 / 5, 0.4 / 5
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 5.0
# A smaller error than this says nothing about the next one.
_LEAST_ERROR = 1e-4
# Errors within this many times the round-off cannot be lowered by shorter steps.
_ROUND_OFF = 4
# The shortest step, in units of the round-off of the time.
_SHORTEST = 16
# Even that step errs across a jump in H. If it errs by more than this part of the motion, the
# solution is singular.
_SINGULAR = 1e-2
# A field that is exactly zero has no size to measure by, so it sets out by this part of the gap.
_SETTING_OUT = 1e-6
# The step of a driven H is at most this part of a gap. It is not round, as a frequency may be.
_DRIVEN_GAP = 0.618
# As in `rtol`, a field that hardly moves is measured against this part of its size.
LEAST_MOTION = 1e-3


class Control(NamedTuple):
    """How steps are chosen. Sizes are root mean squares over a part of the coordinates."""

    # The error of one step, relative to how far the sample has moved.
    tolerance: Float[Any, ""]
    # How far a typical sample moves in the whole run; zero if that is not yet known.
    typical: Float[Any, " parts"]
    first: Float[Any, ""]
    longest: Float[Any, ""]


class Sample(NamedTuple):
    """What stays the same over one sample's run. `origin` is the part that its Casimirs hold."""

    params: PyTree
    own: PyTree
    origin: Fields | None
    start: Point
    # The round-off in the velocity.
    blur: Float[Array, " parts"]
    # If there is one, it stands in for the transforms in ∇H.
    multiplier: Multiplier | None = None


class Progress(NamedTuple):
    c: Point
    # The time since the last saved one.
    elapsed: Float[Array, ""]
    step: Float[Array, ""]
    previous_error: Float[Array, ""]
    # The farthest that it has been from its start, and when; and the sum of its steps' errors.
    reach: Float[Array, " parts"]
    peak: Float[Array, " parts"]
    spent: Float[Array, " parts"]
    # For ψ: how fast it turns as a whole, and by how much it has.
    rates: Rates | None
    angle: Float[Array, ""]
    failed: Bool[Array, ""]


def begin(
    system: System,
    splitting: Splitting,
    ends: Float[Array, " 2"],
    params: PyTree,
    fields: Fields | None = None,
) -> tuple[Sample, Progress, Fields]:
    """One sample at the first of the run's two `ends`. It has `failed` if its force is NaN."""
    fields, dtype = system.initial(params) if fields is None else fields, system.layout.dtype
    # ω keeps its derivative by the parameters: long steps could not integrate that as part of F.
    own = splitting.fit(system, jax.lax.stop_gradient(fields), params, ends.mean())
    maps = splitting.maps(system, own)
    rounding = np.array([[0], [2 * np.finfo(dtype).eps]], dtype) * noise(fields[0].shape, dtype)
    velocities = jax.vmap(lambda u: maps.force(system.gradient(u, params, ends[0])))
    x, disturbed = jax.lax.stop_gradient(velocities(tuple(u + u * rounding for u in fields)))
    c, origin = maps.encode(fields), None
    if maps.omega is not None and system.frame.field_count == 1:
        origin = tuple(map(jnp.subtract, fields, maps.decode(c)))
    zero, sizes = jnp.zeros((), dtype), LEAST_MOTION * _sizes(maps, jax.lax.stop_gradient(c))
    time, failed = jnp.zeros((), ends.dtype), ~jnp.isfinite(x).all() | ~jnp.isfinite(c).all()
    rates = Rates(zero, zero) if system.layout.is_complex else None
    peak = jnp.full(len(sizes), ends[0])
    progress = Progress(c, time, time, 1 + zero, sizes, peak, 0 * sizes, rates, zero, failed)
    blur = jnp.nan_to_num(_sizes(maps, disturbed - x), posinf=0)
    return Sample(params, own, origin, c, blur), progress, fields


def advance(
    system: System,
    splitting: Splitting,
    control: Control,
    gap: Float[Array, " 2"],
    tries: int,
    sample: Sample,
    progress: Progress,
) -> tuple[Progress, Fields, Float[Array, " tries"]]:
    """Try up to so many steps across a `gap`, which is a start and a signed length.

    Returns the length of each step: zero if it was rejected, and NaN if it was not needed.
    """
    (maps, step), length = _stepper(system, splitting, sample), jnp.abs(gap[1])
    longest = jnp.minimum(control.longest, length * (_DRIVEN_GAP if system.time_dependent else 1))
    shortest = _SHORTEST * jnp.finfo(gap.dtype).eps * length
    eps, sign = jnp.finfo(system.layout.dtype).eps, jnp.sign(gap[1])

    def running(now: Progress) -> Array:
        return (now.elapsed < length) & ~now.failed

    def attempt(carry: tuple) -> tuple:
        count, now, lengths = carry
        wanted = jnp.minimum(jnp.where(now.step > 0, now.step, control.first), longest)
        left = length - now.elapsed
        h = jnp.minimum(wanted, left)
        t = gap[0] + sign * now.elapsed
        c, estimate, rates, turn = step(now.c, now.rates, t, sign * h)
        size = _sizes(maps, c)
        errors, moved = (_sizes(maps, x, size + now.reach) for x in (estimate, c - sample.start))
        reach = jnp.maximum(now.reach, moved)
        scale = jnp.maximum(jnp.where(control.typical > 0, moved, reach), control.typical)
        scale = jnp.maximum(scale, LEAST_MOTION * size)
        allowed = control.tolerance * scale + _ROUND_OFF * (eps * size + h * sample.blur)
        free = (errors == 0) | ((now.reach + control.typical == 0) & (h <= _SETTING_OUT * length))
        error = jnp.where(free, 0, errors / allowed).max().astype(size.dtype)
        error = jnp.where(jnp.isfinite(size + errors).all(), error, jnp.inf)

        stuck = (wanted <= shortest) & ~(error <= 1)
        singular = stuck & ~(errors <= _SINGULAR * scale).all()
        taken = running(now) & ((error <= 1) | (stuck & ~singular))
        factor = jnp.where(
            taken,
            _SAFETY * error**-_PRESENT * now.previous_error**_PREVIOUS,
            _SAFETY * error ** (-1 / 4),
        )
        proposed = jnp.maximum(h * jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH), shortest)
        # A step that a saved time cut short says nothing against a longer one.
        proposed = jnp.where(taken & (h < wanted), wanted, proposed)
        after = Progress(
            c,
            jnp.where(h == left, length, now.elapsed + h),
            proposed,
            jnp.clip(error, _LEAST_ERROR, 1),
            reach,
            jnp.where(moved > now.reach, t + sign * h, now.peak),
            now.spent + errors,
            rates,
            now.angle + turn,
            now.failed,
        )
        rejected = now._replace(
            step=jnp.where(running(now), proposed, now.step),
            failed=now.failed | (running(now) & singular),
        )
        after = jax.tree.map(lambda a, b: jnp.where(taken, a, b), after, rejected)
        return count + 1, after, lengths.at[count].set(jnp.where(running(now), taken * h, jnp.nan))

    def any_running(carry: tuple) -> Array:
        # One answer for the whole batch spares `vmap` from masking all that the loop carries.
        return (carry[0] < tries) & (jax.lax.psum(running(carry[1]).astype(int), BATCH) > 0)

    start = (0, progress, jnp.full(tries, jnp.nan, gap.dtype))
    _, progress, lengths = jax.lax.while_loop(any_running, attempt, start)
    return progress, _fields(maps, sample, progress.c), lengths


def replay(
    system: System,
    splitting: Splitting,
    gap: Float[Array, " 2"],
    lengths: Float[Array, "blocks tries"],
    sample: Sample,
    progress: Progress,
) -> tuple[Progress, Fields]:
    """Take again the steps that `advance` found, in a loop that has a derivative."""
    (maps, step), sign = _stepper(system, splitting, sample), jnp.sign(gap[1])

    def take(now: Progress, h: Array) -> Progress:
        c, _, rates, turn = step(now.c, now.rates, gap[0] + sign * now.elapsed, sign * h)
        rates = jax.tree.map(lambda a, b: jnp.where(h > 0, a, b), rates, now.rates)
        return now._replace(c=c, elapsed=now.elapsed + h, rates=rates, angle=now.angle + turn)

    @jax.checkpoint
    def take_if_any(now: Progress, h: Array) -> tuple:
        return jax.lax.cond(jax.lax.pmax(h, BATCH) > 0, take, lambda now, _: now, now, h), None

    @jax.checkpoint
    def block(now: Progress, steps: Array) -> tuple:
        return jax.lax.scan(take_if_any, now, steps)

    progress, _ = jax.lax.scan(block, progress, jnp.nan_to_num(lengths))
    return progress, _fields(maps, sample, progress.c)


def _stepper(system: System, splitting: Splitting, sample: Sample) -> tuple[Maps, Callable]:
    maps = splitting.maps(system, sample.own)

    def velocity(c: Point, t: Array) -> Point:
        arguments = _fields(maps, sample, c), sample.params, t
        if sample.multiplier is None:
            return maps.force(system.gradient(*arguments))
        return maps.force(local_gradient(system, *arguments)) + sample.multiplier.rates * c

    return maps, functools.partial(merson_step, velocity, maps.omega)


def _fields(maps: Maps, sample: Sample, c: Point) -> Fields:
    fields = maps.decode(c)
    return fields if sample.origin is None else tuple(map(jnp.add, fields, sample.origin))


def _sizes(maps: Maps, x: Point, units: Array | None = None) -> Float[Array, " parts"]:
    """Each part's root mean square, in `units` that keep the squares in range.

    Without units, it is the mean absolute value, which needs none.
    """
    parts = [
        (x[a:b].real, x[a:b].imag) if jnp.iscomplexobj(x) else (x[a:b],) for a, b in maps.parts
    ]
    counts = np.array([max(part[0].size, 1) for part in parts], x.real.dtype)
    if units is None:
        return jnp.stack([jnp.sum(sum(map(jnp.abs, part))) for part in parts]) / counts
    units = jnp.where(units > 0, units, 1)
    squares = (sum((y * (1 / units[i])) ** 2 for y in part) for i, part in enumerate(parts))
    return units * jnp.sqrt(jnp.stack([jnp.sum(y) for y in squares]) / counts)
