"""New samples under the lifted evaluator, which has no rules to record."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.devices import EVERYWHERE, Devices, samples_along
from ..core.status import Verdict
from ..methods.ensemble import Factors
from ..problem.system import System
from ..riders.replay import Carrier
from ..solver.monitors import blank
from ..solver.spread import Job, evolve
from ..solver.state import State, factor_layout, with_samples_of


class Rerun(Carrier):
    """Solve the steering samples again on each device, with its share of the new ones beside them.

    Recording the basis at every stage instead would take memory N × steps.
    """

    # The run of the steering samples, with no mesh; and its states.
    job: Job
    steering: State

    @eqx.filter_jit
    def carry(
        self, system: System, params: PyTree, start: State, mesh: Devices, progress: bool
    ) -> tuple[State, Verdict]:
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
            run = evolve(job._replace(params=params, state=state))
            factors = Factors(run.states.modes, run.states.amplitudes[..., old.count :])
            return _share_failure(factors, (run.states.active, run.report.verdict), old.t, axis)

        settings = dataclasses.replace(self.job.settings, progress=progress)
        inputs, outputs = (
            (EVERYWHERE, samples_along(0), samples_along(1)),
            (factor_layout(2), EVERYWHERE),
        )
        factors, (ranks, verdict) = devices.on_each_device(on_device, mesh, inputs, outputs)(
            self.job._replace(system=system, settings=settings),
            pad_samples(params, len(start.stored_weights)),
            (start.amplitudes, start.casimirs),
        )
        states = with_samples_of(self.steering, start, factors.amplitudes)
        return dataclasses.replace(states, modes=factors.modes, active=ranks), verdict


def _share_failure(
    factors: Factors, ending: tuple[Array, Verdict], origin: Float[Array, ""], axis: str | None
) -> tuple[Factors, tuple[Array, Verdict]]:
    """Give all devices the ranks and the verdict of the first to fail, and blank what followed."""
    if axis is None:
        return factors, ending
    blanked = jax.tree.map(lambda x: jnp.isnan(x).all(axis=(1, 2)).at[0].set(False), factors)
    each = devices.gather((blanked, ending), axis)
    _, verdicts = each[1]
    first = jnp.argmin(jnp.where(verdicts.failed, jnp.abs(verdicts.where - origin), jnp.inf))
    lost, ending = jax.tree.map(lambda x: x[first], each)
    return jax.tree.map(blank, factors, lost), ending
