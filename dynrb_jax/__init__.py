"""Dynamical reduced bases for ensembles of Hamiltonian systems (Pagliantini, 2021), in JAX.

The names listed here, and those that the submodules `geometry`, `baselines`, `models` and `plot`
list, are public. All else may change.
"""

from . import baselines, geometry, models, plot
from .accuracy import estimate_error, reduced_error
from .balancing import balance
from .geometry import MuntheKaas, Tangent
from .loading import load
from .methods import EnergyConserving, FixedBasis, PartitionedRK, ProjectedRK
from .problem import Problem
from .solution import Solution
from .solve import solve
from .state import State
from .status import Status
from .stepping import Info, init, lift, step
from .surrogate import Surrogate, fit

__all__ = [
    "EnergyConserving",
    "FixedBasis",
    "Info",
    "MuntheKaas",
    "PartitionedRK",
    "Problem",
    "ProjectedRK",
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
]
