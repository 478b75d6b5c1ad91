"""The classical symplectic reduced model, whose basis never moves."""

from typing import ClassVar

from jaxtyping import PyTree

from ..geometry.derivatives import Convergence
from .base import Method, Step, Velocity
from .ensemble import Ensemble, Factors, Reduced
from .evaluator import Riders, Rule, Time
from .gauss import gauss_step


class FixedBasis(Method):
    """Implicit midpoint on the coefficients, in the basis of the starting state.

    With `init(..., basis=)` this is the reduced model of Peng and Mohseni (2016).
    """

    moves_basis: ClassVar[bool] = False

    def init(self, ensemble: Ensemble, factors: Factors, t: Time) -> tuple[Reduced, Rule] | None:
        return None if ensemble.system.time_dependent else ensemble.restrict(factors.modes, t)

    def step(
        self,
        ensemble: Ensemble,
        constants: tuple[Reduced, Rule] | None,
        factors: Factors,
        t: Time,
        dt: Step,
    ) -> tuple[Factors, Convergence, PyTree]:
        reduced, rule = constants or ensemble.restrict(factors.modes, t + dt / 2)
        z, _, convergence = gauss_step(
            lambda values: [reduced(values[0])],
            factors.amplitudes,
            dt,
            over_devices=ensemble.measure.total,
        )
        return Factors(factors.modes, z), convergence, rule

    def ride(
        self, velocity: Velocity, record: PyTree, z: Riders, dt: Step
    ) -> tuple[Riders, Convergence]:
        z, _, convergence = gauss_step(lambda values: [velocity(record, values[0])], z, dt)
        return z, convergence
