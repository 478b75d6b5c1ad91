"""What each evaluator costs, and which one a run gets.

Costs are in multiply-adds of a matrix product on a CPU. The constants come from timing the ready
models, and are good to a factor of about two.
"""

from typing import Literal, get_args

import equinox as eqx
from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..core.status import warn
from ..core.values import check_choice
from ..problem.degree import check_degree
from ..problem.graphs import chart_gradient, gradient_of
from ..problem.system import System
from ..tracing.islands import Unreadable
from .base import Choice, Cost, Size
from .lifted import Lifted
from .monomials import Monomials
from .polynomial import Polynomial
from .sampled.evaluator import Probing
from .sampled.options import Sampled, count_features

EvaluatorName = Literal["auto", "lifted", "polynomial", "sampled"]
# What the user asks for.
Request = EvaluatorName | Sampled

# Past these, the tables of the expansion grow large, and polarisation loses digits.
MOST_MONOMIALS = 50_000
MOST_DEGREE = 8
# The most that `fit` records unless it is told to; past this it solves again at each call.
MOST_TAPE_BYTES = 2**32

# For each entry of a state: its gradient; and the transforms and sums of an exponential stage.
GRADIENT_COST, EXPONENTIAL_COST = 25, 45
# One monomial of one sample.
_MONOMIAL_COST = 20
# Times the rank squared: a stage's factorisations, for each steering sample and each pair of the
# basis; and the sums of a stage, for each rider.
_STEERING_COST, _RIDING_COST = 50, 20
# The launches of a stage's many small kernels, and of those that fit a rule to the probes.
_STAGE_COST, _FIT_COST = 1e6, 3e6
# Compiling a run; and what the expansion, and the sampled evaluator with its riders, add to that.
_COMPILING, _COMPILING_EXPANSION, _COMPILING_RULES = 4e10, 2e10, 1e11
# The default method has four stages, and cuts its first step in three.
_STAGES, _EXTRA_STEPS = 4, 2
# The SVD of the start passes three times over the initial data.
_START_PASSES = 3


class _Parts:
    """The costs that the evaluators have in common: of one sample, and but for `start`, a stage."""

    def __init__(self, system: System, size: Size):
        self.stages = _STAGES * (size.steps + _EXTRA_STEPS)
        self.directions = 2 * size.rank + system.casimir_count
        self.start = system.entries * (2 * self.directions + GRADIENT_COST)
        self.lifting = system.entries * (3 * self.directions + GRADIENT_COST)
        self.steering, self.riding = _STEERING_COST * size.rank**2, _RIDING_COST * size.rank**2
        transforms = EXPONENTIAL_COST * self.directions * system.entries
        self._basis = _STAGE_COST + self.steering * system.pairs + transforms

    def run(self, samples: int, stage: float) -> float:
        """A run that these samples steer, whose products cost so much at each stage."""
        each_stage = self._basis + samples * self.steering + stage
        return _START_PASSES * samples * self.start + self.stages * each_stage


class LiftedChoice(Choice):
    def build(self, system: System, params: PyTree) -> Lifted:
        return Lifted(system, params)

    def cost(self, system: System, size: Size) -> Cost:
        parts = _Parts(system, size)
        return Cost(
            ensemble=parts.run(size.samples, size.samples * parts.lifting),
            new_sample=parts.start + parts.stages * (parts.lifting + parts.steering),
            compiling=_COMPILING,
        )


class PolynomialChoice(Choice):
    monomials: Monomials = eqx.field(static=True)

    def build(self, system: System, params: PyTree) -> Polynomial:
        return Polynomial(system, params, self.monomials)

    def cost(self, system: System, size: Size) -> Cost:
        parts, count = _Parts(system, size), self.monomials.count
        tensor, product = count * parts.lifting, count * (parts.directions + _MONOMIAL_COST)
        return Cost(
            ensemble=parts.run(size.samples, size.moving * tensor + size.samples * 2 * product),
            new_sample=parts.start + parts.stages * (product + parts.riding),
            compiling=_COMPILING + _COMPILING_EXPANSION,
        )


class SampledChoice(Choice):
    rank: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)

    def build(self, system: System, params: PyTree) -> Probing:
        assert self.fitted is not None
        return Probing.of(system, params, self.fitted, self.rank, self.sites)

    def cost(self, system: System, size: Size) -> Cost:
        assert self.probes is not None
        parts = _Parts(system, size)
        # The derivative along each direction costs as much as two probes.
        stage = _FIT_COST + (self.probes + 2 * parts.directions) * parts.lifting
        rule = self.features * (3 * parts.directions + GRADIENT_COST)
        rider = parts.stages * (rule + parts.riding)
        return Cost(
            ensemble=parts.run(self.probes, stage) + size.samples * rider,
            new_sample=rider,
            compiling=_COMPILING + _COMPILING_RULES,
        )


