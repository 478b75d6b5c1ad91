"""The entries under `plan/`."""

from typing import get_args

import numpy as np

from ..coordinates.files import FrameForm, layout_entries, read_layout
from ..core.archive import Archive, Entries, for_file, in_folder
from ..core.chunks import count_samples
from ..core.schema import Codec, Entry, Maybe, OneOf, Record, Schema, Tree, as_tuples, count_entry
from ..evaluators.choice import EvaluatorName
from ..evaluators.sampled.options import Sampled
from ..full.splittings import OwnFourier, Plain, Shared
from ..full.stepping import Control
from ..full.traced import Solving
from ..interpolation.interpolant import Interpolant
from ..interpolation.points import Standardiser
from .plan import ROUTES, Plan, Reason

ROUTE = OneOf("route", {name: name for name in ROUTES})
_PAIRS = count_entry("pairs")
_SAMPLING: Schema = {name: Maybe(count_entry(name)) for name in ("sites", "probes")}
_CONTROL: Schema = {
    **{name: Entry(name, "time") for name in ("tolerance", "first", "longest")},
    "typical": Entry("typical", "time", "parts"),
}
_STANDARDISER: Schema = {
    "varying": Entry("varying", "index", "dims", within="columns"),
    "labels": Entry("labels", "bool", "dims"),
    **{name: Entry(name, "time", "dims") for name in ("knees", "centre", "spread")},
}
INTERPOLANT: Schema = {
    "limits": Entry("limits", "time", "2 columns"),
    "standardiser": Record(Standardiser, _STANDARDISER),
    "boxes": Entry("boxes", "time", "cells 2 dims"),
    "metrics": Entry("metrics", "time", "cells dims dims"),
    **{name: Entry(name, "bool", "cells") for name in ("gaussian", "unwound")},
    **{name: Entry(name, "time", "cells") for name in ("jitters", "radii")},
    "rows": Entry("rows", "index", "cells nodes", within=range(-1, 2**31)),
    "nodes": Entry("nodes", "time", "cells nodes dims"),
    "doubtful": Entry("doubtful", "bool", "cells nodes"),
}


def _schema(frame: FrameForm) -> Schema:
    shared = Record(Shared, {"frame": frame})
    splittings = {"plain": Record(Plain), "own": Record(OwnFourier), "shared": shared}
    solving: Schema = {
        "splitting": OneOf("splitting", splittings),
        "control": Record(Control, _CONTROL, "control"),
        "most": count_entry("most_steps"),
        "rank": count_entry("rank"),
        "units": Entry("units", "double", "entries"),
        "is_complex": Entry("complex", "bool", to=bool),
        "rtol": Entry("rtol", "double", to=np.asarray),
    }
    return {
        "frame": frame,
        "route": ROUTE,
        "rank": count_entry("rank"),
        "evaluator": OneOf("evaluator", {name: name for name in get_args(EvaluatorName)}),
        **{name: Entry(name, "double", to=np.float64) for name in ("error", "speedup")},
        **{name: Entry(name, "double", name, to=as_tuples) for name in ("saved", "edges")},
        "degree": Maybe(count_entry("degree")),
        "sampling": Record(Sampled, _SAMPLING, "sampled"),
        "reason": Entry("reason", "code", within=range(len(Reason)), to=np.int32),
        "attempts": Entry("attempts", "double", "attempts 5", to=np.asarray),
        "samples": Maybe(Tree("samples", by_attribute=True)),
        "solving": Maybe(Record(Solving, solving, "solving")),
        "interpolant": Maybe(Record(Interpolant, INTERPOLANT, "interpolant")),
    }


def plan_entries(plan: Plan) -> Entries:
    if for_file(plan.reason).ndim:
        raise ValueError("This is a batch of plans from `vmap`, but a file holds one.")
    layout, pairs = plan.layout, plan.frame.pairs(plan.layout.size)
    entries = Codec(layout.dtype).write(_schema(FrameForm(layout, pairs)), plan)
    return in_folder("plan", {**layout_entries(layout), _PAIRS.name: pairs, **entries})


def read_plan(archive: Archive) -> Plan:
    archive = archive.under("plan")
    layout = read_layout(archive)
    codec = Codec(layout.dtype)
    frame = FrameForm(layout, _PAIRS.read(archive, codec))
    plan = Plan(layout=layout, **codec.read(archive, _schema(frame)))
    archive.require(np.isin(plan.saved, plan.edges).all(), "`plan/edges` miss a saved time")
    attempts = np.asarray(plan.attempts)
    known = np.isin(attempts[:, 0], range(-1, len(ROUTES))).all() and attempts[0, 0] >= 0
    archive.require(known and np.isfinite(attempts[:, :4]).all(), "`plan/attempts` is no history")
    parts = plan.solving is not None, plan.interpolant is not None
    needed = plan.route != "reduced", plan.route == "interpolated"
    archive.require(parts == needed, f"the entries under `plan/` are not those of {plan.route}")
    if plan.interpolant is not None:
        check_nodes(archive, plan.interpolant, plan)
    return plan


def check_nodes(archive: Archive, interpolant: Interpolant, plan: Plan) -> None:
    with archive.blamed("`plan/samples/` holds no samples"):
        count = count_samples(plan.samples)
    archive.require(
        np.max(interpolant.rows) < count, "`rows` names a node that `plan/samples/` lacks"
    )
