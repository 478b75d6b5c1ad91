"""Steer the basis with a few samples, then solve any number of new ones on it."""

import dataclasses
import functools
import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from ..core import devices
from ..core.archive import write_archive
from ..core.chunks import count_samples, join_samples, take_samples
from ..core.devices import place
from ..core.status import Verdict, announce, traced
from ..core.trees import in_containers_of
from ..core.values import Numbers
from ..problem.checks import check_system
from ..problem.inputs import Inputs, check_inputs, placed_inputs
from ..problem.samples import check_params, check_params_like
from ..problem.system import System
from ..results.files import solution_entries
from ..results.following import follow_plan
from ..results.job import Options, run_reduced
from ..results.solution import Solution
from ..solver.monitors import explain
from ..solver.start import judge_setting
from ..solver.state import describe_size
from .files import fit_entries
from .fingerprint import fingerprint_entries
from .predictor import PlannedPredictor, Predictor, ReducedPredictor


class Surrogate(eqx.Module):
    """A fitted run. Call it with new parameters to get their `Solution` at the same times.

    It is a pytree, and works under `jit`, `vmap` and `grad`.
    """

    # The solution of the given samples, followed by those that `fit` made up to steer with.
    steering: Solution
    # How the fit ended.
    verdict: Verdict
    predictor: Predictor
    made_up: int = eqx.field(default=0, static=True)

    @property
    def solution(self) -> Solution:
        """The solution of the samples that `fit` was given."""
        whole = self.steering
        if not self.made_up:
            return whole
        given, states = slice(whole.states.count - self.made_up), whole.states
        names = ("amplitudes", "casimirs", "stored_weights")
        cut: dict[str, Any] = {name: getattr(states, name)[..., given] for name in names}
        states = dataclasses.replace(states, count=given.stop, **cut)
        axes = (slice(None),) * (whole.ts.ndim - 1)  # Those that `vmap` has added.
        return dataclasses.replace(
            whole, states=states, params=take_samples(whole.params, (*axes, given))
        )

    def __call__(
        self,
        params: PyTree,
        *,
        weights: Numbers | None = None,
        mesh: Mesh | None = None,
        progress: bool = False,
        throw: bool = True,
    ) -> Solution:
        """Solve new samples. It warns of any that are unlike those that it was fitted on.

        Args:
            params: Any number of samples, in the structure that `fit` was given.
            weights: Their weights, for `mean` and `variance`. They do not move the basis.
            mesh: Spread the samples over all the devices of this mesh. By default, they go
                to the devices that hold `params` or the surrogate.
            progress: Draw a progress bar.
            throw: As for `solve`.
        """
        with devices.working_on(mesh, (params, self.steering.states)) as where:
            surrogate = place(self, where)
            fitted = surrogate.steering
            assert fitted.problem is not None
            system, params = System(fitted.problem, fitted.states.layout), check_params(params)
            params = check_params_like(params, in_containers_of(params, fitted.params))
            system, params, *_ = inputs = placed_inputs(system, params, weights, where)
            states, verdict, error, unfitted = surrogate.predictor.predict(fitted, inputs, progress)
            verdict = _with_fit(system, states.stored_weights, surrogate.verdict, verdict)
            if not traced(verdict):  # Under a trace it would add a cost of N for each sample.
                verdict = explain(verdict, system, params, fitted.states.origin)
            results = (states, verdict.code, error, unfitted)
            states, status, error, unfitted = announce(verdict, results) if throw else results
        solution = dataclasses.replace(
            fitted,
            states=states,
            status=status,
            params=params,
            start_error=error,
            unfitted=unfitted,
            own_solves=jnp.ones(states.count, bool) if fitted.route == "full" else None,
        )
        return devices.hand_back(solution)

    def save(self, path: str | os.PathLike) -> None:
        """Write one .npz file, atomically, for `load`. A lifted reduced surrogate is refused."""
        problem, params = self.steering.problem, self.steering.params
        assert problem is not None
        entries = solution_entries(self.steering) | {"made_up": self.made_up or None}
        entries |= fit_entries(
            self.steering, self.predictor, self.verdict, functools.partial(amplitudes_of, self)
        )
        system, _ = check_system(problem, params, self.steering.states.layout.dtype)
        entries |= fingerprint_entries(system, params, self.steering.ts)
        write_archive(path, "surrogate", entries)

    def __repr__(self) -> str:
        size = describe_size(self.solution.states)
        return f"Surrogate({size}, new samples {self.predictor.describe()})"


def fit_ensemble(inputs: Inputs, ts: Numbers, options: Options) -> Surrogate:
    """`fit`, once every choice is made."""
    plan, given = options.plan, inputs.count
    if plan is not None and plan.route != "reduced":
        solution, followed = follow_plan(inputs, ts, plan, options.throw)
        verdict = followed.verdict._replace(code=solution.status)
        return Surrogate(solution, verdict, PlannedPredictor(followed.fitted))
    if plan is not None and plan.samples is not None:
        inputs = _with_made_up(inputs, plan.samples)
    solution, job, choice, run = run_reduced(inputs, ts, options, record=True)
    verdict = run.report.verdict._replace(code=solution.status)
    return Surrogate(solution, verdict, ReducedPredictor.of(job, choice, run), inputs.count - given)


def _with_made_up(inputs: Inputs, more: PyTree) -> Inputs:
    """The made-up samples steer with the mean weight."""
    system, params, weights, mesh = inputs
    if weights is not None:
        weights = jnp.append(weights, jnp.full(count_samples(more), weights.mean()))
    params = check_params_like(params, more := in_containers_of(params, more))
    return check_inputs(system.problem, join_samples(params, more), weights, mesh)


def amplitudes_of(surrogate: Surrogate, params: PyTree) -> Array:
    """What the surrogate makes of these samples, on its own devices and with no warning."""
    return surrogate(params, throw=False).states.amplitudes[..., : count_samples(params)]


@eqx.filter_jit
def _with_fit(system: System, weights: Array, fit: Verdict, new: Verdict) -> Verdict:
    """A failure of the fit comes first; its warning comes last, having been given before."""
    return judge_setting(system, weights).then(fit.without_warning()).then(new).then(fit)
