"""`fit`: steer the basis with a few samples, then solve any number of new ones on it."""

import dataclasses
import os

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from . import inputs, sharding, storage
from .chunks import count_samples, pad_samples
from .coverage import Coverage, find_coverage
from .evaluators import EvaluatorName, Monomials, find_monomials
from .evolution import evolve
from .inputs import Numbers
from .methods import Method
from .problem import Problem, System
from .riding import Carrier, Replay, Rerun
from .sharding import EVERYWHERE, along
from .solution import Solution, record_of
from .solve import Job, finish, prepare
from .start import judge_setting, project, store_weights
from .state import State, describe_size
from .status import Status, Verdict, announce

# The most that `fit` records unless it is told to; past this it solves again at each call.
MOST_TAPE_BYTES = 2**32


class Surrogate(eqx.Module):
    """A fitted run. Call it with new parameters to get their `Solution` at the same times.

    It is a pytree, and works under `jit`, `vmap` and `grad`.

    Attributes:
        solution: The solution of the steering samples.
    """

    solution: Solution
    # The modes on which new samples start. Under `tol`, the solution shows them rotated.
    start: State
    verdict: Verdict
    carrier: Carrier
    coverage: Coverage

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
            mesh: Spread the samples over all the devices of this mesh.
            progress: Draw a progress bar.
            throw: As for `solve`.
        """
        fitted = self.solution
        assert fitted.problem is not None
        params = inputs.check_params(params)
        params = inputs.check_params_like(params, storage.in_containers_of(params, fitted.params))
        weights, mesh = (
            inputs.check_weights(weights, count_samples(params)),
            sharding.sample_mesh(mesh),
        )
        states, verdict, error, unfitted = _predict(self, params, weights, mesh, progress)
        results = (states, verdict.code, error, unfitted)
        states, status, error, unfitted = announce(verdict, results) if throw else results
        return dataclasses.replace(
            fitted,
            states=states,
            status=status,
            params=params,
            start_error=error,
            unfitted=unfitted,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write a surrogate of a polynomial H to one .npz file, atomically. `load` reads it."""
        problem, params = self.solution.problem, self.solution.params
        assert problem is not None
        fit = storage.Fit(self.start, self.verdict, self.carrier, self.coverage)
        entries = (
            storage.record_entries(record_of(self.solution))
            | storage.fit_entries(fit, params)
            | storage.fingerprint_entries(System(problem, self.start.layout), params)
        )
        storage.write_archive(path, "surrogate", entries)

    def __repr__(self) -> str:
        cost = "free of N" if isinstance(self.carrier, Replay) else "lifted"
        return f"Surrogate({describe_size(self.start)}, new samples {cost})"


def fit(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rank: int,
    dt: float,
    method: Method | None = None,
    evaluator: EvaluatorName | None = None,
    weights: Numbers | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Surrogate:
    """Solve a few samples, and return a `Surrogate` that solves new ones on their basis.

    About a hundred samples that span the parameters' range are enough. For a polynomial H with a
    declared `degree`, a new sample's step costs nothing that grows with N. For any other H, each
    call costs a lifted `solve` of the steering samples and the new ones together.

    The arguments are those of `solve`.
    """
    job = prepare(problem, params, ts, rank, dt, method, evaluator, weights, tol, None, mesh)
    monomials = _monomials_to_record(job)
    settings = dataclasses.replace(job.settings, evaluator="polynomial" if monomials else "lifted")
    run = evolve(
        *job._replace(settings=settings), record=bool(monomials), progress=progress or None
    )
    solution = finish(job, run, throw)
    carrier: Carrier = Rerun(settings, job.schedule, job.params, job.state)
    if monomials:
        modes, ranks = solution.states.modes, solution.ranks
        carrier = Replay(settings.method, monomials, run.schedule, run.tape, modes, ranks, run.axes)
    coverage = find_coverage(job.system, job.params, job.state)
    return Surrogate(
        solution, job.state, run.verdict._replace(code=solution.status), carrier, coverage
    )


@eqx.filter_jit
def _monomials_to_record(job: Job) -> Monomials | None:
    rank, name = len(job.state.modes), job.settings.evaluator
    monomials = find_monomials(name, job.system, job.params, 2 * rank + len(job.state.casimirs))
    if monomials is None or name == "polynomial":
        return monomials
    stages = 4 * len(job.schedule.dts) * job.schedule.length
    tape_bytes = stages * 2 * rank * monomials.count * job.system.layout.dtype.itemsize
    return monomials if tape_bytes <= MOST_TAPE_BYTES else None


@eqx.filter_jit
def _predict(
    surrogate: Surrogate,
    params: PyTree,
    weights: Float[Array, " samples"] | None,
    mesh: Mesh | None,
    progress: bool,
) -> tuple[State, Verdict, Array, Array]:
    assert surrogate.solution.problem is not None
    system = System(surrogate.solution.problem, surrogate.start.layout)
    count = count_samples(params)
    weights = store_weights(system, weights, count, mesh)

    def on_device(axis: str | None, params: PyTree) -> tuple:
        start = project(system, params, surrogate.start.modes)
        error, unfitted = surrogate.coverage.judge(start, params)
        ride = surrogate.carrier.carry(
            system, params, start, sharding.leads(axis) if progress else None
        )
        verdicts = sharding.gather(ride.verdict, axis)
        verdict = (
            sharding.flag_first_sample(~start.finite, Status.NOT_FINITE, axis)
            .then(jax.tree.map(lambda x: x[jnp.argmax(verdicts.failed)], verdicts))
            .then(sharding.flag_first_sample(unfitted, Status.UNFITTED, axis))
        )
        return ride.factors, start.casimirs, (error, unfitted), (ride.ranks, verdict)

    outputs = (sharding.factor_layout(2), along(1), along(0), EVERYWHERE)
    run = sharding.on_each_device(on_device, mesh, (along(0),), outputs)
    factors, casimirs, (error, unfitted), (ranks, verdict) = run(pad_samples(params, len(weights)))
    states = dataclasses.replace(
        surrogate.solution.states,
        modes=factors.modes,
        amplitudes=factors.amplitudes,
        active=ranks,
        casimirs=casimirs,
        stored_weights=weights,
        count=count,
    )
    # A failure of the fit comes first; its warning comes last, having been given before.
    fitted = surrogate.verdict
    verdict = fitted._replace(code=fitted.code * fitted.failed).then(verdict).then(fitted)
    return states, judge_setting(system, weights).then(verdict), error[:count], unfitted[:count]
