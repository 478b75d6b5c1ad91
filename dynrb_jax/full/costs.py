"""What a full solve costs, in the unit of `evaluators.choice`: multiply-adds of a matrix product.

Operations are counted, since a choice by the clock would not repeat. The constants come from timing
the sweeps in `benchmarks/` on a CPU, and are good to a factor of about two.
"""

import functools
import math

import jax
from jaxtyping import PyTree

from ..core.chunks import take_samples
from ..problem.system import System
from .merson import STAGES
from .solver import FullSolver
from .splittings import OwnFourier, Shared

# About what two cores do in a second, to give the other constants a scale.
SECOND = 1e10
COMPILING = 1.5 * SECOND
# Of what XLA counts in a gradient before optimising it: a byte moved, an operation, a sine.
_BYTE, _OPERATION, _TRANSCENDENTAL = 0.04, 0.15, 30
# For each entry: the sums of a stage; and its exponentials and two transforms.
_SUMS, _FOURIER = 4, 70
# For each batch: launching the kernels of a stage, and a call from the host.
_LAUNCH, _CALL = 2e4, 3e6
# For each saved state, on the host: factoring an entry, and noting the sample.
_KEEPING, _NOTING = 500, 2e4
# Starting a sample takes about as long as this many steps.
_START = 2


def gradient_cost(system: System, params: PyTree) -> float:
    sample = jax.eval_shape(functools.partial(take_samples, indices=0), params)
    counts = _gradient.lower(system, sample).cost_analysis() or {}
    prices = {"bytes accessed": _BYTE, "flops": _OPERATION, "transcendentals": _TRANSCENDENTAL}
    cost = sum(price * max(counts.get(name, 0), 0) for name, price in prices.items())
    return max(cost, _SUMS * system.entries)


@jax.jit
def _gradient(system: System, sample: PyTree) -> PyTree:
    return system.gradient(system.initial(sample), sample, 0.0)


def step_cost(solver: FullSolver, gradient: float) -> float:
    """Of one sample."""
    system, splitting = solver.system, solver.splitting
    extra = _FOURIER if isinstance(splitting, OwnFourier | Shared) else 0
    if isinstance(splitting, Shared):
        matrices = sum(math.prod(x.shape) for x in jax.tree.leaves(splitting) if x.ndim == 2)
        extra += 4 * matrices // system.entries
    return STAGES * (gradient + (_SUMS + extra) * system.entries + _LAUNCH / solver.size)


def solve_cost(solver: FullSolver, gradient: float, steps: float, times: int) -> float:
    keeping = _CALL / solver.size + _KEEPING * solver.system.entries + _NOTING
    return (steps + _START) * step_cost(solver, gradient) + times * keeping
