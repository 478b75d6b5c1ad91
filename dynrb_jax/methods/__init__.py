"""Time integrators for the factors, one to a file."""

from .base import Method
from .conserving import EnergyConserving
from .fixed import FixedBasis
from .partitioned import PartitionedRK
from .projected import ProjectedRK

__all__ = ["EnergyConserving", "FixedBasis", "Method", "PartitionedRK", "ProjectedRK"]
