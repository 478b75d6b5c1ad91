"""New samples off the reduced route, and the entries under `fitted/`."""

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..core.archive import Archive, Entries, in_folder
from ..core.chunks import count_samples
from ..core.devices import Devices
from ..interpolation.interpolant import Fitted
from ..interpolation.kernels import Values
from ..problem.system import System
from ..results.files import Record
from ..results.following import flag_unfitted, follow, interpolated, states_from
from ..results.plan_files import interpolant_entries, read_interpolant
from ..results.solution import Solution
from ..solver.state import State
from .predictor import Prediction, Predictor


class PlannedPredictor(Predictor):
    """Interpolates on the fitted run's basis; or with no such fit, follows its plan in full."""

    fitted: Fitted | None

    def predict(
        self,
        fitted: Solution,
        params: PyTree,
        weights: Float[Array, " samples"] | None,
        mesh: Devices,
        progress: bool,
    ) -> Prediction:
        assert fitted.problem is not None
        assert fitted.plan is not None
        system = System(fitted.problem, fitted.states.layout)
        if self.fitted is not None:
            return _interpolate(self.fitted, system, fitted.states, params, weights, mesh)
        states, verdict, unfitted, _ = follow(system, fitted.plan, params, weights, mesh)
        return Prediction(states, verdict, None, unfitted)


@eqx.filter_jit
def _interpolate(
    fitted: Fitted, system: System, old: State, params: PyTree, weights: Array | None, mesh: Devices
) -> Prediction:
    values, unfitted, verdict = interpolated(fitted, params)
    states = states_from(system, old.t, old.modes, values, weights, mesh)
    return Prediction(states, verdict.then(flag_unfitted(unfitted)), None, unfitted)


def planned_entries(predictor: PlannedPredictor) -> Entries:
    if (fitted := predictor.fitted) is None:
        return {}
    arrays = {"weights": fitted.weights, "means": fitted.means, **fitted.like._asdict()}
    return in_folder("fitted", interpolant_entries(fitted.interpolant) | arrays)


def read_planned(archive: Archive, record: Record) -> PlannedPredictor:
    plan, states = record.plan, record.states
    archive.require(plan is not None and plan.route == record.route, "it has no plan of its route")
    assert plan is not None
    if record.route == "full":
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
