"""The entries from which a surrogate repeats its steps: method, rider, schedule and tape."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..core.archive import Archive, Entries
from ..core.schema import Codec, Entry
from ..core.trees import read_tree, tree_entries
from ..evaluators.base import Rider
from ..evaluators.monomials import Monomials
from ..evaluators.polynomial import PolynomialRider
from ..evaluators.sampled.evaluator import SiteRider
from ..geometry.schemes import MuntheKaas, Tangent
from ..methods.base import Method
from ..methods.conserving import EnergyConserving
from ..methods.fixed import FixedBasis
from ..methods.partitioned import PartitionedRK
from ..methods.projected import ProjectedRK
from ..results.files import Record, codec_of
from ..riders.replay import Replay
from ..solver.schedule import Schedule
from .rules import read_rider, rider_entries

_METHODS: dict[str, type[Method]] = {
    "projected": ProjectedRK,
    "partitioned": PartitionedRK,
    "conserving": EnergyConserving,
    "fixed": FixedBasis,
}
_SCHEMES = {"tangent": Tangent(), "cayley": MuntheKaas("cayley"), "exp": MuntheKaas("exp")}
# Far past any degree that can be compiled.
_DEGREES = range(1000)
# Uneven steps are listed one by one, so `steps` is (blocks,) or (blocks, length).
_SCHEDULE = {
    "slots": Entry("schedule/slots", "index", "times", most="last_time"),
    "starts": Entry("schedule/starts", "time", "steps"),
    "dts": Entry("schedule/dts", "time", "steps"),
    "counts": Entry("schedule/counts", "index", "blocks", most="length"),
    "targets": Entry("schedule/targets", "index", "blocks", most="last_time"),
}
_ROTATIONS = {"axes": Entry("rotations", "complex", "times rank rank", optional=True)}


def replay_entries(replay: Replay) -> Entries:
    codec = codec_of(replay.steering)
    return {
        **_method_entries(replay.method),
        **_rider_entries(replay.rider),
        **codec.write(_SCHEDULE, replay.schedule),
        "schedule/length": replay.schedule.length,
        **codec.write(_ROTATIONS, replay),
        **tree_entries("tape", replay.tape),
    }


def read_replay(archive: Archive, record: Record, params: PyTree) -> Replay:
    states, tape = record.states, read_tree(archive, "tape")
    rank, dtype, codec = states.modes.shape[1], states.layout.dtype, codec_of(states)
    schedule = _read_schedule(archive, codec, record)
    leaves, steps = jax.tree.leaves(tape), (len(schedule.dts), schedule.length or 0)
    fits = all(leaf.shape[:2] == steps for leaf in leaves)
    rider: Rider
    if "rider/features" in archive:
        rider = read_rider(archive, rank)
    else:
        monomials = _read_monomials(archive, 2 * rank + len(states.casimirs), params)
        rider = PolynomialRider(monomials)
        archive.require(
            all(np.finfo(x.dtype).dtype == dtype for x in leaves if eqx.is_inexact_array(x)),
            f"the arrays under `tape/` are not all in {dtype}",
        )
        # Tracing a ride lists the monomials, so bound their number first.
        fits &= math.prod(steps) * monomials.count <= sum(leaf.size for leaf in leaves)
    archive.require(fits, "the arrays under `tape/` do not go with the schedule and the monomials")
    axes = codec.read(archive, _ROTATIONS)["axes"]
    return Replay(_read_method(archive), rider, schedule, tape, axes, states)


def _rider_entries(rider: Rider) -> Entries:
    if isinstance(rider, SiteRider):
        return rider_entries(rider)
    assert isinstance(rider, PolynomialRider)
    return {
        "monomials/sizes": np.array(rider.monomials.sizes, np.int64),
        "monomials/degrees": np.array(rider.monomials.blocks, np.int64),
    }


def _method_entries(method: Method) -> Entries:
    names = [name for name, kind in _METHODS.items() if type(method) is kind]
    schemes: list[str | None] = [None]
    if isinstance(method, PartitionedRK):
        schemes = [name for name, scheme in _SCHEMES.items() if method.basis == scheme]
    if not names or not schemes:
        raise ValueError(f"A file can name only the library's own methods, not {method!r}.")
    order = getattr(method, "order", None)
    return {"method/kind": names[0], "method/order": order, "method/basis": schemes[0]}


def _read_method(archive: Archive) -> Method:
    kind, options = _METHODS[archive.choice("method/kind", _METHODS)], dict[str, object]()
    if kind is not FixedBasis:
        options["order"] = int(archive.read("method/order", "integer"))
    if kind is PartitionedRK:
        options["basis"] = _SCHEMES[archive.choice("method/basis", _SCHEMES)]
    with archive.blamed("the method has no such `method/order`"):
        return kind(**options)


def _read_monomials(archive: Archive, directions: int, params: PyTree) -> Monomials:
    widths = np.array([math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(params)])
    sizes = archive.read("monomials/sizes", "integer", (1 + len(widths),))
    degrees = archive.read("monomials/degrees", "integer", (None, len(sizes)), _DEGREES)
    archive.require(
        np.array_equal(sizes, [directions, *widths * degrees[:, 1:].any(axis=0)]),
        "`monomials/sizes` does not go with the rank and the parameters",
    )
    return Monomials(tuple(sizes.tolist()), tuple(map(tuple, degrees.tolist())))


def _read_schedule(archive: Archive, codec: Codec, record: Record) -> Schedule:
    ts, dts = record.states.t, archive.read("schedule/dts", "float", None)
    length = int(archive.read("schedule/length", "integer", within=range(1, 2**31)))
    shaped = dts.ndim > 0 and dts.shape[1:] in ((), (length,))
    archive.require(shaped, f"`schedule/dts` has shape {dts.shape}")
    codec.sizes |= {
        "steps": dts.shape,
        "blocks": len(dts),
        "length": length,
        "last_time": len(ts) - 1,
    }
    return Schedule(
        ts, **codec.read(archive, _SCHEDULE), longest=record.longest_step, length=length
    )
