"""Dynamical reduced bases for ensembles of Hamiltonian systems (Pagliantini, 2021), in JAX.

The names listed here, and those that the submodules `geometry`, `baselines`, `models` and `plot`
list, are public. All else may change.
"""

from . import baselines, geometry, models, plot
from .balancing import balance
from .core.status import Status
from .evaluators.sampled.options import Sampled
from .geometry import MuntheKaas, Tangent
from .loading import load
from .methods import EnergyConserving, FixedBasis, PartitionedRK, ProjectedRK
from .problem.problem import Problem
from .results.accuracy import estimate_error
from .results.plan import Plan
from .results.solution import Solution
from .solve import fit, reduced_error, solve, step, tune
from .solver.state import State
from .solver.stepping import Info, init, lift
from .surrogate.surrogate import Surrogate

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
