"""What everything costs, in one unit: a multiply-add of a matrix product on a CPU.

Operations are counted, since a choice by the clock would not repeat. The prices come from timing
the ready models and the sweeps in `benchmarks/`, and are good to a factor of about two.
"""

import functools
import math
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from ..core.chunks import take_samples
from ..problem.system import System

# About what two cores do in a second, to give the other prices a scale.
SECOND = 1e10
# Compiling the full solver; a reduced run; and what the polynomial evaluator, and the sampled one
# with its riders, add to that.
COMPILING_FULL, COMPILING_REDUCED = 1.8 * SECOND, 4 * SECOND
COMPILING_EXPANSION, COMPILING_RULES = 2 * SECOND, 10 * SECOND

# A full solve.
# Of what XLA counts in a gradient before optimising it: a byte moved, an operation, a sine.
_BYTE, _OPERATION, _TRANSCENDENTAL = 0.04, 0.15, 30
# For each entry: the sums of a stage; and its exponentials and two transforms, for ψ and otherwise.
_SUMS, _COMPLEX_WAVES, _REAL_WAVES = 4, 70, 150
# An entry of a dense frame's matrices, for one sample; and finding them, times the size cubed.
_DENSE, _EIGENVECTORS = 4, 100
# Launching the kernels of a batch's stage; and a call from the host.
_LAUNCH, _CALL = 2e4, 4e6
# For each saved state, on the host: factoring an entry, and noting the sample.
_KEEPING, _NOTING = 200, 2e4

# An interpolation.
# One fit to M samples: times M³, times M², and to set out.
_CUBIC, _QUADRATIC, _FIXED = 0.3, 400, 3e6
# One entry of the kernel.
KERNEL_COST = 100

# A reduced run.
# For each entry of a state: a typical gradient, since a run by hand should not wait for XLA's
# count; and the transforms and sums of an exponential stage.
GRADIENT_COST, _EXPONENTIAL_COST = 25, 45
# One monomial of one sample.
MONOMIAL_COST = 20
# Times the rank squared: a stage's factorisations, for each steering sample and each pair of the
# basis; and the sums of a stage, for each rider.
_STEERING_COST, _RIDING_COST = 50, 20
# The launches of a stage's many small kernels, and of those that fit a rule to the probes.
_STAGE_COST, FIT_COST = 1e6, 3e6
# The default method has four stages, and cuts its first step in three.
STAGES, _EXTRA_STEPS = 4, 2
# The SVD of the start passes three times over the initial data.
_START_PASSES = 3


def gradient_cost(system: System, params: PyTree) -> float:
    sample = jax.eval_shape(functools.partial(take_samples, indices=0), params)
    counts = _gradient.lower(system, jax.eval_shape(system.zeros), sample).cost_analysis() or {}
    prices = {"bytes accessed": _BYTE, "flops": _OPERATION, "transcendentals": _TRANSCENDENTAL}
    cost = sum(price * max(counts.get(name, 0), 0) for name, price in prices.items())
    return max(cost, _SUMS * system.entries)


@jax.jit
def _gradient(system: System, fields: PyTree, sample: PyTree) -> PyTree:
    return system.gradient(fields, sample, 0.0)


def dense_entries(tree: PyTree) -> int:
    return sum(math.prod(x.shape) for x in jax.tree.leaves(tree) if x.ndim == 2)


def splitting_cost(system: System, dense: int) -> float:
    """What exact waves add to a stage, in a frame with so many entries in its matrices."""
    waves = _COMPLEX_WAVES if system.layout.is_complex else _REAL_WAVES
    return waves * system.entries + _DENSE * dense


def modes_cost(size: int) -> float:
    """Of finding normal modes, and of compiling that and their steps."""
    return 2 * COMPILING_FULL + _EIGENVECTORS * size**3


def stage_cost(system: System, gradient: float, waves: float, batch: int) -> float:
    """Of one sample in a batch of the full solver."""
    return gradient + _SUMS * system.entries + waves + _LAUNCH / batch


def saving_cost(system: System, size: int) -> float:
    """Of one state of a full solve, in a call of so many samples."""
    return _CALL / size + _KEEPING * system.entries + _NOTING


def fit_cost(nodes: int) -> float:
    return _CUBIC * nodes**3 + _QUADRATIC * nodes**2 + _FIXED


class Cost(NamedTuple):
    """Of a reduced run. The first two leave out compiling."""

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
        transforms = _EXPONENTIAL_COST * self.directions * system.entries
        self._basis = _STAGE_COST + self.steering * system.pairs + transforms

    def run(self, samples: int, stage: float) -> float:
        """A run that these samples steer, whose products cost so much at each stage."""
        each_stage = self._basis + samples * self.steering + stage
        return _START_PASSES * samples * self.start + self.stages * each_stage
