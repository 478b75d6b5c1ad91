"""What the parts of a reduced run cost, in multiply-adds of a matrix product on a CPU.

The constants come from timing the ready models, and are good to a factor of about two.
"""

from typing import NamedTuple

from ..problem.system import System

# For each entry of a state: its gradient; and the transforms and sums of an exponential stage.
GRADIENT_COST, EXPONENTIAL_COST = 25, 45
# One monomial of one sample.
MONOMIAL_COST = 20
# Times the rank squared: a stage's factorisations, for each steering sample and each pair of the
# basis; and the sums of a stage, for each rider.
_STEERING_COST, _RIDING_COST = 50, 20
# The launches of a stage's many small kernels, and of those that fit a rule to the probes.
_STAGE_COST, FIT_COST = 1e6, 3e6
# Compiling a run; and what the expansion, and the sampled evaluator with its riders, add to that.
COMPILING, COMPILING_EXPANSION, COMPILING_RULES = 4e10, 2e10, 1e11
# The default method has four stages, and cuts its first step in three.
STAGES, _EXTRA_STEPS = 4, 2
# The SVD of the start passes three times over the initial data.
_START_PASSES = 3


class Cost(NamedTuple):
    """The first two leave out compiling."""

    ensemble: float
    new_sample: float
    compiling: float


class Size(NamedTuple):
    """What the cost of a run depends on, beside its system."""

    samples: int
    rank: int
    steps: int
    # False if the basis stands still and H ignores time, so that work on the grid is done once.
    moving: bool = True


class Parts:
    """The costs that the evaluators have in common: of one sample, and but for `start`, a stage."""

    def __init__(self, system: System, size: Size):
        self.stages = STAGES * (size.steps + _EXTRA_STEPS)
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
