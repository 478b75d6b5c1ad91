"""The steps of a run, and the one time loop that takes them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.progress import progress_bar

Carry = TypeVar("Carry")

# Up to this many steps, reverse mode keeps every state rather than compute it a third time.
_SHORT_RUN = 64


class Schedule(eqx.Module):
    """Steps in blocks of at most `length`, each block within one gap between saved times.

    Blocks of about √steps make both the schedule and the memory of reverse mode grow as √steps.
    """

    ts: Float[Array, " times"]
    # Which of the distinct saved times each entry of `ts` is.
    slots: Int[Array, " times"]
    starts: Float[Array, " blocks"]
    dts: Float[Array, " blocks"]
    counts: Int[Array, " blocks"]
    targets: Int[Array, " blocks"]
    longest: Float[Array, ""]
    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, ts: np.ndarray, steps: np.ndarray) -> "Schedule":
        """Cut each gap of `ts` into its number of equal `steps`; a repeated time has none."""
        slots = np.concatenate([[0], np.cumsum(steps > 0)])
        starts, gaps, steps = ts[:-1][steps > 0], np.diff(ts)[steps > 0], steps[steps > 0]
        count = int(steps.sum())
        length = 1 if count <= _SHORT_RUN else math.ceil(min(count**0.5, count / len(steps)))
        blocks = -(-steps // length)
        gap = np.repeat(np.arange(len(steps)), blocks)
        done = length * (np.arange(len(gap)) - (np.cumsum(blocks) - blocks)[gap])
        dts = (gaps / steps)[gap]
        arrays = (ts, slots, starts[gap] + done * dts, dts, np.minimum(length, steps[gap] - done))
        on_device = jax.device_put([*arrays, gap + 1, np.abs(dts).max(initial=0)])
        return cls(*on_device, length=length)  # type: ignore[misc]

    @classmethod
    def single(cls, t: Float[Array, ""], dt: Float[Array, ""]) -> "Schedule":
        one = jnp.ones(1, int)
        return cls(jnp.stack([t, t + dt]), jnp.arange(2), t[None], dt[None], one, one, abs(dt), 1)

    def cut_first_step(self, cut: Bool[Array, ""], dtype: DTypeLike) -> "Schedule":
        """Where `cut`, take the first step in three pieces; in float64, near 1e-8 and 1e-4."""
        if not len(self.dts):
            return self
        small = float(jnp.finfo(dtype).eps) ** (1 / 4)
        edges = jnp.where(cut, jnp.array([0, small**2, small, 1], self.dts.dtype), 0) * self.dts[0]
        return dataclasses.replace(
            self,
            starts=jnp.concatenate([self.starts[0] + edges, self.starts[1:]]),
            dts=jnp.concatenate([jnp.diff(edges), self.dts]),
            counts=jnp.concatenate([jnp.full(3, cut, int), self.counts.at[0].add(-1 * cut)]),
            targets=jnp.concatenate([jnp.full(3, self.targets[0]), self.targets]),
        )


def march(
    advance: Callable[[Carry, Array, Array, Any], tuple[Carry, Any]],
    carry: Carry,
    schedule: Schedule,
    *,
    running: Callable[[Carry], Array] = lambda _: jnp.array(True),
    tape: PyTree = None,
    progress: Bool[Array, ""] | None = None,
) -> tuple[Carry, PyTree]:
    """Apply `advance(carry, t, dt, entry) -> (carry, entry)` at each step, while `running`.

    Each step reads an entry of `tape`, and writes one to a new tape; either may be None. Returns
    the carry at each of `schedule.ts`, and the new tape. Draws a bar where `progress` is True.
    """
    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(schedule.ts), *x.shape)), carry)
    if not len(schedule.dts):
        return saved, None
    advance = jax.jit(advance)
    tick = progress_bar(progress, "step")

    def take_block(carry: Carry, start: Array, dt: Array, count: Array, entries: Any) -> tuple:
        @jax.checkpoint
        def take_step(carry: Carry, inputs: tuple) -> tuple:
            index, entry = inputs
            arguments = (carry, start + index * dt, dt, entry)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, *arguments)[1])
            active = (index < count) & running(carry)
            return jax.lax.cond(active, advance, lambda carry, *_: (carry, blank), *arguments)

        return jax.lax.scan(take_step, carry, (jnp.arange(schedule.length), entries))

    if schedule.length > 1:
        take_block = jax.checkpoint(take_block)

    def block(state: tuple, inputs: tuple) -> tuple:
        (carry, saved), (target, done, *arguments) = state, inputs
        carry, entries = take_block(carry, *arguments)
        tick(done, schedule.counts.sum())
        return (carry, jax.tree.map(lambda a, x: a.at[target].set(x), saved, carry)), entries

    blocks = (schedule.starts, schedule.dts, schedule.counts, tape)
    inputs = (schedule.targets, jnp.cumsum(schedule.counts), *blocks)
    (_, saved), tape = jax.lax.scan(block, (carry, saved), inputs)
    return jax.tree.map(lambda x: x[schedule.slots], saved), tape
