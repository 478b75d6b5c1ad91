"""Exact ways to take the two thin products of the ensemble's gradients."""

from .base import Evaluator
from .choice import EvaluatorName, choose_evaluator, find_monomials
from .degree import leaves_that_enter
from .lifted import Lifted, combine_rows, lift_rows, project_rows
from .monomials import Monomials
from .polynomial import Polynomial

__all__ = [
    "Evaluator",
    "EvaluatorName",
    "Lifted",
    "Monomials",
    "Polynomial",
    "choose_evaluator",
    "combine_rows",
    "find_monomials",
    "leaves_that_enter",
    "lift_rows",
    "project_rows",
]
