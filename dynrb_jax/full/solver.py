"""Solve any number of samples, a batch at a time, on all cores or on a mesh.

One program starts a batch, and one takes it across a gap between saved times. The loops over gaps
and batches run on the host, so other times, samples and tolerances compile nothing.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..core import devices
from ..core.chunks import chunk_size, count_samples, take_samples, working_device
from ..core.compiling import jit_soon
from ..core.devices import Devices
from ..core.threads import count_cores, map_threads
from ..problem.system import System
from ..solver import costs
from .merson import STAGES
from .multiplier import find_multiplier
from .splittings import Plain, Splitting
from .stepping import BATCH, LEAST_MOTION, Control, advance, begin

MOST_STEPS = 200_000
# The steps of one call. The host can stop a run only between calls.
TRIES = 256
# A batch steps together, and so waits for its slowest sample. On a CPU it has about so many
# entries, below which launching kernels would dominate. Elsewhere, a step holds so many copies.
_BATCH_ENTRIES, _COPIES = 2**11, 16
# One call from the host takes batches of about so many entries in all, one after another.
_CALL_ENTRIES = 2**15
# A batch must not be mostly padding: it is at most this part of the ensemble, or else small.
_FEWEST_BATCHES, _SMALL_BATCH = 16, 16
# As parts of the run: the longest step of a driven H, lest it pass over a pulse; and the first.
# Neither is round, since round steps cannot see a round frequency.
_DRIVEN_RUN, _FIRST_STEP = 1 / 101.3, 1 / 123.6
# Past so many entries in all, the start is worth compiling again with optimisations.
_HASTY_ENTRIES = 2**22
# A sample of up to so many entries fits in the cache of one core. A larger one may use several.
_ONE_CORE_ENTRIES = 2**17
# Starting a sample takes about as long as this many steps.
_START = 2


class Solves(NamedTuple):
    """Samples on the host. Each row of `fields` has q and p, Re ψ and Im ψ, or u, end to end."""

    fields: Float[np.ndarray, "samples times entries"]
    angles: Float[np.ndarray, "samples times"]
    # The time that each has reached. One that is not `finished` is NaN from then on.
    reached: Float[np.ndarray, " samples"]
    finished: Bool[np.ndarray, " samples"]
    tries: Int[np.ndarray, " samples"]
    # As in `Sample` and `Progress`.
    blur: Float[np.ndarray, "samples parts"]
    reach: Float[np.ndarray, "samples parts"]
    peak: Float[np.ndarray, "samples parts"]
    spent: Float[np.ndarray, "samples parts"]


class Resumed(NamedTuple):
    """In place of `params`, for samples that begin at these fields and not at `initial`."""

    params: PyTree
    fields: tuple[np.ndarray, ...] | None


def as_resumed(samples: PyTree) -> Resumed:
    return samples if isinstance(samples, Resumed) else Resumed(samples, None)


class FullSolver:
    """For an ensemble of about `count` samples.

    Attributes:
        batch: How many samples step together, over all devices.
        size: How many samples one call takes.
        work: The steps tried so far, over all samples and those that only fill a batch.
        busiest: From the last call: the start and each step's end, of the sample with the most.
    """

    def __init__(self, system: System, splitting: Splitting, count: int, mesh: Devices = None):
        self.system, self.splitting, self.mesh = system, splitting, mesh
        each = batch_size(system, count)
        on_cpu = mesh is None and working_device().platform == "cpu"
        batches = min(_CALL_ENTRIES // (each * system.entries), count // each) if on_cpu else 1
        self.batch = each * (1 if mesh is None else mesh.size)
        self.size, self._static = self.batch * max(batches, 1), (mesh, each)
        self.work, self.busiest = 0, np.zeros(0)
        self._advance = jit_soon(_advance, False, (0,), system.entries <= _ONE_CORE_ENTRIES)
        self._started = 0
        self._hasty: bool | None = None

    def __call__(
        self,
        params: PyTree,
        ts: Float[np.ndarray, " times"],
        control: Control,
        most: int = MOST_STEPS,
    ) -> Solves:
        """Solve in at `most` so many steps beside one a gap."""
        count = count_samples(params)
        rows = self._deal(count)
        calls = [
            (take_samples(as_resumed(params), np.minimum(r, count - 1)), r < count) for r in rows
        ]
        self._started += rows.size * self.system.entries
        # With this defect a multiplier errs over the run as one step may, however little ψ moves.
        harmless = LEAST_MOTION * control.tolerance / (np.ptp(ts) or 1)
        if self._hasty != (hasty := self._started <= _HASTY_ENTRIES):
            self._hasty = hasty
            # Compiled here, or every thread would.
            self._solve(np.repeat(ts[:1], 2), control, harmless, most, calls[0])
        solve = functools.partial(self._solve, ts, control, harmless, most + len(ts))
        results, times = zip(*map_threads(solve, calls, self.mesh), strict=True)
        self.work += self.batch * sum(x.tries.reshape(-1, self.batch).max(1).sum() for x in results)
        self.busiest, places = max(times, key=len), np.argsort(rows, axis=None)[:count]
        return Solves(*(np.concatenate(x)[places] for x in zip(*results, strict=True)))

    def trace(self, params: PyTree, ts: Float[np.ndarray, " times"]) -> None:
        """Trace and lower the steps. JAX remembers that, so the first call only compiles them."""
        rows = np.zeros(self.size, int)
        sample, progress, _ = self._begin(True, ts, take_samples(as_resumed(params), rows))
        step = first_control(self.system, ts, 1), ts[[0, -1]], True, rows, sample, progress
        self._advance.lower(*self._arguments(*step))

    def step_cost(self, gradient: float) -> float:
        """For one sample, whose `gradient` costs so much."""
        system, splitting = self.system, self.splitting
        waves = (
            0
            if isinstance(splitting, Plain)
            else costs.splitting_cost(system, costs.dense_entries(splitting))
        )
        return STAGES * costs.stage_cost(system, gradient, waves, self.batch)

    def solve_cost(self, gradient: float, steps: float, times: int) -> float:
        saving = times * costs.saving_cost(self.system, self.size)
        return (steps + _START) * self.step_cost(gradient) + saving

    def _begin(self, hasty: bool | None, ts: np.ndarray, batch: Resumed) -> tuple:
        system = self.system, self.splitting
        return jit_soon(_begin, hasty, (0,))(self._static, system, ts[[0, -1]], *batch)

    def _arguments(self, control: Control, gap: np.ndarray, fresh: bool, *samples: PyTree) -> tuple:
        """Those of `_advance`."""
        control = control._replace(typical=np.resize(control.typical, samples[1].blur.shape[1]))
        return self._static, (self.system, self.splitting), control, gap, np.array(fresh), *samples

    def _deal(self, count: int) -> Int[np.ndarray, "calls size"]:
        """Deal the batches out in turn, to a call for each core. Rows past `count` are idle."""
        cores = count_cores() if self.mesh is None else 1
        calls = min(cores * -(-count // (cores * self.size)), -(-count // self.batch))
        rows = np.arange(calls * self.size).reshape(-1, calls, self.batch)
        return rows.swapaxes(0, 1).reshape(calls, -1)

    def _solve(
        self, ts: np.ndarray, control: Control, harmless: float, most: int, call: tuple
    ) -> tuple[Solves, np.ndarray]:
        batch, genuine = call
        sample, progress, row = self._begin(self._hasty, ts, batch)
        row, failed, blur = devices.on_host((row, progress.failed, sample.blur))
        if sample.multiplier and not (devices.on_host(sample.multiplier.defect) <= harmless).all():
            sample = sample._replace(multiplier=None)
        rows, angles, steps = [row], [np.zeros(self.size)], [np.zeros((self.size, 0))]
        reached, tries = np.full(self.size, ts[0]), np.zeros(self.size, int)
        for start, end in itertools.pairwise(ts):
            gap = np.array([start, end - start])
            alive, running, fresh = ~failed, ~failed, True
            while fresh or running.any():
                step = control, gap, fresh, genuine * (most - tries), sample, progress
                progress, report = self._advance(*self._arguments(*step))
                row, lengths, running, failed, elapsed, angle = devices.on_host(report)
                steps.append(lengths[:, : np.isfinite(lengths).sum(axis=1).max()])
                tries, fresh = tries + np.isfinite(lengths).sum(axis=1), False
            reached[alive] = np.where(failed, start + np.sign(gap[1]) * elapsed, end)[alive]
            rows.append(np.where(failed[:, None], np.nan, row))
            angles.append(angle)
        record = devices.on_host((progress.reach, progress.peak, progress.spent))
        fields = np.stack(rows, axis=1)
        solves = Solves(fields, np.stack(angles, 1), reached, ~failed, tries, blur, *record)
        return solves, _times_of(np.hstack(steps)[np.argmax(tries * ~failed)], ts)


def batch_size(system: System, count: int) -> int:
    most = max(2 ** (count // _FEWEST_BATCHES).bit_length(), _SMALL_BATCH)
    if working_device().platform == "cpu":
        return min(max(_BATCH_ENTRIES // system.entries, 1), most)
    return min(chunk_size(_COPIES * system.sample_bytes, fewest=1), most)


def first_control(system: System, ts: np.ndarray, tolerance: float) -> Control:
    """For samples of which nothing is known."""
    span = abs(ts[-1] - ts[0])
    longest = span * _DRIVEN_RUN if system.time_dependent else span
    values = (tolerance, np.zeros(1), span * _FIRST_STEP, longest)
    return Control(*(np.asarray(x, float) for x in values))


def collapse(index: int | None, sample: PyTree, time: float, slow: bool = False) -> RuntimeError:
    """The error for a sample that cannot be followed. One that `fit` made up has no `index`."""
    with np.printoptions(threshold=8, precision=6):
        shown = jax.tree.map(lambda x: f"{x:.6g}" if isinstance(x, np.floating) else str(x), sample)
    which = "a sample between the given ones" if index is None else f"sample {index}"
    cause = "needs too many steps" if slow else "collapses, or escapes to infinity"
    return RuntimeError(
        f"The solution blew up in {which} at t = {time:.6g}: it {cause}. Its parameters are "
        f"{str(shown).replace(chr(39), '')}. Leave such samples out, or shorten the run; or pass "
        "`throw=False` to `solve`, and they alone will be NaN."
    )


def _times_of(lengths: Float[np.ndarray, " tries"], ts: np.ndarray) -> np.ndarray:
    """The ends of the steps that were taken, with the saved times free of their round-off."""
    times = ts[0] + np.sign(ts[-1] - ts[0]) * np.cumsum(lengths[lengths > 0], dtype=float)
    saved, span = np.unique(ts), np.ptp(ts)
    between = np.abs(np.interp(times, saved, np.arange(len(saved))) % 1 - 0.5) < 0.5 - 1e-6
    times = np.union1d(times[between & (np.abs(times - ts[0]) < span)], saved)
    return times if ts[-1] >= ts[0] else times[::-1]


def _begin(where: tuple[Devices, int], system: tuple, ends: jax.Array, *samples: PyTree) -> tuple:
    def on_sample(shared: tuple, *sample: PyTree) -> tuple:
        system, splitting, ends = shared
        constants, progress, fields = begin(system, splitting, ends, *sample)
        maps = splitting.maps(system, constants.own)
        multiplier = find_multiplier(system, maps, fields, constants.params, ends[0])
        return constants._replace(multiplier=multiplier), progress, jnp.hstack(fields)

    return _over_samples(on_sample, where, (*system, ends), samples)


def _advance(
    where: tuple[Devices, int],
    system: tuple,
    control: Control,
    gap: jax.Array,
    fresh: jax.Array,
    *samples: PyTree,
) -> tuple:
    def on_sample(shared: tuple, allowed: jax.Array, sample: PyTree, progress: PyTree) -> tuple:
        (system, splitting), control, gap, fresh = shared
        elapsed, failed = jnp.where(fresh, 0, progress.elapsed), progress.failed | (allowed == 0)
        progress = progress._replace(elapsed=elapsed, failed=failed)
        progress, fields, lengths = advance(
            system, splitting, control, gap, TRIES, sample, progress
        )
        short = progress.elapsed < jnp.abs(gap[1])
        failed = progress.failed | (short & (allowed <= TRIES))
        report = (jnp.hstack(fields), lengths, short & ~failed, failed)
        return progress._replace(failed=failed), (*report, progress.elapsed, progress.angle)

    return _over_samples(on_sample, where, (system, control, gap, fresh), samples)


def _over_samples(
    function: Callable, where: tuple[Devices, int], shared: tuple, samples: tuple
) -> tuple:
    """`function(shared, *sample)`, on each device of a mesh, in batches of a given size."""
    mesh, size = where

    def on_device(_: str | None, shared: tuple, samples: tuple) -> tuple:
        on_batch = jax.vmap(lambda sample: function(shared, *sample), axis_name=BATCH)
        if count_samples(samples) == size:
            return on_batch(samples)
        batches = jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), samples)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(on_batch, batches))

    return devices.on_each_device(on_device, mesh, (None, 0), 0)(shared, samples)
