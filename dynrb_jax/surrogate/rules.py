"""The entries of a sampled surrogate: its rider, its start, and the results of a few samples.

Those are computed again on loading, to test that the rules still apply.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..core.archive import Archive, Entries, complex_name, to_host
from ..core.chunks import count_samples, take_samples
from ..core.trees import read_tree, tree_entries
from ..evaluators.sampled.evaluator import SiteRider
from ..riders.start import SKETCH, SampledStart
from ..solver.state import State

# The amplitudes of some samples at each saved time.
Predict = Callable[[PyTree], Array]

# Few, since they are solved again at every load.
_CHECKED_SAMPLES = 8
_SIZES = range(2**31)


def rider_entries(rider: SiteRider) -> Entries:
    return {"rider/features": rider.features, "rider/own": rider.own}


def read_rider(archive: Archive, rank: int) -> SiteRider:
    sizes = (archive.read(f"rider/{name}", "integer", (), _SIZES) for name in ("features", "own"))
    return SiteRider(rank, *map(int, sizes))


def starter_entries(starter: SampledStart | None) -> Entries:
    if starter is None or (starter := starter.settled()) is None:
        return {}
    return {"start/sketches": starter.sketches, **tree_entries("start/rule", starter.rule)}


def read_starter(archive: Archive, state: State, fields: int) -> SampledStart | None:
    shape = (fields, SKETCH, 2 * len(state.modes) + len(state.casimirs))
    sketches = archive.optional("start/sketches", state.layout.dtype.name, shape)
    if sketches is None:
        return None
    return SampledStart(read_tree(archive, "start/rule"), jax.device_put(sketches))


def witness_entries(predict: Predict, params: PyTree) -> Entries:
    samples = np.unique(np.linspace(0, count_samples(params) - 1, _CHECKED_SAMPLES).astype(int))
    return {"check/riders": samples, "check/ridden": predict(take_samples(params, samples))}


def rules_apply(archive: Archive, predict: Predict, params: PyTree, states: State) -> bool:
    samples = archive.read("check/riders", "integer", (None,), range(count_samples(params)))
    dtype, shape = states.layout.dtype, (*states.modes.shape[:2], len(samples))
    old = archive.read("check/ridden", complex_name(dtype), shape)
    try:
        new = to_host(predict(take_samples(params, samples)))
    except Exception:  # Rules for other islands may fail in any way.
        return False
    size = np.abs(old).max(axis=(1, 2), keepdims=True, where=np.isfinite(old), initial=0)
    slack = np.finfo(dtype).eps ** 0.4 * size
    return new.shape == shape and np.allclose(new, old, rtol=0, atol=slack, equal_nan=True)
