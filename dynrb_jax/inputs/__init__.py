"""The one place where what the user passes is checked and put in standard form.

Values that may be traced, such as weights and initial data, get a `Verdict` in `start` instead.
"""

from .options import check_evaluator, check_method
from .samples import check_params, check_params_like, check_same_samples, check_weights
from .systems import (
    check_basis,
    check_is_state,
    check_problem,
    check_rank,
    check_state,
    check_system,
)
from .times import check_time, check_times
from .values import Numbers, check_choice, check_count, check_index, check_positive, is_integer

__all__ = [
    "Numbers",
    "check_basis",
    "check_choice",
    "check_count",
    "check_evaluator",
    "check_index",
    "check_is_state",
    "check_method",
    "check_params",
    "check_params_like",
    "check_positive",
    "check_problem",
    "check_rank",
    "check_same_samples",
    "check_state",
    "check_system",
    "check_time",
    "check_times",
    "check_weights",
    "is_integer",
]
