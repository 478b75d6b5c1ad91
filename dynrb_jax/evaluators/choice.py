"""Which evaluator a run gets. This is the one list of them."""

from typing import Any, Literal, get_args

from jaxtyping import PyTree

from ..core.values import check_choice
from ..methods.base import Method
from ..problem.degree import check_degree
from ..problem.inputs import Inputs
from ..problem.system import System
from ..solver.costs import STAGES, Size
from .base import Choice
from .lifted import LiftedChoice
from .monomials import find_monomials
from .polynomial import PolynomialChoice
from .sampled.choice import MANY_PROBES, SampledChoice, choose_sampled, size_sampled
from .sampled.options import Sampled

EvaluatorName = Literal["auto", "lifted", "polynomial", "sampled"]
# What the user asks for: the name of an exact evaluator, or the options of the sampled one.
Request = EvaluatorName | Sampled

# The most that `fit` records unless it is told to; past this it solves again at each call.
MOST_TAPE_BYTES = 2**32
_KINDS = (LiftedChoice, PolynomialChoice, SampledChoice)


def check_request(evaluator: Request | None, options: Sampled | None = None) -> Request:
    """`options` are those that the name "sampled" stands for, if not the usual ones."""
    if isinstance(evaluator, Sampled):
        return evaluator
    name = "auto" if evaluator is None else evaluator
    check_choice(name, "evaluator", get_args(EvaluatorName))
    return (options or Sampled()) if name == "sampled" else name


def plan_settings(request: Request) -> dict[str, Any]:
    """Undo `check_request`, as the two fields of a `Plan`."""
    name, options = ("sampled", request) if isinstance(request, Sampled) else (request, Sampled())
    return {"evaluator": name, "sampling": options}


def is_exact(name: str | None) -> bool:
    return all(kind.exact for kind in _KINDS if kind.name == name)


def every_request(steering: int) -> tuple[Request, ...]:
    """One for each evaluator. `steering` counts the samples of a surrogate; else it is zero."""
    return "lifted", "polynomial", Sampled(probes=MANY_PROBES if steering > MANY_PROBES else None)


def applicable(request: Request, system: System, params: PyTree, rank: int) -> Choice | str:
    """The evaluator of a `solve` that asks for just this one; or why it cannot apply."""
    if isinstance(request, Sampled):
        return size_sampled(request, system, params, rank, recorded=False)
    if request == "lifted":
        return LiftedChoice()
    found = find_monomials(system, params, 2 * rank + system.casimir_count)
    return found if isinstance(found, str) else PolynomialChoice(found)


def choose_evaluator(
    request: Request, inputs: Inputs, method: Method, rank: int, recorded_steps: int | None = None
) -> Choice:
    """Check `degree`, and choose. Call it while the arrays that H reads still have their values.

    A run with `recorded_steps` is for new samples, so it takes the polynomial evaluator whatever
    that costs for the given ones.
    """
    system, params, _, mesh = inputs
    check_degree(system, params)
    if isinstance(request, Sampled):
        return choose_sampled(request, inputs, method, rank, recorded_steps is not None)
    lifted, found = LiftedChoice(), applicable(request, system, params, rank)
    if request == "polynomial" and isinstance(found, str):
        raise ValueError(f'The polynomial evaluator cannot apply: {found}. Use evaluator="lifted".')
    if not isinstance(found, PolynomialChoice):
        return lifted
    if recorded_steps is None:
        # Every device builds the whole tensor, for its own share of the samples.
        share = -(-inputs.count // (1 if mesh is None else mesh.size))
        size = Size(share, rank, 1, method.moves_basis or system.time_dependent)
        pays = found.cost(system, size).ensemble < lifted.cost(system, size).ensemble
    else:
        rule_bytes = 2 * rank * found.monomials.count * system.layout.dtype.itemsize
        pays = STAGES * recorded_steps * rule_bytes <= MOST_TAPE_BYTES
    return found if pays or request == "polynomial" else lifted
