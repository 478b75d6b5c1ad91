"""The steps of a run."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

# Up to this many steps, reverse mode keeps every state rather than compute it a third time.
_SHORT_RUN = 64
# Uneven steps are padded to a multiple of this, so that most lists of them share a program.
_PADDING = 4096


class Schedule(eqx.Module):
    """Steps in blocks, each block within one gap between saved times.

    A block's steps are equal, or else `starts` and `dts` list them along a second axis. Reverse
    mode and a tape need a bound on a block's steps, which is `length`: at about √steps, their
    memory grows as √steps. Without a bound, the number of steps is no part of the program.
    """

    ts: Float[Array, " times"]
    # Which of the distinct saved times each entry of `ts` is.
    slots: Int[Array, " times"]
    starts: Float[Array, "blocks *length"]
    dts: Float[Array, "blocks *length"]
    counts: Int[Array, " blocks"]
    # The distinct saved time that each block leads to.
    targets: Int[Array, " blocks"]
    longest: Float[Array, ""]
    length: int | None = eqx.field(static=True)

    @classmethod
    def even(cls, ts: np.ndarray, steps: np.ndarray, bounded: bool) -> "Schedule":
        """Cut each gap of `ts` into its number of equal `steps`; a repeated time has none."""
        length = _block_length(steps) if bounded else None
        gap, done, counts = _cut_into_blocks(steps, length or int(steps.max(initial=1)))
        dts = (np.diff(ts) / np.maximum(steps, 1))[gap]
        blocks = (ts[gap] + done * dts, dts, counts, gap)
        return cls._of(ts, steps, blocks, length, len(gap) if bounded else len(ts))

    @classmethod
    def through(cls, ts: np.ndarray, times: np.ndarray, bounded: bool) -> "Schedule":
        """Step from each of the `times` to the next. Every one of `ts` is among them."""
        direction = np.sign(times[-1] - times[0])
        places = np.searchsorted(direction * times, direction * ts)
        steps = np.diff(places)
        length = _block_length(steps) if bounded else None
        gap, done, counts = _cut_into_blocks(steps, length or 1)
        index = places[gap] + done
        if length is not None:
            index = index[:, None] + np.minimum(np.arange(length), counts[:, None] - 1)
        size = len(gap) if bounded else -(-len(gap) // _PADDING) * _PADDING
        return cls._of(ts, steps, (times[index], np.diff(times)[index], counts, gap), length, size)

    @classmethod
    def _of(
        cls, ts: np.ndarray, steps: np.ndarray, blocks: tuple, length: int | None, size: int
    ) -> "Schedule":
        """From each block's start, step, count and gap, with empty blocks up to `size`."""
        slots = np.concatenate([[0], np.cumsum(steps > 0)])
        *columns, gap = blocks
        padded = (
            np.concatenate([x, np.zeros((size - len(x), *x.shape[1:]), x.dtype)])
            for x in (*columns, slots[gap + 1])
        )
        on_device = jax.device_put([ts, slots, *padded, np.abs(blocks[1]).max(initial=0)])
        return cls(*on_device, length=length)  # type: ignore[misc]

    @classmethod
    def single(cls, t: Float[Array, ""], dt: Float[Array, ""]) -> "Schedule":
        one = jnp.ones(1, int)
        return cls(jnp.stack([t, t + dt]), jnp.arange(2), t[None], dt[None], one, one, abs(dt), 1)

    @property
    def duration(self) -> Float[Array, ""]:
        """The last time less the first, free of the round-off of times far from zero."""
        if self.dts.ndim == 1:
            return (self.dts * self.counts).sum()
        return self.dts.sum(where=jnp.arange(self.dts.shape[1]) < self.counts[:, None])

    def last_and_longest(
        self, index: Int[Array, ""]
    ) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
        """The times and the lengths of those two steps, of the gap that ends at this saved time."""
        # A block that lists its steps is filled up with its last.
        inside = self.targets.reshape(-1, *[1] * (self.dts.ndim - 1)) == self.slots[index]
        lengths = jnp.where(inside, jnp.abs(self.dts), 0).ravel()
        last, longest = jnp.where(lengths > 0, jnp.arange(len(lengths)), 0).max(), lengths.argmax()
        times = jnp.stack([self.ts[index], self.starts.ravel()[longest]])
        return times, lengths[jnp.stack([last, longest])]

    def cut_first_step(self, cut: Bool[Array, ""], dtype: DTypeLike) -> "Schedule":
        """Where `cut`, take the first step in three pieces; in float64, near 1e-8 and 1e-4."""
        if not len(self.dts):
            return self
        small = float(jnp.finfo(dtype).eps) ** (1 / 4)
        edges = jnp.where(cut, jnp.array([0, small**2, small, 1]), jnp.array([0, 0, 0, 1]))
        edges = jnp.multiply.outer(edges.astype(self.dts.dtype), self.dts[0])
        pieces = {
            "starts": self.starts[0] + edges[:3],
            "dts": jnp.diff(edges, axis=0),
            "counts": jnp.array([cut, cut, True]) * self.counts[0],
            "targets": jnp.full(3, self.targets[0]),
        }
        joined: dict[str, Any] = {
            k: jnp.concatenate([x, getattr(self, k)[1:]]) for k, x in pieces.items()
        }
        return dataclasses.replace(self, **joined)


def _block_length(steps: np.ndarray) -> int:
    count = int(steps.sum())
    return 1 if count <= _SHORT_RUN else math.ceil(min(count**0.5, count / np.count_nonzero(steps)))


def _cut_into_blocks(steps: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block: its gap, the steps of that gap before it, and its own steps.

    The very first step is a block of its own, so that it can be cut.
    """
    first = (steps > 0) & (np.cumsum(steps > 0) == 1)
    blocks = first - (first - steps) // length
    gap = np.repeat(np.arange(len(steps)), blocks)
    number = np.arange(len(gap)) - (np.cumsum(blocks) - blocks)[gap]
    done, end = (np.maximum(first[gap] + (number + k - first[gap]) * length, 0) for k in (0, 1))
    return gap, done, np.minimum(end, steps[gap]) - done
