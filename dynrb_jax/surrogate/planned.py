"""New samples off the reduced route, and the entries under `fitted/`."""

import equinox as eqx
import jax

from ..core.archive import Archive, Entries, in_folder
from ..core.chunks import count_samples
from ..interpolation.interpolant import Fitted
from ..interpolation.kernels import Values
from ..problem.inputs import Inputs
from ..results.following import flag_unfitted, follow, interpolated, states_from
from ..results.plan_files import interpolant_entries, read_interpolant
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


def planned_entries(predictor: PlannedPredictor) -> Entries:
    if (fitted := predictor.fitted) is None:
        return {}
    arrays = {"weights": fitted.weights, "means": fitted.means, **fitted.like._asdict()}
    return in_folder("fitted", interpolant_entries(fitted.interpolant) | arrays)


def read_planned(archive: Archive, solution: Solution) -> PlannedPredictor:
    plan, states = solution.plan, solution.states
    archive.require(
        plan is not None and plan.route == solution.route, "it has no plan of its route"
    )
    assert plan is not None
    if solution.route == "full":
        return PlannedPredictor(None)
    archive, (times, rank, _) = archive.under("fitted"), states.modes.shape
    interpolant = read_interpolant(archive, count_samples(plan.samples))
    cells, nodes = interpolant.rows.shape  # type: ignore[union-attr]
    weights = archive.read("weights", "float", (cells, nodes, None))
    means = archive.read("means", "float", (cells, weights.shape[2]))
    shape = (1, times, rank + len(states.casimirs))
    coefficients = archive.read("coefficients", states.modes.dtype.name, shape)
    like = Values(coefficients, archive.optional("angles", "float", shape[:2]))
    return PlannedPredictor(Fitted(interpolant, *jax.device_put((weights, means, like))))
