"""What each evaluator would cost, in multiply-adds of a matrix product on a CPU.

The constants come from timing the ready models. They are good to a factor of about two.
"""

from typing import NamedTuple

from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..evaluators.choice import EXPONENTIAL_COST, GRADIENT_COST, EvaluatorName, evaluator_costs
from ..evaluators.sampled.options import Sampled
from ..problem.system import System


class Choice(NamedTuple):
    evaluator: EvaluatorName
    speedup: float


def choose_by_cost(
    system: System, params: PyTree, rank: int, steps: int, sampled: Sampled | None, surrogate: bool
) -> Choice:
    """The cheapest evaluator for the whole ensemble or, for a `surrogate`, for one new sample."""
    count, entries = count_samples(params), system.entries
    found = evaluator_costs(system, params, rank, steps, sampled)
    costs = {name: (x.ensemble + x.compiling, x.new_sample) for name, x in found.items()}
    # Only an exact rule is sure to need no second try, so it wins a near tie.
    name = min(costs, key=lambda name: costs[name][surrogate] * (2 if name == "sampled" else 1))
    if surrogate and name == "lifted" and len(costs) > 1:
        name = next(name for name in costs if name != "lifted")  # The others can be saved.

    # The full model may spend all of `rtol` on its steps, where the plan spends a third.
    exponential = system.problem.frame.frequencies is not None
    full = 3**-0.25 * 4 * max(steps, 1) * entries * (GRADIENT_COST + EXPONENTIAL_COST * exponential)
    if surrogate:
        return Choice(name, full / costs[name][1])
    return Choice(name, count * full / found[name].ensemble)
