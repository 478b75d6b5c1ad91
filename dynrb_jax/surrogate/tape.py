"""The entries from which a surrogate repeats its steps: method, rider, schedule and tape."""

import jax

from ..core.archive import Archive, Entries
from ..core.schema import Codec, Entry
from ..core.trees import read_tree, tree_entries
from ..evaluators.files import read_rider
from ..geometry.schemes import MuntheKaas, Tangent
from ..methods.base import Method
from ..methods.conserving import EnergyConserving
from ..methods.fixed import FixedBasis
from ..methods.partitioned import PartitionedRK
from ..methods.projected import ProjectedRK
from ..results.files import codec_of
from ..results.solution import Solution
from ..solver.replay import Replay
from ..solver.schedule import Schedule

_METHODS: dict[str, type[Method]] = {
    "projected": ProjectedRK,
    "partitioned": PartitionedRK,
    "conserving": EnergyConserving,
    "fixed": FixedBasis,
}
_SCHEMES = {"tangent": Tangent(), "cayley": MuntheKaas("cayley"), "exp": MuntheKaas("exp")}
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
        **replay.rider.entries(),
        **codec.write(_SCHEDULE, replay.schedule),
        "schedule/length": replay.schedule.length,
        **codec.write(_ROTATIONS, replay),
        **tree_entries("tape", replay.tape),
    }


def read_replay(archive: Archive, solution: Solution) -> Replay:
    states, tape, codec = solution.states, read_tree(archive, "tape"), codec_of(solution.states)
    schedule = _read_schedule(archive, codec, solution)
    steps, leaves = (len(schedule.dts), schedule.length or 0), jax.tree.leaves(tape)
    fits = all(leaf.shape[:2] == steps for leaf in leaves) and bool(leaves) == bool(steps[0])
    archive.require(fits, "the arrays under `tape/` do not go with the schedule")
    rider = read_rider(archive, states, solution.params, tape)
    axes = codec.read(archive, _ROTATIONS)["axes"]
    return Replay(_read_method(archive), rider, schedule, tape, axes, states)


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


def _read_schedule(archive: Archive, codec: Codec, solution: Solution) -> Schedule:
    ts, dts = solution.states.t, archive.read("schedule/dts", "float", None)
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
        ts, **codec.read(archive, _SCHEDULE), longest=solution.longest_step, length=length
    )
