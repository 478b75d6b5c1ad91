"""The entries that a surrogate has beyond the solution of its steering samples."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..core.archive import Archive, Entries, complex_name, to_host
from ..core.status import Verdict
from ..core.trees import key_paths, read_tree, tree_entries
from ..evaluators.sampled.evaluator import SiteRider
from ..results.files import Record
from ..riders.replay import Replay
from ..solver.state import State, at_index
from .coverage import Coverage
from .predictor import Predictor, ReducedPredictor
from .rules import Predict, read_starter, starter_entries, witness_entries
from .tape import read_replay, replay_entries


def fit_entries(
    predictor: Predictor, verdict: Verdict, params: PyTree, predict: Predict
) -> Entries:
    assert isinstance(predictor, ReducedPredictor)
    start, carrier, coverage = predictor.start, predictor.carrier, predictor.coverage
    if not isinstance(carrier, Replay):
        raise ValueError(
            "This surrogate solves its steering samples again at each call, so it cannot be saved. "
            'Fit with `evaluator="sampled"` or, if H is a polynomial, declare its `degree` and use '
            '`evaluator="polynomial"`. Neither applies if H is linear in a parameter as large as a '
            "field: keep the parameters and `fit` again, or save `surrogate.solution`."
        )
    return {
        "start/modes": start.modes,
        "start/amplitudes": to_host(start.amplitudes)[:, : start.count],
        "status_at": to_host(verdict.where).astype(np.float64),
        "params/paths": key_paths(params),
        **tree_entries("params", params),
        "coverage/scales": coverage.scales,
        "coverage/size": coverage.size,
        "coverage/metric": coverage.metric,
        "coverage/centre": coverage.centre,
        "coverage/most_missed": coverage.most_missed,
        "coverage/most_distant": coverage.most_distant,
        **{f"coverage/range/{i}": limits for i, limits in enumerate(coverage.ranges)},
        **replay_entries(carrier),
        **starter_entries(predictor.starter),
        **(witness_entries(predict, params) if isinstance(carrier.rider, SiteRider) else {}),
    }


def read_params(archive: Archive, count: int) -> tuple[PyTree, list[str]]:
    """The steering samples, and the key paths that their leaves had."""
    params = read_tree(archive, "params")
    with archive.blamed("`params/skeleton` is not a pytree"):
        lengths = [leaf.shape[:1] for leaf in jax.tree.leaves(params)]
    archive.require(set(lengths) == {(count,)}, f"`params/` does not hold {count} samples")
    return params, archive.read("params/paths", "text", (len(lengths),)).tolist()


def read_fit(archive: Archive, record: Record, params: PyTree) -> tuple[Verdict, ReducedPredictor]:
    first = at_index(record.states, 0)
    complex_ = complex_name(first.layout.dtype)
    arrays = {
        "modes": archive.read("start/modes", complex_, first.modes.shape),
        "amplitudes": archive.read("start/amplitudes", complex_, first.amplitudes.shape),
        "active": np.int32(len(first.modes)),
    }
    where = jax.device_put(archive.read("status_at", "float").astype(float))
    return Verdict(record.status, where), ReducedPredictor(
        dataclasses.replace(first, **jax.device_put(arrays)),
        read_replay(archive, record, params),
        _read_coverage(archive, first, record.frame.field_count, params),
        read_starter(archive, first, record.frame.field_count),
    )


def _read_coverage(archive: Archive, state: State, fields: int, params: PyTree) -> Coverage:
    def read(name: str, *shape: int) -> Array:
        return jax.device_put(archive.read(f"coverage/{name}", state.layout.dtype.name, shape))

    directions = 2 * len(state.modes) + len(state.casimirs)
    ranges = tuple(
        archive.optional(f"coverage/range/{i}", "float", (2, *leaf.shape[1:]))
        for i, leaf in enumerate(jax.tree.leaves(params))
    )
    if "coverage/units" in archive:
        # Version 1 has the weights of the fields' squared norms.
        scales = read("units", fields) ** -0.5
        size = jax.device_put(np.ones((), scales.dtype))
    else:
        scales, size = read("scales", fields), read("size")
    return Coverage(
        scales=scales,
        size=size,
        metric=read("metric", directions, directions),
        centre=read("centre", directions),
        most_missed=read("most_missed"),
        most_distant=read("most_distant"),
        ranges=jax.device_put(ranges),
    )
