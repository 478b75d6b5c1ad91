"""Choose the pilots, and the share of the ensemble that each stands for.

The most unusual samples are all taken, and stand for themselves. The rest are drawn at random.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core import devices
from ..core.chunks import chunk_size, finite_samples, map_chunks
from ..core.compiling import jit_for
from ..core.linalg import dot, noise
from ..core.status import Status, Verdict, announce_if_known
from ..problem.system import System

# How many random combinations describe a sample's start, or a wide parameter.
_SKETCH = 24
_MOST_UNUSUAL = 16
_MOST_PARAMETERS = 64


class Strata(NamedTuple):
    """The pilots, with the most unusual first. The shares sum to one."""

    samples: Int[np.ndarray, " pilots"]
    shares: Float[np.ndarray, " pilots"]
    # False for those that stand only for themselves.
    drawn: Bool[np.ndarray, " pilots"]


class Census:
    """An order of the samples of positive weight, whose beginning is a set of pilots."""

    def __init__(self, system: System, params: PyTree, weights: Float[np.ndarray, " samples"]):
        sketch = jit_for(system.entries * len(weights), _sketch)
        traits, verdict = devices.on_host(sketch(system, params))
        announce_if_known(verdict)
        self.weights = weights = weights / weights.max() / (weights / weights.max()).sum()
        counted = np.flatnonzero(weights > 0)
        starts, values = (_standardise(x[counted]) for x in traits)
        ends = np.concatenate([values.argmax(axis=0), values.argmin(axis=0)])
        ends = ends[np.argsort(-np.abs(np.concatenate([values.max(axis=0), values.min(axis=0)])))]
        # A sample that holds much of the weight cannot be left to chance either.
        heavy = np.flatnonzero(weights[counted] > 1 / _MOST_UNUSUAL)
        lists = (heavy, _worst_fitted(np.hstack([starts, values])), ends)
        mixed = (int(i) for row in itertools.zip_longest(*lists) for i in row if i is not None)
        self.unusual = counted[list(dict.fromkeys(mixed))[: _MOST_UNUSUAL + len(heavy)]]
        # The largest keys are a draw by weight (Efraimidis and Spirakis, 2006).
        rest = np.setdiff1d(counted, self.unusual)
        keys = np.log(weights[rest]) + np.random.default_rng(0).gumbel(size=len(rest))
        self.rest, self._keys = rest[np.argsort(-keys)], np.sort(keys)[::-1]

    def __len__(self) -> int:
        return len(self.unusual) + len(self.rest)

    def strata(self, count: int) -> Strata:
        drawn = self.rest[: count - len(self.unusual)]
        shares = self.weights[drawn]
        if len(drawn) < len(self.rest):
            # Each weight over the chance that its key beats the first one left out.
            shares = shares / -np.expm1(-np.exp(np.log(shares) - self._keys[len(drawn)]))
            shares *= self.weights[self.rest].sum() / shares.sum()
        by_chance = np.arange(len(self.unusual) + len(drawn)) >= len(self.unusual)
        return Strata(
            np.concatenate([self.unusual, drawn]),
            np.concatenate([self.weights[self.unusual], shares]),
            by_chance & (len(drawn) < len(self.rest)),
        )


def _sketch(system: System, params: PyTree) -> tuple[tuple[Array, Array], Verdict]:
    """A few numbers for each sample's start, and for its parameters."""
    dtype = system.layout.dtype

    def shrink(rows: Array) -> Array:
        return dot(rows, noise((rows.shape[1], _SKETCH), dtype) / rows.shape[1])

    def on_chunk(params: PyTree, _: Array) -> tuple:
        return jnp.hstack([shrink(field) for field in jax.vmap(system.initial)(params)]), None

    starts, _ = map_chunks(on_chunk, params, chunk_size(system.sample_bytes))
    values = [starts[:, :0]]
    for leaf in jax.tree.leaves(params):
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            rows = leaf.reshape(len(leaf), -1)
            for part in (rows.real, rows.imag) if jnp.iscomplexobj(rows) else (rows,):
                part = part.astype(dtype)
                values.append(shrink(part) if rows.shape[1] > _MOST_PARAMETERS else part)
    verdict = devices.flag_first_sample(~finite_samples(starts, params), Status.NOT_FINITE, None)
    return (starts, jnp.hstack(values)), verdict


def _standardise(traits: Float[np.ndarray, "samples k"]) -> Float[np.ndarray, "samples varying"]:
    """The columns that vary, in standard deviations from their mean."""
    eps = np.finfo(traits.dtype).eps
    traits = np.nan_to_num(traits).astype(float)
    traits /= np.abs(traits).max(axis=0, initial=np.finfo(float).tiny)
    spread = traits.std(axis=0)
    varies = np.ptp(traits, axis=0) > 10 * eps
    return (traits - traits.mean(axis=0))[:, varies] / spread[varies]


def _worst_fitted(traits: Float[np.ndarray, "samples k"]) -> list[int]:
    """In turn, the sample that lies farthest from the span of those before it."""
    if not traits.size:
        return [0]
    # Every direction counts alike, so that one which only a rare sample has stands out.
    vectors, values, _ = np.linalg.svd(traits, full_matrices=False)
    left, found = vectors * np.minimum(values / (1e-3 * values[0]), 1), []
    for _ in range(min(_MOST_UNUSUAL, *left.shape)):
        lengths = np.linalg.norm(left, axis=1)
        found.append(int(lengths.argmax()))
        direction = left[found[-1]] / (lengths.max() or 1)
        left -= np.outer(left @ direction, direction)
    return found
