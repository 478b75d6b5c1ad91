"""How the steps are to be taken."""

import typing

from ..evaluators import EvaluatorName
from ..methods import Method, ProjectedRK
from .values import check_choice


def check_method(method: Method | None) -> Method:
    if method is None:
        return ProjectedRK()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an instance such as `ProjectedRK()`, `PartitionedRK()` or "
            f"`EnergyConserving()`, not {method!r}."
        )
    return method


def check_evaluator(evaluator: EvaluatorName | None) -> EvaluatorName:
    if evaluator is None:
        return "auto"
    check_choice(evaluator, "evaluator", typing.get_args(EvaluatorName))
    return evaluator
