"""What each evaluator would cost, in multiply-adds of a matrix product on a CPU.

The constants come from timing the ready models. They are good to a factor of about two.
"""

from typing import NamedTuple

from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..evaluators.choice import EvaluatorName, find_monomials
from ..evaluators.sampled.options import Sampled, count_features
from ..problem.islands import Chart, chart_gradient
from ..problem.system import System
from ..tracing.graph import Unreadable

# For each entry of a sample: its gradient; and the transforms and sums of an exponential stage.
_GRADIENT, _EXPONENTIAL = 25, 45
# The many small kernels of a stage; those that the sampled evaluator adds, and its compiling.
_STAGE, _FIT, _COMPILING = 1e6, 3e6, 1e11


class Choice(NamedTuple):
    evaluator: EvaluatorName
    speedup: float


def choose_by_cost(
    system: System, params: PyTree, rank: int, steps: int, sampled: Sampled | None, surrogate: bool
) -> Choice:
    """The cheapest evaluator for the whole ensemble or, for a `surrogate`, for one new sample."""
    count, entries, stages = count_samples(params), system.entries, 4 * (steps + 2)
    directions = 2 * rank + entries - 2 * system.pairs
    lifting, start = entries * (3 * directions + _GRADIENT), entries * (2 * directions + _GRADIENT)
    steering, riding = 50 * rank**2, 20 * rank**2
    basis = _STAGE + steering * system.pairs + _EXPONENTIAL * directions * entries

    # For each evaluator: its cost for the whole ensemble, and for one new sample.
    costs: dict[EvaluatorName, tuple[float, float]] = {
        "lifted": (stages * (basis + count * (lifting + steering)), stages * (lifting + steering))
    }
    if (monomials := find_monomials("auto", system, params, directions)) is not None:
        terms = monomials.count * (directions + 20)
        whole = stages * (basis + monomials.count * lifting + count * (2 * terms + steering))
        costs["polynomial"] = (whole, start + stages * (terms + riding))
    if sampled is not None and (chart := _chart(system, params)) is not None:
        probes = sampled.count_probes(chart, rank, count)
        features = count_features(chart, sampled.count_sites(chart, rank, probes))
        rider = stages * (features * (3 * directions + _GRADIENT) + riding)
        whole = stages * (basis + _FIT + (probes + 2 * directions) * lifting) + count * rider
        costs["sampled"] = (whole + _COMPILING, rider)
    # Only an exact rule is sure to need no second try, so it wins a near tie.
    name = min(costs, key=lambda name: costs[name][surrogate] * (2 if name == "sampled" else 1))
    if surrogate and name == "lifted" and len(costs) > 1:
        name = next(name for name in costs if name != "lifted")  # The others can be saved.

    # The full model may spend all of `rtol` on its steps, where the plan spends a third.
    exponential = system.problem.frame.frequencies is not None
    full = 3**-0.25 * 4 * max(steps, 1) * entries * (_GRADIENT + _EXPONENTIAL * exponential)
    if surrogate:
        return Choice(name, full / costs[name][1])
    return Choice(
        name, count * full / (costs[name][0] - _COMPILING * (name == "sampled") + 3 * count * start)
    )


def _chart(system: System, params: PyTree) -> Chart | None:
    try:
        return chart_gradient(system, params)
    except Unreadable:
        return None
