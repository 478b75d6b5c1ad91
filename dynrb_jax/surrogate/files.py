"""The entries that a surrogate has beyond the solution of its steering samples."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from ..core.archive import Archive, Entries
from ..core.schema import Codec, Entry
from ..core.status import Verdict
from ..core.trees import key_paths, read_tree, tree_entries
from ..evaluators.files import read_starter
from ..results.files import codec_of
from ..results.solution import Solution
from ..solver.replay import Replay
from ..solver.state import at_index
from .coverage import Coverage
from .fingerprint import Predict, witness_entries
from .planned import PlannedPredictor, planned_entries, read_planned
from .predictor import Predictor, ReducedPredictor
from .tape import read_replay, replay_entries

_VERDICT = {"where": Entry("status_at", "time")}
_START = {
    "modes": Entry("start/modes", "complex", "rank pairs"),
    "amplitudes": Entry("start/amplitudes", "complex", "rank samples"),
}
_UNITS = {
    "scales": Entry("coverage/scales", "real", "fields"),
    "size": Entry("coverage/size", "real"),
}
_COVERAGE = {
    "metric": Entry("coverage/metric", "real", "directions directions"),
    "centre": Entry("coverage/centre", "real", "directions"),
    "most_missed": Entry("coverage/most_missed", "real"),
    "most_distant": Entry("coverage/most_distant", "real"),
}


def fit_entries(
    predictor: Predictor, verdict: Verdict, params: PyTree, predict: Predict
) -> Entries:
    entries = {"params/paths": key_paths(params), **tree_entries("params", params)}
    entries |= Codec(np.dtype(float)).write(_VERDICT, verdict)
    if isinstance(predictor, PlannedPredictor):
        return entries | planned_entries(predictor)
    assert isinstance(predictor, ReducedPredictor)
    start, carrier, coverage = predictor.start, predictor.carrier, predictor.coverage
    if not isinstance(carrier, Replay):
        raise ValueError(
            "This surrogate solves its steering samples again at each call, so it cannot be saved. "
            'Fit with `evaluator="sampled"` or, if H is a polynomial, declare its `degree` and use '
            '`evaluator="polynomial"`. Neither applies if H is linear in a parameter as large as a '
            "field: keep the parameters and `fit` again, or save `surrogate.solution`."
        )
    codec, starter = codec_of(carrier.steering), predictor.starter and predictor.starter.settled()
    return entries | {
        **codec.write(_START, start),
        **codec.write(_UNITS | _COVERAGE, coverage),
        **{f"coverage/range/{i}": limits for i, limits in enumerate(coverage.ranges)},
        **replay_entries(carrier),
        **({} if starter is None else starter.entries()),
        **(witness_entries(predict, params) if predictor.tied_to_graph else {}),
    }


def read_params(archive: Archive, count: int) -> tuple[PyTree, list[str]]:
    """The steering samples, and the key paths that their leaves had."""
    params = read_tree(archive, "params")
    with archive.blamed("`params/skeleton` is not a pytree"):
        lengths = [leaf.shape[:1] for leaf in jax.tree.leaves(params)]
    archive.require(set(lengths) == {(count,)}, f"`params/` does not hold {count} samples")
    return params, archive.read("params/paths", "text", (len(lengths),)).tolist()


def read_fit(archive: Archive, solution: Solution) -> tuple[Verdict, Predictor]:
    first, codec = at_index(solution.states, 0), codec_of(solution.states)
    verdict = Verdict(solution.status, **codec.read(archive, _VERDICT))
    if solution.route != "reduced":
        return verdict, read_planned(archive, solution)
    codec.sizes["fields"] = solution.frame.field_count
    active = jax.device_put(np.int32(len(first.modes)))
    predictor = ReducedPredictor(
        dataclasses.replace(first, active=active, **codec.read(archive, _START)),
        read_replay(archive, solution),
        _read_coverage(archive, codec, solution.params),
        read_starter(archive, first, solution.frame.field_count),
    )
    return verdict, predictor


def _read_coverage(archive: Archive, codec: Codec, params: PyTree) -> Coverage:
    ranges = tuple(
        archive.optional(f"coverage/range/{i}", "float", (2, *leaf.shape[1:]))
        for i, leaf in enumerate(jax.tree.leaves(params))
    )
    if "coverage/units" in archive:
        # Version 1 has the weights of the fields' squared norms.
        (weights,) = codec.read(archive, {"": Entry("coverage/units", "real", "fields")}).values()
        units = {"scales": weights**-0.5, "size": jax.device_put(np.ones((), weights.dtype))}
    else:
        units = codec.read(archive, _UNITS)
    return Coverage(**units, **codec.read(archive, _COVERAGE), ranges=jax.device_put(ranges))
