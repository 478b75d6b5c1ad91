"""Solve the pilots at full order, by the scheme that the reduced model will use.

Only a single step is compiled. The loops run on the host, so any steps can be tried for free.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..coordinates import Frame
from ..core.compiling import jit_for
from ..core.linalg import split
from ..core.rows import Fields
from ..methods.unreduced import FullScheme, usual_method
from ..problem.problem import replaced, with_frame
from ..problem.system import System
from .norms import Rows, Sizes, distances, leaf_norms, mean_norm
from .strata import Strata

# Pilots go through a step in batches of about this many entries.
_BATCH_ENTRIES = 2**16
# How many entries of the pilots' states are kept, over all times.
_KEPT_ENTRIES = 2**26
_FEWEST_KEPT, _MOST_KEPT = 3, 200


class Flight(NamedTuple):
    """The pilots along some steps."""

    # At the times that were to be kept.
    states: list[Rows]
    # The farthest that each leaf gets from its start.
    reach: Sizes


class Pilots:
    def __init__(self, system: System, params: PyTree, strata: Strata, size: int | None = None):
        self.system, self.strata, self.layout = system, strata, system.layout
        count = len(strata.samples)
        self.params = jax.tree.map(lambda x: x[strata.samples], params)
        batches = math.ceil(count / max(_BATCH_ENTRIES // system.entries, 12))
        self.size = size or math.ceil(count / batches)
        # The last batch is filled up with repeats.
        rows = np.resize(np.arange(count), (-(-count // self.size), self.size))
        self._batches = [
            jax.device_put(jax.tree.map(lambda x, r=r: x[r], self.params)) for r in rows
        ]
        initial = jit_for(self.size * system.entries, _initial)
        self.starts = [initial(system, batch) for batch in self._batches]
        self.start = self.join(self.starts)

    def in_frame(self, frame: Frame) -> "Pilots":
        other = copy.copy(self)
        other.system = replaced(self.system, problem=with_frame(self.system.problem, frame))
        return other

    def scouts(self) -> "Pilots":
        """The first batch alone, with equal shares."""
        other, count = copy.copy(self), min(self.size, len(self.strata.samples))
        other.strata = Strata(
            self.strata.samples[:count], np.full(count, 1 / count), np.zeros(count, bool)
        )
        other._batches, other.starts = self._batches[:1], self.starts[:1]
        other.start = other.join(other.starts)
        other.params = jax.tree.map(lambda x: x[:count], self.params)
        return other

    def step(self, states: list[Fields], t: float, dt: float) -> list[Fields]:
        """Advance each batch."""
        times = np.array([t, dt])
        return [
            _step(self.system, *pair, times) for pair in zip(self._batches, states, strict=True)
        ]

    def mean_distance(self, a: Rows, b: Rows) -> Sizes:
        return mean_norm(distances(a, b, self.layout), self.strata.shares)

    def sizes(self) -> tuple[Sizes, Sizes]:
        """Each leaf's size at the start, and the round-off that q + ip leaves in it."""
        _, rows = self.coordinates(self.start)
        size, turned = (
            mean_norm(leaf_norms(fields, self.layout), self.strata.shares)
            for fields in (self.start, tuple(x[len(x) // 2 :] for x in rows))
        )
        return size, float(np.finfo(self.layout.dtype).eps) * np.maximum(size, turned)

    def coordinates(self, state: Rows) -> tuple[Complex[np.ndarray, "samples pairs"], Rows]:
        """The pilots' c; and the user's fields for c, above those for ic."""
        count, convert = len(state[0]), jit_for(self.size * self.system.entries, _coordinates)
        rows = np.resize(np.arange(count), (-(-count // self.size), self.size))
        parts = [convert(self.system.problem.frame, tuple(x[r] for x in state)) for r in rows]
        c, *fields = (np.concatenate(x, axis=-2)[..., :count, :] for x in zip(*parts, strict=True))
        return c[0], tuple(x.reshape(2 * count, -1) for x in fields)

    def most_kept(self) -> int:
        """At how many times the pilots' states fit in memory."""
        entries = len(self.strata.samples) * self.system.entries
        return int(np.clip(_KEPT_ENTRIES // entries, _FEWEST_KEPT, _MOST_KEPT))

    def fly(self, times: np.ndarray, kept: np.ndarray, tick: Callable[[], Any]) -> Flight:
        """Step through the `times`, and keep the states at those that are `kept`."""
        states, wanted = self.starts, set(kept.tolist())
        found, reach = {times[0]: self.start}, self.mean_distance(self.start, self.start)
        for t, end in itertools.pairwise(times):
            states = self.step(states, t, end - t)
            rows = self.join(states)
            reach = np.maximum(reach, self.mean_distance(rows, self.start))
            tick()
            if end in wanted:
                found[end] = rows
            if not np.isfinite(reach).all():
                break
        return Flight([found.get(t, tuple(np.nan * x for x in self.start)) for t in kept], reach)

    def join(self, batches: list[Fields]) -> Rows:
        """The batches as one row for each pilot, on the host."""
        count = len(self.strata.samples)
        if len(batches) == 1:
            return tuple(np.asarray(x)[:count] for x in batches[0])
        return tuple(np.concatenate(x)[:count] for x in zip(*batches, strict=True))


def _initial(system: System, params: PyTree) -> Fields:
    return jax.vmap(system.initial)(params)


def _coordinates(frame: Frame, fields: Fields) -> tuple[Array, ...]:
    frame = frame.frozen(fields[0].dtype)
    c = frame.encode(fields)
    return c[None], *(split(x.conj()).reshape(2, *x.shape) for x in frame.synthesize(c))


@jax.jit
def _step(system: System, params: PyTree, fields: Fields, times: Float[Array, " 2"]) -> Fields:
    scheme = FullScheme(system, params, fields, usual_method(system), together=True)
    state, _ = scheme.step(scheme.encode(fields), times[0], times[1].astype(system.layout.dtype))
    return scheme.decode(state)
