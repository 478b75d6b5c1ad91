"""Pick the cheaper exact evaluator, by counting operations."""

from typing import Literal, TypeVar

from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..problem.degree import check_degree, read
from ..problem.system import System
from .base import Evaluator
from .expansion import expansion_holds
from .lifted import Lifted
from .monomials import Monomials
from .polynomial import Polynomial

EvaluatorName = Literal["auto", "lifted", "polynomial", "sampled"]
# A name, or the options of the sampled evaluator.
Asked = TypeVar("Asked")

# Past these, the tables of the expansion grow large, and polarisation loses digits.
MOST_MONOMIALS = 50_000
MOST_DEGREE = 8
# Measured on a CPU, in multiply-adds of a matrix product: one entry of a gradient, one monomial.
_GRADIENT_COST = 25
_MONOMIAL_COST = 20


def vet_evaluator(
    name: Asked, system: System, params: PyTree, directions: int, *, moving: bool, record: bool
) -> Asked | Literal["lifted"]:
    """Check `degree`, and the expansion if it may be used. Return the evaluator to ask for.

    Call it before compiling a run, while the arrays that H reads still have their values. With
    `record` the expansion serves new samples, and is used whatever it costs for these.
    """
    check_degree(system, params)
    if not isinstance(name, str) or name not in ("auto", "polynomial"):
        return name
    monomials = find_monomials(name, system, params, directions)
    if monomials is None:
        return name
    wanted = name == "polynomial" or record or _pays(monomials, system, params, moving)
    if wanted and expansion_holds(system, params):
        return name
    _refuse_if_asked(name, "the expansion of ∇H about zero does not agree with ∇H")
    return "lifted"


def find_monomials(name: str, system: System, params: PyTree, directions: int) -> Monomials | None:
    """The monomials of ∇H, if the polynomial evaluator may be used."""
    if name == "lifted":
        return None
    if system.degree is None:
        cause = "the problem declares no `degree`"
    elif not (reading := read(system, params)).is_polynomial:
        cause = "H is not visibly a polynomial in the state and the parameters that multiply it"
    else:
        monomials = Monomials.of_gradient(reading.terms, directions, params)
        if monomials.count <= MOST_MONOMIALS and reading.degree <= MOST_DEGREE:
            return monomials
        cause = (
            f"H has degree {reading.degree} and {monomials.count} monomials at this rank, and the "
            f"limits are {MOST_DEGREE} and {MOST_MONOMIALS}"
        )
    _refuse_if_asked(name, cause)
    return None


def choose_evaluator(
    name: EvaluatorName, system: System, params: PyTree, directions: int, moving: bool = True
) -> Evaluator:
    """`moving` is False for a basis that never changes, whose tensor is built only once."""
    monomials = find_monomials(name, system, params, directions)
    if monomials is not None and (name == "polynomial" or _pays(monomials, system, params, moving)):
        return Polynomial(system, params, monomials)
    return Lifted(system, params)


def _pays(monomials: Monomials, system: System, params: PyTree, moving: bool) -> bool:
    samples, directions = count_samples(params), monomials.sizes[0]
    one_gradient = system.entries * (3 * directions + _GRADIENT_COST)
    one_monomial = moving * one_gradient + samples * 2 * (directions + _MONOMIAL_COST)
    return monomials.count * one_monomial < samples * one_gradient


def _refuse_if_asked(name: str, cause: str) -> None:
    if name == "polynomial":
        raise ValueError(f'The polynomial evaluator cannot apply: {cause}. Use evaluator="lifted".')
