"""Pick the cheaper exact evaluator, by counting operations."""

from typing import Literal

from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..system.degree import polynomial_terms
from ..system.system import System
from .base import Evaluator
from .lifted import Lifted
from .monomials import Monomials
from .polynomial import Polynomial

EvaluatorName = Literal["auto", "lifted", "polynomial", "sampled"]

# Past these, the tables of the expansion grow large, and polarisation loses digits.
MOST_MONOMIALS = 50_000
MOST_DEGREE = 8
# Measured on a CPU, in multiply-adds of a matrix product: one entry of a gradient, one monomial.
_GRADIENT_COST = 25
_MONOMIAL_COST = 20


def find_monomials(
    name: EvaluatorName, system: System, params: PyTree, directions: int
) -> Monomials | None:
    """The monomials of ∇H if the polynomial evaluator may be used, after checking `degree`."""
    terms = polynomial_terms(system, params)
    if name == "lifted":
        return None
    if terms is not None:
        monomials = Monomials.of_gradient(terms, directions, params)
        degree = max(powers[0] for powers in terms)
        if monomials.count <= MOST_MONOMIALS and degree <= MOST_DEGREE:
            return monomials
        cause = (
            f"H has degree {degree} and {monomials.count} monomials at this rank, and the limits "
            f"are {MOST_DEGREE} and {MOST_MONOMIALS}"
        )
    elif system.problem.degree is None:
        cause = "the problem declares no `degree`"
    else:
        cause = "H is not visibly a polynomial in the state and the parameters that multiply it"
    if name == "polynomial":
        raise ValueError(f'The polynomial evaluator cannot apply: {cause}. Use evaluator="lifted".')
    return None


def choose_evaluator(
    name: EvaluatorName, system: System, params: PyTree, directions: int, moving: bool = True
) -> Evaluator:
    """`moving` is False for a basis that never changes, whose tensor is built only once."""
    monomials = find_monomials(name, system, params, directions)
    if monomials is None:
        return Lifted(system, params)
    samples, entries = count_samples(params), system.entries
    lifted = samples * entries * (3 * directions + _GRADIENT_COST)
    polynomial = monomials.count * (
        moving * entries * (3 * directions + _GRADIENT_COST)
        + samples * (2 * (directions + _MONOMIAL_COST))
    )
    if name == "polynomial" or polynomial < lifted:
        return Polynomial(system, params, monomials)
    return Lifted(system, params)
