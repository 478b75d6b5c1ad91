"""The manifold of orthosymplectic bases, and Runge-Kutta schemes that stay on it.

A basis is a real 2N × 2n matrix U with UᵀU = I and UᵀJU = J, where J = [[0, I], [−I, 0]].
Its complex form, for c = q + ip, is an N × n matrix with orthonormal columns.

The source is C. Pagliantini, "Dynamical reduced basis methods for Hamiltonian systems" (2021),
arXiv:2008.07427.
"""

from .forms import complex_basis, real_basis
from .kernels import (
    cayley_apply,
    complex_svd,
    inverse_tangent,
    manifold_distance,
    project_tangent,
    retract,
)
from .schemes import MuntheKaas, Tangent
from .tableaus import EULER, HEUN3, MIDPOINT, RK4, Tableau

__all__ = [
    "EULER",
    "HEUN3",
    "MIDPOINT",
    "RK4",
    "MuntheKaas",
    "Tableau",
    "Tangent",
    "cayley_apply",
    "complex_basis",
    "complex_svd",
    "inverse_tangent",
    "manifold_distance",
    "project_tangent",
    "real_basis",
    "retract",
]
