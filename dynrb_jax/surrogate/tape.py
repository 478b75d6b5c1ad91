"""The entries from which a surrogate repeats its steps: method, rider, schedule and tape."""

import jax

from ..core.archive import Archive, Entries
from ..core.schema import Codec, Entry, Maybe, OneOf, Record, Schema, Tree, count_entry
from ..evaluators.files import RIDER
from ..geometry.schemes import MuntheKaas, Tangent
from ..methods import EnergyConserving, FixedBasis, PartitionedRK, ProjectedRK
from ..results.solution import Solution
from ..solver.replay import Replay
from ..solver.schedule import Schedule

_SCHEMES = {"tangent": Tangent(), "cayley": MuntheKaas("cayley"), "exp": MuntheKaas("exp")}
_ORDER: Schema = {"order": count_entry("method/order")}
_METHODS = {
    "projected": Record(ProjectedRK, _ORDER),
    "partitioned": Record(PartitionedRK, {**_ORDER, "basis": OneOf("method/basis", _SCHEMES)}),
    "conserving": Record(EnergyConserving, _ORDER),
    "fixed": Record(FixedBasis),
}
_REPLAY: Schema = {
    "method": OneOf("method/kind", _METHODS),
    "rider": RIDER,
    "axes": Maybe(Entry("rotations", "complex", "times rank rank")),
}
_TAPE, _LENGTH = Tree("tape"), count_entry("schedule/length")
# Uneven steps are listed one by one, so `steps` is (blocks,) or (blocks, length).
_SCHEDULE: Schema = {
    "slots": Entry("schedule/slots", "index", "times", within="times"),
    "starts": Entry("schedule/starts", "time", "steps"),
    "dts": Entry("schedule/dts", "time", "steps"),
    "counts": Entry("schedule/counts", "index", "blocks", within="counts"),
    "targets": Entry("schedule/targets", "index", "blocks", within="times"),
}


def replay_entries(replay: Replay, codec: Codec) -> Entries:
    # A run of no steps has a tape of None, which is stored too.
    tape = _TAPE.write(replay.tape, codec) | _LENGTH.write(replay.schedule.length, codec)
    return codec.write(_REPLAY, replay) | codec.write(_SCHEDULE, replay.schedule) | tape


def read_replay(archive: Archive, codec: Codec, solution: Solution) -> Replay:
    states, dts = solution.states, archive.read("schedule/dts", "float", None)
    length, tape = _LENGTH.read(archive, codec), _TAPE.read(archive, codec)
    shaped = dts.ndim > 0 and dts.shape[1:] in ((), (length,))
    archive.require(shaped, f"`schedule/dts` has shape {dts.shape}")
    steps, leaves = (len(dts), length), jax.tree.leaves(tape)
    fits = all(leaf.shape[:2] == steps for leaf in leaves) and bool(leaves) == bool(len(dts))
    archive.require(fits, "the arrays under `tape/` do not go with the schedule")
    # A block has from zero to `length` steps.
    codec.sizes.update(steps=dts.shape, blocks=len(dts), counts=length + 1)
    codec.sizes["groups"] = 1 + len(jax.tree.leaves(solution.params))
    blocks = codec.read(archive, _SCHEDULE)
    schedule = Schedule(states.t, longest=solution.longest_step, length=length, **blocks)
    replay = Replay(schedule=schedule, tape=tape, steering=states, **codec.read(archive, _REPLAY))
    archive.require(
        replay.rider.suits(codec.sizes["directions"], states.layout.dtype, solution.params, tape),
        "`monomials/sizes` and the arrays under `tape/` do not go with the sizes or the precision",
    )
    return replay
