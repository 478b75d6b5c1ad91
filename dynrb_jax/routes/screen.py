"""The *screen*: a few numbers that are cheap to find for every sample, and jump where H does.

They are random sums of each sample's start, and of its force at states that the pilots passed
through. Where a fit misses them, it may miss something that no solved neighbour shows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import chunk_size, map_chunks, take_samples
from ..core.compiling import jit_soon
from ..core.linalg import dot, noise
from ..core.threads import map_threads
from ..problem.system import System
from ..solver import costs
from .sweep import Sweep

# The sums of the start, and as many of the force.
_SUMS = 4
# The force is taken at from the first to the second number of instants, as far as the third pays.
_FEWEST_INSTANTS, _MOST_INSTANTS, _COST = 2, 64, 0.3 * costs.SECOND
# So many samples are always screened; and more, for up to this part of the cost so far.
_FEWEST_SAMPLES, _SHARE = 20_000, 0.1
# The entries that one call works through; and those in all, past which optimising it pays.
_CALL_ENTRIES, _FEW_ENTRIES = 2**22, 2**21
# A sum that is not finite counts as this many times the largest other.
_OUTLIER = 10


class Screen:
    def __init__(self, sweep: Sweep):
        self.sweep, referee, random = sweep, sweep.referee, sweep.random
        affordable = _COST / (sweep.count * referee.gradient)
        instants = int(np.clip(affordable, _FEWEST_INSTANTS, _MOST_INSTANTS))
        fractions = (np.arange(instants) + random.uniform(size=instants)) / instants
        self._times = sweep.ts[0] + fractions * (sweep.ts[-1] - sweep.ts[0])
        stops = np.abs(referee.stops - self._times[:, None]).argmin(axis=1)
        self._states = referee.states[np.arange(instants) % len(referee.states), stops]
        self._cost, entries = (instants + 1) * referee.gradient, instants * sweep.system.entries
        self._size = min(max(_CALL_ENTRIES // entries, 1), sweep.count)
        self._program = jit_soon(_sums, sweep.count * entries <= _FEW_ENTRIES)
        self._sums, self._seen = np.zeros((sweep.count, 2 * _SUMS)), np.zeros(sweep.count, bool)
        self._order = random.permutation(sweep.count)
        sweep.spent += costs.COMPILING_FULL / 3

    @property
    def sums(self) -> Float[np.ndarray, "samples sums"]:
        """Each over its largest size."""
        finite = np.isfinite(self._sums)
        sizes = np.abs(self._sums).max(axis=0, where=finite, initial=np.finfo(float).tiny)
        return np.where(finite, self._sums / sizes, _OUTLIER)

    def widen(self) -> Bool[np.ndarray, " samples"]:
        """Screen the solved samples, and as many others as is affordable. Returns all so far."""
        sweep, wanted = self.sweep, self.sweep.solved
        count = max(_FEWEST_SAMPLES, int(max(_COST, _SHARE * sweep.cost) / self._cost))
        wanted[self._order[:count]] = True
        if len(new := np.flatnonzero(wanted & ~self._seen)):
            rows = np.resize(new, (-(-len(new) // self._size), self._size))
            # The first call compiles, which every thread would do again.
            parts = [self._run(rows[0]), *map_threads(self._run, rows[1:])]
            self._sums[new], self._seen[new] = np.concatenate(parts)[: len(new)], True
            sweep.spent += rows.size * self._cost
            sweep.refuse_bad_starts(~np.isfinite(self._sums[:, 0]))
        return self._seen

    def _run(self, rows: np.ndarray) -> np.ndarray:
        params = take_samples(self.sweep.params, rows)
        return np.asarray(self._program(self.sweep.system, params, self._states, self._times))


def _sums(
    system: System, params: PyTree, states: Float[Array, "instants entries"], times: Array
) -> Float[Array, "samples sums"]:
    dtype, fields = system.layout.dtype, system.frame.field_count
    mixing = jnp.split(noise((_SUMS, system.entries), dtype) / system.entries, fields, axis=1)
    signs = noise((len(times), _SUMS), dtype, seed=1)

    def on_sample(sample: PyTree) -> Array:
        def of_force(instant: tuple) -> Array:
            state, t, sign = instant
            gradient = system.gradient(tuple(jnp.split(state, fields)), sample, t)
            return sign * sum(map(dot, mixing, gradient))

        of_start = sum(map(dot, mixing, system.initial(sample)))
        return jnp.hstack([of_start, jax.lax.map(of_force, (states, times, signs)).sum(axis=0)])

    def on_chunk(params: PyTree, _: Array) -> tuple:
        return jax.vmap(on_sample)(params), None

    size = chunk_size(4 * system.sample_bytes, fewest=4)
    return map_chunks(on_chunk, params, size, recompute=False)[0]
