"""Dynamical reduced bases for ensembles of Hamiltonian systems (Pagliantini, 2021), in JAX.

The names listed here, and those that the submodules `geometry`, `baselines`, `models` and `plot`
list, are public. All else may change.
"""

from . import baselines, geometry, models, plot
from .core.status import Status
from .evaluators.sampled.options import Sampled
from .geometry import MuntheKaas, Tangent
from .loading import load
from .methods import EnergyConserving, FixedBasis, PartitionedRK, ProjectedRK
from .solve import fit, reduced_error, solve, step
from .solver.accuracy import estimate_error
from .solver.plan import Plan
from .solver.solution import Solution
from .solver.state import State
from .solver.stepping import Info, init, lift
from .surrogate.surrogate import Surrogate
from .system.balancing import balance
from .system.problem import Problem
from .tuning.tune import tune

__all__ = [
    "EnergyConserving",
    "FixedBasis",
    "Info",
    "MuntheKaas",
    "PartitionedRK",
    "Plan",
    "Problem",
    "ProjectedRK",
    "Sampled",
    "Solution",
    "State",
    "Status",
    "Surrogate",
    "Tangent",
    "balance",
    "baselines",
    "estimate_error",
    "fit",
    "geometry",
    "init",
    "lift",
    "load",
    "models",
    "plot",
    "reduced_error",
    "solve",
    "step",
    "tune",
]
