"""The entries under `plan/`."""

import dataclasses
from typing import Any, get_args

import jax
import numpy as np

from ..coordinates.files import frame_entries, layout_entries, read_frame, read_layout
from ..coordinates.layout import Layout
from ..core.archive import Archive, Entries, for_file, in_folder
from ..core.chunks import count_samples
from ..core.schema import Codec, Entry
from ..core.trees import read_tree, tree_entries
from ..evaluators.choice import EvaluatorName
from ..evaluators.sampled.options import Sampled
from ..full.sketch import Keeping
from ..full.splittings import OwnFourier, Plain, Shared
from ..full.stepping import Control
from ..full.traced import Stepping
from ..interpolation.interpolant import Interpolant
from ..interpolation.points import Standardiser
from .plan import ROUTES, Plan, Reason, Solving

_SPLITTINGS = {"plain": Plain, "own": OwnFourier, "shared": Shared}
_CONTROL = {
    "tolerance": Entry("control/tolerance", "time"),
    "typical": Entry("control/typical", "time", "parts"),
    "first": Entry("control/first", "time"),
    "longest": Entry("control/longest", "time"),
}
_STANDARDISER = {
    "varying": Entry("varying", "index", "dims", most="last_column"),
    "labels": Entry("labels", "bool", "dims"),
    **{name: Entry(name, "time", "dims") for name in ("knees", "centre", "spread")},
}
_LIMITS = {"limits": Entry("limits", "time", "ends columns")}
_CELLS = {
    "boxes": Entry("boxes", "time", "cells ends dims"),
    "metrics": Entry("metrics", "time", "cells dims dims"),
    **{name: Entry(name, "bool", "cells") for name in ("gaussian", "unwound")},
    **{name: Entry(name, "time", "cells") for name in ("jitters", "radii")},
    "rows": Entry("rows", "index", "cells nodes"),
    "nodes": Entry("nodes", "time", "cells nodes dims"),
    "doubtful": Entry("doubtful", "bool", "cells nodes"),
}
_COUNTS = range(1, 2**31)


def plan_entries(plan: Plan) -> Entries:
    if for_file(plan.reason).ndim:
        raise ValueError("This is a batch of plans from `vmap`, but a file holds one.")
    dtype, plain = plan.layout.dtype, ("route", "rank", "evaluator", "degree", "reason")
    floats = ("error", "speedup", "saved", "edges", "attempts")
    entries = {
        **layout_entries(plan.layout),
        **frame_entries(plan.frame, dtype),
        "pairs": plan.frame.pairs(plan.layout.size),
        **{name: getattr(plan, name) for name in plain},
        **{name: for_file(getattr(plan, name)).astype(float) for name in floats},
        **in_folder("sampled", dataclasses.asdict(plan.sampling)),
    }
    if plan.samples is not None:
        entries |= tree_entries("samples", plan.samples, by_attribute=True)
    if plan.solving is not None:
        entries |= in_folder("solving", _solving_entries(plan.solving, dtype))
    if plan.interpolant is not None:
        entries |= in_folder("interpolant", interpolant_entries(plan.interpolant))
    return in_folder("plan", entries)


def read_plan(archive: Archive) -> Plan:
    archive = archive.under("plan")
    layout, pairs = read_layout(archive), _count(archive, "pairs")
    saved, edges = (archive.read(name, "float64", (None,)) for name in ("saved", "edges"))
    archive.require(np.isin(saved, edges).all(), "`plan/edges` miss a saved time")
    attempts = archive.read("attempts", "float64", (None, 5))
    known = np.isin(attempts[:, 0], range(-1, len(ROUTES))).all() and attempts[0, 0] >= 0
    archive.require(known and np.isfinite(attempts[:, :4]).all(), "`plan/attempts` is no history")
    route: Any = archive.choice("route", ROUTES)
    evaluator: Any = archive.choice("evaluator", get_args(EvaluatorName))
    samples = interpolant = None
    if route == "interpolated" or "samples/skeleton" in archive:
        samples = read_tree(archive, "samples")
    if route == "interpolated":
        with archive.blamed("`plan/samples/` holds no samples"):
            count = count_samples(samples)
        interpolant = read_interpolant(archive.under("interpolant"), count)
    return Plan(
        frame=read_frame(archive, layout, pairs),
        rank=_count(archive, "rank"),
        evaluator=evaluator,
        error=np.float64(archive.read("error", "float64")),
        speedup=np.float64(archive.read("speedup", "float64")),
        saved=tuple(saved.tolist()),
        edges=tuple(edges.tolist()),
        layout=layout,
        degree=_optional_count(archive, "degree"),
        sampling=Sampled(*(_optional_count(archive, f"sampled/{x}") for x in ("sites", "probes"))),
        route=route,
        reason=np.int32(archive.read("reason", "integer", within=range(len(Reason)))),
        attempts=attempts,
        solving=None
        if route == "reduced"
        else _read_solving(archive.under("solving"), layout, pairs),
        interpolant=interpolant,
        samples=samples,
    )


def interpolant_entries(interpolant: Interpolant) -> Entries:
    codec = Codec(np.dtype(float))
    return codec.write(_STANDARDISER, interpolant.standardiser) | codec.write(
        _LIMITS | _CELLS, interpolant
    )


def read_interpolant(archive: Archive, count: int) -> Interpolant:
    """For so many solved samples."""
    codec = Codec(np.dtype(float), ends=2)
    limits = codec.read(archive, _LIMITS)
    codec.sizes["last_column"] = codec.sizes["columns"] - 1
    standardiser = Standardiser(**codec.read(archive, _STANDARDISER))
    archive.read("rows", "integer", None, within=range(-1, count))
    return Interpolant(standardiser, **limits, **codec.read(archive, _CELLS))


def _solving_entries(solving: Solving, dtype: np.dtype) -> Entries:
    stepping, keeping = solving.stepping, solving.keeping
    splitting = stepping.splitting
    return {
        "splitting": next(name for name, kind in _SPLITTINGS.items() if type(splitting) is kind),
        **(frame_entries(splitting.frame, dtype) if isinstance(splitting, Shared) else {}),
        **Codec(dtype).write(_CONTROL, stepping.control),
        "most_steps": stepping.most,
        "units": for_file(keeping.units).astype(float),
        "rank": keeping.rank,
        "complex": keeping.is_complex,
        "rtol": for_file(solving.rtol).astype(float),
    }


def _read_solving(archive: Archive, layout: Layout, pairs: int) -> Solving:
    kind: Any = _SPLITTINGS[archive.choice("splitting", _SPLITTINGS)]
    splitting = Shared(read_frame(archive, layout, pairs)) if kind is Shared else kind()
    control = Control(**Codec(layout.dtype).read(archive, _CONTROL))
    units = jax.device_put(archive.read("units", "float64", (None,)))
    return Solving(
        Stepping(splitting, control, _count(archive, "most_steps")),
        Keeping(units, _count(archive, "rank"), bool(archive.read("complex", "bool"))),
        archive.read("rtol", "float64"),
    )


def _count(archive: Archive, name: str) -> int:
    return int(archive.read(name, "integer", within=_COUNTS))


def _optional_count(archive: Archive, name: str) -> int | None:
    return int(archive.read(name, "integer", within=range(2**31))) if name in archive else None
