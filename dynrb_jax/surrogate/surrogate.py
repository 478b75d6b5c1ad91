"""Steer the basis with a few samples, then solve any number of new ones on it."""

import dataclasses
import functools
import os

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from ..core import devices
from ..core.archive import write_archive
from ..core.chunks import count_samples
from ..core.devices import place
from ..core.status import Verdict, announce, traced
from ..core.trees import in_containers_of
from ..core.values import Numbers
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_params, check_params_like, check_weights
from ..problem.system import System
from ..results.files import record_entries
from ..results.job import Options, finish, prepare, run_job
from ..results.solution import Solution, record_of
from ..solver.monitors import explain
from ..solver.start import judge_setting
from ..solver.state import describe_size
from .files import fit_entries
from .fingerprint import fingerprint_entries
from .predictor import Predictor, ReducedPredictor


class Surrogate(eqx.Module):
    """A fitted run. Call it with new parameters to get their `Solution` at the same times.

    It is a pytree, and works under `jit`, `vmap` and `grad`.

    Attributes:
        solution: The solution of the steering samples.
    """

    solution: Solution
    # How the fit ended.
    verdict: Verdict
    predictor: Predictor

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
        with devices.working_on(mesh, (params, self.solution.states)) as where:
            surrogate = place(self, where)
            fitted = surrogate.solution
            assert fitted.problem is not None
            system = System(fitted.problem, fitted.states.layout)
            params = place(check_params(params), where, 0)
            like = in_containers_of(params, fitted.params)
            params = check_params_like(params, like)
            weights = place(check_weights(weights, count_samples(params)), where, 0)
            states, verdict, error, unfitted = surrogate.predictor.predict(
                fitted, params, weights, where, progress
            )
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
        )
        return devices.hand_back(solution)

    def save(self, path: str | os.PathLike) -> None:
        """Write a polynomial or sampled surrogate to one .npz file, atomically; see `load`."""
        problem, params = self.solution.problem, self.solution.params
        assert problem is not None
        entries = record_entries(record_of(self.solution))
        entries |= fit_entries(
            self.predictor, self.verdict, params, functools.partial(amplitudes_of, self)
        )
        system, _ = check_system(problem, params, self.solution.states.layout.dtype)
        entries |= fingerprint_entries(system, params, self.solution.ts)
        write_archive(path, "surrogate", entries)

    def __repr__(self) -> str:
        cost = "lifted" if self.solution.evaluator == "lifted" else "free of N"
        return f"Surrogate({describe_size(self.solution.states)}, new samples {cost})"


def fit_ensemble(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Surrogate:
    """`fit`, once every choice is made."""
    with devices.working_on(mesh, (params, problem)) as where:
        job = prepare(problem, params, ts, options, where, record=True)
        run = run_job(job)
        solution = finish(job, run, options)
        predictor = ReducedPredictor.of(job, run._replace(states=solution.states))
    verdict = run.report.verdict._replace(code=solution.status)
    return devices.hand_back(Surrogate(solution, verdict, predictor))


def amplitudes_of(surrogate: Surrogate, params: PyTree) -> Array:
    """What the surrogate makes of these samples, on its own devices and with no warning."""
    return surrogate(params, throw=False).states.amplitudes[..., : count_samples(params)]


@eqx.filter_jit
def _with_fit(system: System, weights: Array, fit: Verdict, new: Verdict) -> Verdict:
    """A failure of the fit comes first; its warning comes last, having been given before."""
    return judge_setting(system, weights).then(fit.without_warning()).then(new).then(fit)
