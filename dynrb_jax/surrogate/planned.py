"""New samples off the reduced route."""

import equinox as eqx

from ..interpolation.interpolant import Fitted
from ..problem.inputs import Inputs
from ..results.following import flag_unfitted, follow, interpolated, states_from
from ..results.solution import Solution
from ..solver.state import State
from .predictor import Prediction, Predictor


class PlannedPredictor(Predictor):
    """Interpolates on the fitted run's basis; or with no such fit, follows its plan in full."""

    fitted: Fitted | None

    def describe(self) -> str:
        return "solved in full" if self.fitted is None else "interpolated"

    def predict(self, fitted: Solution, inputs: Inputs, progress: bool) -> Prediction:
        assert fitted.plan is not None
        if self.fitted is not None:
            return _interpolate(self.fitted, fitted.states, inputs)
        states, verdict, unfitted, _ = follow(inputs, fitted.plan)
        return Prediction(states, verdict, None, unfitted)


@eqx.filter_jit
def _interpolate(fitted: Fitted, old: State, inputs: Inputs) -> Prediction:
    values, unfitted, verdict = interpolated(fitted, inputs.params)
    states = states_from(inputs, old.t, old.modes, values)
    return Prediction(states, verdict.then(flag_unfitted(unfitted)), None, unfitted)
