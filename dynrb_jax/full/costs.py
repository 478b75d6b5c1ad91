"""What a full solve costs, in the unit of `evaluators.costs`: multiply-adds of a matrix product.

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
from .splittings import Plain

# About what two cores do in a second, to give the other constants a scale.
SECOND = 1e10
COMPILING = 1.8 * SECOND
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
# Starting a sample takes about as long as this many steps.
_START = 2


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
    return 2 * COMPILING + _EIGENVECTORS * size**3


def step_cost(solver: FullSolver, gradient: float) -> float:
    """Of one sample."""
    system, splitting = solver.system, solver.splitting
    waves = 0 if isinstance(splitting, Plain) else splitting_cost(system, dense_entries(splitting))
    return STAGES * (gradient + _SUMS * system.entries + waves + _LAUNCH / solver.batch)


def solve_cost(solver: FullSolver, gradient: float, steps: float, times: int) -> float:
    keeping = _CALL / solver.size + _KEEPING * solver.system.entries + _NOTING
    return (steps + _START) * step_cost(solver, gradient) + times * keeping
