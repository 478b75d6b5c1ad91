"""New samples under the lifted evaluator, which has no rules to record."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.status import Verdict
from ..methods.ensemble import Factors
from ..methods.evaluator import Builder
from ..problem.inputs import Inputs
from ..solver.evolve import Job, evolve
from ..solver.monitors import blank
from ..solver.state import State, with_samples_of


class Rerun(eqx.Module):
    """Solve the steering samples again on each device, with its share of the new ones beside them.

    Recording the basis at every stage instead would take memory N × steps.
    """

    # The run of the steering samples, with no mesh; its evaluator; and its states.
    job: Job
    builder: Builder
    steering: State

    @eqx.filter_jit
    def carry(self, inputs: Inputs, start: State, progress: bool) -> tuple[State, Verdict]:
        system, params, _, mesh = inputs

        def on_device(axis: str | None, job: Job, params: PyTree, starts: tuple) -> tuple:
            old, (z, casimirs) = job.state, starts
            state = dataclasses.replace(
                old,
                amplitudes=jnp.hstack([old.amplitudes[:, : old.count], z]),
                casimirs=jnp.hstack([old.casimirs[:, : old.count], casimirs]),
                stored_weights=jnp.pad(old.weights, (0, z.shape[1])),
                count=old.count + z.shape[1],
            )
            params = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), job.params, params)
            run = evolve(job._replace(params=params, state=state), self.builder)
            factors = Factors(run.states.modes, run.states.amplitudes[..., old.count :])
            ending = (run.states.active, run.report.verdict)
            if axis is not None:
                factors, ending = _share_failure(factors, ending, old.t, axis)
            return *factors, ending

        settings = dataclasses.replace(self.job.settings, progress=progress)
        run = devices.on_each_device(on_device, mesh, (None, 0, 1), (None, 2, None))
        modes, z, (ranks, verdict) = run(
            self.job._replace(system=system, settings=settings),
            pad_samples(params, len(start.stored_weights)),
            (start.amplitudes, start.casimirs),
        )
        states = with_samples_of(self.steering, start, z)
        return dataclasses.replace(states, modes=modes, active=ranks), verdict


def _share_failure(
    factors: Factors, ending: tuple[Array, Verdict], origin: Float[Array, ""], axis: str
) -> tuple[Factors, tuple[Array, Verdict]]:
    """Give all devices the ranks and the verdict of the first to fail, and blank what followed."""
    blanked = jax.tree.map(lambda x: jnp.isnan(x).all(axis=(1, 2)).at[0].set(False), factors)
    each = devices.gather((blanked, ending), axis)
    _, verdicts = each[1]
    first = jnp.argmin(jnp.where(verdicts.failed, jnp.abs(verdicts.where - origin), jnp.inf))
    lost, ending = jax.tree.map(lambda x: x[first], each)
    return jax.tree.map(blank, factors, lost), ending
