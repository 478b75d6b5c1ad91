"""The entries that a surrogate has beyond the solution of its steering samples."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from ..core.archive import Archive, Entries
from ..core.schema import Codec, Entry, Maybe, Record, Schema
from ..core.status import Verdict
from ..core.trees import key_paths, read_tree, tree_entries
from ..evaluators.files import STARTER
from ..interpolation.interpolant import Fitted, Interpolant
from ..interpolation.kernels import Values
from ..results.files import codec_of
from ..results.plan_files import INTERPOLANT, check_nodes
from ..results.solution import Solution
from ..solver.replay import Replay
from ..solver.state import at_index
from .coverage import Coverage
from .fingerprint import Predict, witness_entries
from .predictor import PlannedPredictor, Predictor, ReducedPredictor
from .tape import read_replay, replay_entries

_VERDICT: Schema = {"where": Entry("status_at", "time")}
_START: Schema = {
    "modes": Entry("start/modes", "complex", "rank pairs"),
    "amplitudes": Entry("start/amplitudes", "complex", "rank samples"),
}
_UNITS: Schema = {
    "scales": Entry("coverage/scales", "real", "fields"),
    "size": Entry("coverage/size", "real"),
}
_COVERAGE: Schema = {
    "metric": Entry("coverage/metric", "real", "directions directions"),
    "centre": Entry("coverage/centre", "real", "directions"),
    "most_missed": Entry("coverage/most_missed", "real"),
    "most_distant": Entry("coverage/most_distant", "real"),
}


_LIKE: Schema = {
    "coefficients": Entry("coefficients", "complex", "1 times values"),
    "angles": Maybe(Entry("angles", "float", "1 times")),
}
_FITTED: Schema = {
    "interpolant": Record(Interpolant, INTERPOLANT),
    "weights": Entry("weights", "float", "cells nodes k"),
    "means": Entry("means", "float", "cells k"),
    "like": Record(Values, _LIKE),
}
_PLANNED = Record(PlannedPredictor, {"fitted": Maybe(Record(Fitted, _FITTED, "fitted"))})


def fit_entries(
    solution: Solution, predictor: Predictor, verdict: Verdict, predict: Predict
) -> Entries:
    codec, params = codec_of(solution.states), solution.params
    entries = {"params/paths": key_paths(params), **tree_entries("params", params)}
    entries |= codec.write(_VERDICT, verdict)
    if isinstance(predictor, PlannedPredictor):
        return entries | _PLANNED.write(predictor, codec)
    start, carrier, coverage = predictor.start, predictor.carrier, predictor.coverage
    if not isinstance(carrier, Replay):
        raise ValueError(
            "This surrogate solves its steering samples again at each call, so it cannot be saved. "
            'Fit with `evaluator="sampled"` or, if H is a polynomial, declare its `degree` and use '
            '`evaluator="polynomial"`. Neither applies if H is linear in a parameter as large as a '
            "field: keep the parameters and `fit` again, or save `surrogate.solution`."
        )
    starter = predictor.starter and predictor.starter.settled()
    return entries | {
        **codec.write(_START, start),
        **codec.write(_UNITS | _COVERAGE, coverage),
        **{f"coverage/range/{i}": limits for i, limits in enumerate(coverage.ranges)},
        **replay_entries(carrier, codec),
        **({} if starter is None else STARTER.write(starter, codec)),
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
        codec.sizes["values"] = len(first.modes) + len(first.casimirs)
        planned, plan = _PLANNED.read(archive, codec), solution.plan
        whole = (planned.fitted is None) == (solution.route == "full")
        archive.require(whole and plan and plan.route == solution.route, "it lacks its plan or fit")
        if plan is not None and planned.fitted is not None:
            check_nodes(archive, planned.fitted.interpolant, plan)
        return verdict, planned
    codec.sizes["fields"] = solution.frame.field_count
    active = jax.device_put(np.int32(len(first.modes)))
    predictor = ReducedPredictor(
        dataclasses.replace(first, active=active, **codec.read(archive, _START)),
        read_replay(archive, codec, solution),
        _read_coverage(archive, codec, solution.params),
        STARTER.read(archive, codec),
    )
    return verdict, predictor


def _read_coverage(archive: Archive, codec: Codec, params: PyTree) -> Coverage:
    ranges = tuple(
        archive.optional(f"coverage/range/{i}", "float", (2, *leaf.shape[1:]))
        for i, leaf in enumerate(jax.tree.leaves(params))
    )
    if "coverage/units" in archive:
        # Version 1 has the weights of the fields' squared norms.
        weights = Entry("coverage/units", "real", "fields").read(archive, codec)
        units = {"scales": weights**-0.5, "size": jax.device_put(np.ones((), weights.dtype))}
    else:
        units = codec.read(archive, _UNITS)
    return Coverage(**units, **codec.read(archive, _COVERAGE), ranges=jax.device_put(ranges))
