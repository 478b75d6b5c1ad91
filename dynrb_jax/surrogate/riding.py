"""Carry new samples along a fitted run, as if they had been in it with weight zero."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..core.chunks import count_samples, fill_chunks, samples_first, samples_last
from ..core.linalg import join, length, mix, split
from ..core.progress import progress_bar
from ..core.status import Verdict, all_clear
from ..evaluators.base import Rider
from ..methods.base import Method
from ..methods.ensemble import Amplitudes, Factors
from ..problem.system import System
from ..solver.instability import conserves_energy, factors_ran_away, outgrew
from ..solver.loop import march
from ..solver.monitors import blank, conclude, judge_step
from ..solver.run import Settings
from ..solver.schedule import Schedule
from ..solver.spread import Job, Run, evolve
from ..solver.start import Projection
from ..solver.state import State


class Ride(NamedTuple):
    factors: Factors
    ranks: Int[Array, " times"]
    verdict: Verdict


class Carrier(eqx.Module):
    @abc.abstractmethod
    def carry(
        self, system: System, params: PyTree, start: Projection, progress: Array | None
    ) -> Ride:
        """The factors of the samples on this device, at each saved time."""


class Replay(Carrier):
    """Repeat each step from its small matrices, at a cost that is free of N."""

    method: Method
    rider: Rider
    schedule: Schedule
    tape: PyTree
    modes: Complex[Array, "times rank pairs"]
    ranks: Int[Array, " times"]
    axes: Complex[Array, "times rank rank"] | None
    # The amplitudes of the steering samples.
    steering: Complex[Array, "times rank samples"]

    def carry(
        self, system: System, params: PyTree, start: Projection, progress: Array | None
    ) -> Ride:
        z, verdicts = self.advance(system, params, start.amplitudes, start.casimirs, progress)
        return self.judge(system, params, start.casimirs, z, verdicts)

    def advance(
        self, system: System, params: PyTree, z: Amplitudes, casimirs: Array, progress: Array | None
    ) -> tuple[Complex[Array, "times rank samples"], Verdict]:
        """The amplitudes at each saved time, and the verdict on the steps up to each."""
        dtype, count = system.layout.dtype, count_samples(params)
        tick = progress_bar(progress, "sample")

        def on_chunk(chunk: tuple) -> tuple:
            z, casimirs, params, index = chunk
            constants = self.rider.constants(system, samples_first(params), casimirs)

            def advance(carry: tuple, t: Array, dt: Array, record: PyTree) -> tuple:
                ride = functools.partial(self.method.ride, dt=dt.astype(dtype))
                z, convergence = self.rider.step(system, ride, record, carry[0], constants)
                return (z, carry[1].then(judge_step(z, convergence, t + dt))), None

            start = (split(z), all_clear())
            (saved, verdicts), _ = march(advance, start, self.schedule, tape=self.tape)
            tick(index[-1] + 1, count)
            z = join(saved)
            return z if self.axes is None else jax.vmap(mix)(self.axes, z), verdicts

        samples = (z, casimirs, samples_last(params), jnp.arange(count))
        z, verdicts = fill_chunks(on_chunk, samples, self.rider.chunk_size(dtype))
        worst = jnp.argmax(verdicts.failed.sum(axis=1))
        return z, jax.tree.map(lambda x: x[worst], verdicts)

    def judge(
        self, system: System, params: PyTree, casimirs: Array, z: Array, verdicts: Verdict
    ) -> Ride:
        """Look for instability, and blank what follows a failure."""
        if conserves_energy(system):
            unstable = factors_ran_away(
                system, params, casimirs, Factors(self.modes, z), self.schedule
            )
        else:
            unstable = outgrew(z, length(self.steering, axis=1).max(axis=1))
        z, verdict = conclude(z, verdicts, unstable, self.schedule)
        return Ride(Factors(self.modes, z), self.ranks, verdict)


def replay_of(method: Method, run: Run) -> Replay:
    """For a run that has kept its tape."""
    report, states = run.report, run.states
    assert report.rider is not None
    saved = (states.modes, states.active, report.axes, states.amplitudes)
    return Replay(method, report.rider, run.schedule, report.tape, *saved)


class Rerun(Carrier):
    """For any other H: solve the steering samples again, with the new ones beside them.

    Recording the basis at every stage instead would take memory N × steps.
    """

    settings: Settings
    schedule: Schedule
    params: PyTree
    state: State

    def carry(
        self, system: System, params: PyTree, start: Projection, progress: Array | None
    ) -> Ride:
        old, count = self.state.count, count_samples(params)
        state = dataclasses.replace(
            self.state,
            amplitudes=jnp.hstack([self.state.amplitudes[:, :old], start.amplitudes]),
            casimirs=jnp.hstack([self.state.casimirs[:, :old], start.casimirs]),
            stored_weights=jnp.pad(self.state.weights, (0, count)),
            count=old + count,
        )
        params = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self.params, params)
        settings = dataclasses.replace(self.settings, progress=progress is not None)
        run = evolve(Job(system, params, state, all_clear(), self.schedule, settings))
        factors = Factors(run.states.modes, run.states.amplitudes[..., old:])
        return Ride(factors, run.states.active, run.report.verdict)


def share_failure(ride: Ride, origin: Float[Array, ""], axis: str | tuple[str, ...]) -> Ride:
    """Each device rides alone. Give them all the earliest failure, and blank what came after."""
    blanked = jax.tree.map(lambda x: jnp.isnan(x).all(axis=(1, 2)).at[0].set(False), ride.factors)
    each = jax.lax.all_gather((blanked, ride.ranks, ride.verdict), axis)
    verdicts = each[2]
    first = jnp.argmin(jnp.where(verdicts.failed, jnp.abs(verdicts.where - origin), jnp.inf))
    lost, ranks, verdict = jax.tree.map(lambda x: x[first], each)
    return Ride(jax.tree.map(blank, ride.factors, lost), ranks, verdict)
