"""The sampled evaluator as a run sees it: how large it is, what it costs, and how it runs."""

from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, PyTree

from ...coordinates import Modes
from ...core.chunks import count_samples, take_samples
from ...core.status import Verdict, warn
from ...methods.base import Method
from ...methods.evaluator import Builder, Time
from ...problem.graphs import chart_gradient
from ...problem.inputs import Inputs
from ...problem.system import System
from ...solver.costs import (
    COMPILING_REDUCED,
    COMPILING_RULES,
    FIT_COST,
    GRADIENT_COST,
    Cost,
    Parts,
    Size,
)
from ...solver.evolve import Job, Run
from ...solver.start import Starter
from ...solver.state import State, with_only
from ...tracing.islands import Unreadable
from ..base import Choice
from ..lifted import LiftedChoice
from .evaluator import Probing
from .options import Sampled, count_features
from .pool import begin_from_pool
from .probes import Picks
from .run import evolve_by_probes
from .sites import first_sites
from .start import fit_start

# A surrogate needs no more probes than this. A second try has at least as many; and for each rank,
# so many sites and probes.
MANY_PROBES, _MORE_SITES, _MORE_PROBES = 400, 4, 24


class SampledChoice(Choice):
    rank: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    probes: int = eqx.field(static=True)
    # How many numbers it fits to the probes.
    features: int = eqx.field(static=True)
    # Which of the probes are fitted; known once they are picked.
    fitted: Bool[Array, " probes"] | None = None
    name: ClassVar[str] = "sampled"
    exact: ClassVar[bool] = False

    def build(self, system: System, params: PyTree) -> Probing:
        assert self.fitted is not None
        state = first_sites(chart_gradient(system, params), self.sites)
        return Probing(system, params, self.fitted, self.rank, self.sites, state=state)

    def cost(self, system: System, size: Size) -> Cost:
        parts = Parts(system, size)
        # The derivative along each direction costs as much as two probes.
        stage = FIT_COST + (self.probes + 2 * parts.directions) * parts.lifting
        rule = self.features * (3 * parts.directions + GRADIENT_COST)
        rider = parts.stages * (rule + parts.riding)
        return Cost(
            ensemble=parts.run(self.probes, stage) + size.samples * rider,
            new_sample=rider,
            compiling=COMPILING_REDUCED + COMPILING_RULES,
        )

    def begin(self, inputs: Inputs, t: Time, rank: int, tol: Array | None) -> tuple[State, Verdict]:
        return begin_from_pool(inputs, t, rank, self.probes, tol)

    def run(self, job: Job) -> Run:
        return evolve_by_probes(job, self, self.probes, self.features)

    def steering(self, params: PyTree, state: State, run: Run) -> tuple[Builder, PyTree, State]:
        samples, weights, *_ = run.picks
        return LiftedChoice(), take_samples(params, samples), with_only(state, samples, weights)

    def starter(self, inputs: Inputs, modes: Modes, scales: Array, picks: Picks) -> Starter | None:
        return fit_start(inputs.system, inputs.params, modes, scales, picks)

    def second_try(self, request: Sampled) -> Sampled | None:
        sites, probes = _MORE_SITES * max(self.rank, 4), max(_MORE_PROBES * self.rank, MANY_PROBES)
        return None if request.sites else Sampled(sites, probes)


class _AllProbes(LiftedChoice):
    """No sample rides, so there is nothing to fit, and no error of sampling."""

    def run(self, job: Job) -> Run:
        zero = jax.device_put(job.system.layout.dtype.type(0))
        return LiftedChoice().run(job)._replace(sampling_error=zero)


def choose_sampled(
    options: Sampled, inputs: Inputs, method: Method, rank: int, recorded: bool
) -> Choice:
    if method.needs_exact_field:
        raise ValueError(
            f"The sampled evaluator needs `ProjectedRK`, not `{type(method).__name__}`: its fitted "
            'field is not Hamiltonian. Leave out `method`, or use evaluator="lifted".'
        )
    found = size_sampled(options, inputs.system, inputs.params, rank, recorded)
    if isinstance(found, str):
        warn(f"The sampled evaluator cannot apply to this H: {found}. The lifted one runs instead.")
        return LiftedChoice()
    no_rider = found.probes == inputs.count and not recorded and options == Sampled()
    return _AllProbes() if no_rider else found


def size_sampled(
    options: Sampled, system: System, params: PyTree, rank: int, recorded: bool
) -> SampledChoice | str:
    """The choice, or why there is none."""
    try:
        chart = chart_gradient(system, params)
    except Unreadable as error:
        return str(error)
    probes = count = count_samples(params)
    if not recorded or options.probes is not None:
        probes = options.count_probes(chart, rank, count)
    sites = options.count_sites(chart, rank, probes)
    return SampledChoice(rank, sites, probes, count_features(chart, sites))
