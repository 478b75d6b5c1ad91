"""The one time loop. It takes steps and saves, and knows nothing of what it advances."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..core.progress import progress_bar
from .schedule import Schedule

Carry = TypeVar("Carry")
Advance = Callable[[Carry, Array, Array, Any], tuple[Carry, Any]]


def march(
    advance: Advance,
    carry: Carry,
    schedule: Schedule,
    *,
    running: Callable[[Carry], Array] = lambda _: jnp.array(True),
    tape: PyTree = None,
    progress: Bool[Array, ""] | None = None,
) -> tuple[Carry, PyTree]:
    """Apply `advance(carry, t, dt, entry) -> (carry, entry)` at each step, while `running`.

    Each step reads an entry of `tape`, and writes one to a new tape; either may be None, and is
    for a schedule with no `length`. Returns the carry at each of `schedule.ts`, and the new tape.
    Draws a bar where `progress` is True.
    """
    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(schedule.ts), *x.shape)), carry)
    if not len(schedule.dts):
        return saved, None
    take_block = _open_block if schedule.length is None else _bounded_block
    tick = progress_bar(progress, "step")

    def block(state: tuple, inputs: tuple) -> tuple:
        (carry, saved), (target, done, steps) = state, inputs
        carry, entries = take_block(advance, running, schedule.length, carry, *steps)
        tick(done, schedule.counts.sum())
        return (carry, jax.tree.map(lambda a, x: a.at[target].set(x), saved, carry)), entries

    steps = (schedule.starts, schedule.dts, schedule.counts, tape)
    blocks = (schedule.targets, jnp.cumsum(schedule.counts), steps)
    if schedule.length is None:
        _, saved = jax.lax.fori_loop(
            0,
            jnp.count_nonzero(schedule.targets),
            lambda i, state: block(state, jax.tree.map(lambda x: x[i], blocks))[0],
            (carry, saved),
        )
    else:
        (_, saved), tape = jax.lax.scan(block, (carry, saved), blocks)
    return jax.tree.map(lambda x: x[schedule.slots], saved), tape


def _open_block(
    advance: Advance,
    running: Callable,
    _: Any,
    carry: Carry,
    start: Array,
    dt: Array,
    count: Array,
    entries: None,
) -> tuple[Carry, None]:
    """Any number of steps, with no branch and no derivative in reverse."""

    def take_step(state: tuple) -> tuple:
        index, carry = state
        return index + 1, advance(carry, start + index * dt, dt, None)[0]

    state = (jnp.zeros_like(count), carry)
    return jax.lax.while_loop(lambda s: (s[0] < count) & running(s[1]), take_step, state)[1], None


def _bounded_block(
    advance: Advance,
    running: Callable,
    length: Any,
    carry: Carry,
    start: Array,
    dt: Array,
    count: Array,
    entries: PyTree,
) -> tuple[Carry, PyTree]:
    """Up to `length` steps. Reverse mode keeps only the first state, and computes the others."""
    advance, indices = jax.jit(advance), jnp.arange(length)

    @jax.checkpoint
    def take_step(carry: Carry, inputs: tuple) -> tuple:
        index, *arguments = inputs
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, carry, *arguments)[1])
        active = (index < count) & running(carry)
        return jax.lax.cond(active, advance, lambda carry, *_: (carry, blank), carry, *arguments)

    def take_steps(carry: Carry, entries: PyTree) -> tuple:
        times = start if start.ndim else start + indices * dt
        return jax.lax.scan(
            take_step, carry, (indices, times, jnp.broadcast_to(dt, length), entries)
        )

    return (jax.checkpoint(take_steps) if length > 1 else take_steps)(carry, entries)