def evaluator_costs(
    system: System, params: PyTree, rank: int, steps: int, sampled: Sampled | None
) -> dict[EvaluatorName, Cost]:
    """The cost of each evaluator that can apply; of the sampled one only if it has options."""
    choices: dict[EvaluatorName, Choice] = {"lifted": LiftedChoice()}
    monomials = find_monomials("auto", system, params, 2 * rank + system.casimir_count)
    if monomials is not None:
        choices["polynomial"] = PolynomialChoice(monomials)
    if sampled is not None:
        found = _size_sampled(sampled, system, params, rank, False)
        choices |= {"sampled": found} if isinstance(found, Choice) else {}
    size = Size(count_samples(params), rank, steps)
    return {name: choice.cost(system, size) for name, choice in choices.items()}


def check_request(evaluator: Request | None, sampled: Sampled | None = None) -> Request:
    """The name of an exact evaluator, or the options of the sampled one; by default `sampled`."""
    if isinstance(evaluator, Sampled):
        return evaluator
    name = "auto" if evaluator is None else evaluator
    check_choice(name, "evaluator", get_args(EvaluatorName))
    return (sampled or Sampled()) if name == "sampled" else name


def is_exact(request: Request) -> bool:
    """Whether every sample will get the Hamiltonian field itself, and none will ride on a fit."""
    return not isinstance(request, Sampled)


def choose_evaluator(
    request: Request,
    system: System,
    params: PyTree,
    rank: int,
    *,
    moving: bool = True,
    devices: int = 1,
    recorded_steps: int | None = None,
) -> Choice:
    """Check `degree`, and choose. Call it while the arrays that H reads still have their values.

    `moving` is as for `Size`. A run with `recorded_steps` is for new samples, so it takes the
    polynomial evaluator whatever that costs for the given ones.
    """
    check_degree(system, params)
    if isinstance(request, Sampled):
        return _choose_sampled(request, system, params, rank, recorded_steps is not None)
    monomials = find_monomials(request, system, params, 2 * rank + system.casimir_count)
    if monomials is None:
        return LiftedChoice()
    lifted, polynomial = LiftedChoice(), PolynomialChoice(monomials)
    if recorded_steps is None:
        # Every device builds the whole tensor, for its own share of the samples.
        size = Size(-(-count_samples(params) // devices), rank, 1, moving)
        pays = polynomial.cost(system, size).ensemble < lifted.cost(system, size).ensemble
    else:
        rule_bytes = 2 * rank * monomials.count * system.layout.dtype.itemsize
        pays = _STAGES * recorded_steps * rule_bytes <= MOST_TAPE_BYTES
    return polynomial if pays or request == "polynomial" else lifted


def _choose_sampled(
    options: Sampled, system: System, params: PyTree, rank: int, recorded: bool
) -> Choice:
    found = _size_sampled(options, system, params, rank, recorded)
    if isinstance(found, str):
        warn(f"The sampled evaluator cannot apply to this H: {found}. The lifted one runs instead.")
        return LiftedChoice()
    if found.probes == count_samples(params) and not recorded and options == Sampled():
        # No sample rides, so there is nothing to fit.
        return LiftedChoice(sampling_error=0.0)
    return found


def _size_sampled(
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
    return SampledChoice(rank, sites, probes=probes, features=count_features(chart, sites))


def find_monomials(name: str, system: System, params: PyTree, directions: int) -> Monomials | None:
    """The monomials of ∇H, if the polynomial evaluator may be used."""
    if name == "lifted":
        return None
    if system.degree is None:
        cause = "the problem declares no `degree`"
    elif not (gradient := gradient_of(system, params)).is_polynomial:
        cause = "H is not visibly a polynomial in the state and the parameters that multiply it"
    else:
        monomials = Monomials.of_gradient(gradient.terms, directions, params)
        if monomials.count <= MOST_MONOMIALS and gradient.degree <= MOST_DEGREE:
            return monomials
        cause = (
            f"H has degree {gradient.degree} and {monomials.count} monomials at this rank, and the "
            f"limits are {MOST_DEGREE} and {MOST_MONOMIALS}"
        )
    if name == "polynomial":
        raise ValueError(f'The polynomial evaluator cannot apply: {cause}. Use evaluator="lifted".')
    return None
