"""Carry samples along a recorded run, as if they had been in it with weight zero."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, PyTree

from ..core import devices
from ..core.chunks import fill_chunks, pad_samples, samples_first, samples_last
from ..core.devices import Devices
from ..core.linalg import join, mix, split
from ..core.progress import progress_bar
from ..core.status import Verdict, all_clear, may_hold
from ..core.threads import count_shares, fill_shares
from ..methods.base import Method
from ..methods.evaluator import Rider
from ..problem.inputs import Inputs
from ..problem.system import System
from .evolve import Run
from .instability import any_has_grown, conserves_energy, outgrew
from .loop import march
from .monitors import blank, cut_at_instability, judge_step
from .schedule import Schedule
from .state import State, sizes_of, with_samples_of

Saved = Complex[Array, "times rank stored"]


class Replay(eqx.Module):
    """Repeat each step from its small matrices, at a cost that is free of N."""

    method: Method
    rider: Rider
    schedule: Schedule
    tape: PyTree
    # Under `tol`, the rotation that was applied to each saved state.
    axes: Complex[Array, "times rank rank"] | None
    # The states of the steering samples.
    steering: State

    @classmethod
    def of(cls, method: Method, run: Run) -> "Replay":
        """For a run that has kept its tape."""
        report = run.report
        assert report.rider is not None
        return cls(method, report.rider, run.schedule, report.tape, report.axes, run.states)

    def carry(self, inputs: Inputs, start: State, progress: bool) -> tuple[State, Verdict]:
        """The states of these samples at each saved time."""
        return self.judge(inputs, start, *self.advance(inputs, start, progress))

    def advance(self, inputs: Inputs, start: State, progress: bool) -> tuple[Saved, Verdict]:
        """The amplitudes at each saved time; and for each chunk, its verdict up to each."""
        system, params, _, mesh = inputs
        # The steering samples may be spread over a mesh, and no step reads them.
        steps = dataclasses.replace(self, steering=None)  # type: ignore[arg-type]
        arguments = (steps, system, params, start.amplitudes, start.casimirs)
        least = self.rider.chunk_size(len(start.modes), system.layout.dtype)
        if mesh is None and (shares := count_shares(arguments, start.amplitudes, least)) > 1:
            return fill_shares(
                _advance_share, arguments, len(start.stored_weights), shares, progress
            )
        return _advance_on_mesh(*arguments, mesh, progress)

    def judge(
        self, inputs: Inputs, start: State, z: Saved, verdicts: Verdict
    ) -> tuple[State, Verdict]:
        """Blank what follows a failure, and look for instability; outside `jit`, only if needed."""
        (system, params, *_), states = inputs, with_samples_of(self.steering, start, z)
        verdict, lost, grown, outgrown = _screen(states, self.steering, verdicts)
        if may_hold(lost):
            states = dataclasses.replace(states, amplitudes=jax.jit(blank)(z, lost))
        if may_hold(grown):
            gained = None if conserves_energy(system) else outgrown
            return cut_at_instability(system, params, states, self.schedule, gained, verdict)
        return states, verdict


def drop_if_undersampled(undersampled: Array, riders: Verdict) -> Verdict:
    """Drop the riders' verdict if the fit failed its test: report UNDERSAMPLED, not BLOW_UP."""
    return riders._replace(code=jnp.where(undersampled, 0, riders.code))


def _advance(
    replay: Replay, system: System, samples: tuple, shown: Array | None
) -> tuple[Saved, Verdict]:
    """`samples` holds the parameters, the amplitudes and the Casimirs, each with samples last."""
    dtype, (rank, count), rider = system.layout.dtype, samples[1].shape, replay.rider
    tick = progress_bar(shown, "sample")

    def on_chunk(chunk: tuple) -> tuple:
        params, z, casimirs, index = chunk
        step = rider.bind(system, samples_first(params), casimirs)

        def advance(carry: tuple, t: Array, dt: Array, record: PyTree) -> tuple:
            ride = functools.partial(replay.method.ride, dt=dt.astype(dtype))
            z, convergence = step(ride, record, carry[0])
            return (z, carry[1].then(judge_step(z, convergence, t + dt))), None

        start = (split(z), all_clear())
        (saved, verdicts), _ = march(advance, start, replay.schedule, tape=replay.tape)
        tick(index[-1] + 1, count)
        z = join(saved)
        return z if replay.axes is None else jax.vmap(mix)(replay.axes, z), verdicts

    return fill_chunks(on_chunk, (*samples, jnp.arange(count)), rider.chunk_size(rank, dtype))


@eqx.filter_jit
def _advance_share(arguments: tuple, first: Array, size: int) -> tuple[Saved, Verdict]:
    replay, system, params, z, casimirs = arguments
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
    params = samples_last(jax.tree.map(cut, params))
    return _advance(replay, system, (params, cut(z, axis=1), cut(casimirs, axis=1)), None)


@eqx.filter_jit
def _advance_on_mesh(
    replay: Replay,
    system: System,
    params: PyTree,
    z: Array,
    casimirs: Array,
    mesh: Devices,
    progress: bool,
) -> tuple[Saved, Verdict]:
    def on_device(axis: str | None, shared: tuple, params: PyTree, starts: tuple) -> tuple:
        shown = devices.leads(axis) if progress else None
        replay, system = shared
        z, verdicts = _advance(replay, system, (samples_last(params), *starts), shown)
        return z, devices.gather(_earliest(verdicts), axis)

    run = devices.on_each_device(on_device, mesh, (None, 0, 1), (2, None))
    return run((replay, system), pad_samples(params, z.shape[1]), (z, casimirs))


def _earliest(verdicts: Verdict) -> Verdict:
    """From each group's verdicts at the saved times, those of the group that failed first."""
    first = jnp.argmax(verdicts.failed.sum(axis=1))
    return jax.tree.map(lambda x: x[first], verdicts)


@eqx.filter_jit
def _screen(
    states: State, steering: State, verdicts: Verdict
) -> tuple[Verdict, Bool[Array, " times"], Bool[Array, ""], Bool[Array, " times"]]:
    """The verdict on the steps, the times that are lost, and the signs of an instability."""
    verdicts, sizes = _earliest(verdicts), sizes_of(states)
    # If the steering samples failed, their tape holds no more steps.
    lost = verdicts.failed | jnp.isnan(states.modes[:, 0, 0])
    outgrown = outgrew(sizes, sizes_of(steering)) & ~lost
    return jax.tree.map(lambda x: x[-1], verdicts), lost, any_has_grown(sizes), outgrown
