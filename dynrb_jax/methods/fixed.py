"""The classical symplectic reduced model, whose basis never moves."""

from typing import ClassVar

from jaxtyping import PyTree

from ..evaluators.base import Tensor
from ..geometry.derivatives import Convergence
from .base import Method, Riders, Step, Velocity
from .ensemble import Ensemble, Factors, Reduced
from .gauss import gauss_step


class FixedBasis(Method):
    """Implicit midpoint on the coefficients, in the basis of the starting state.

    With `init(..., basis=)` this is the reduced model of Peng and Mohseni (2016).
    """

    moves_basis: ClassVar[bool] = False

    def init(self, ensemble: Ensemble, factors: Factors) -> tuple[Reduced, Tensor]:
        return ensemble.restrict(factors.modes)

    def step(
        self, ensemble: Ensemble, constants: tuple[Reduced, Tensor], factors: Factors, dt: Step
    ) -> tuple[Factors, Convergence, PyTree]:
        reduced, tensor = constants
        z, _, convergence = gauss_step(
            lambda values: [reduced(values[0])],
            factors.amplitudes,
            dt,
            axis=ensemble.measure.axis,
        )
        return Factors(factors.modes, z), convergence, tensor

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        z, _, convergence = gauss_step(lambda values: [velocity(record, values[0])], z, dt)
        return z, convergence
