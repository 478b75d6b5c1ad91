"""From a finished search to its plan; and off the reduced route, to its solution."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from ..core import devices
from ..core.chunks import take_samples
from ..full.norms import along_row
from ..full.traced import Solving
from ..problem.system import System
from ..results.following import saved_states, solution_of
from ..results.plan import Plan, Route, as_rows
from ..results.solution import Solution
from .interpolated import Interpolation
from .store import encode
from .sweep import Sweep

# Under a plan, a sample may take this many times the steps of the busiest so far, and these more.
_MORE_STEPS, _SPARE_STEPS = 8, 200
# The numbers that are interpolated at once.
_BLOCK = 2**23


def new_plan(
    sweep: Sweep, system: System, route: Route, rank: int, times: np.ndarray, **others: Any
) -> Plan:
    """Its reason, its error and its speed-up are not yet known."""
    saved, edges, frame = tuple(sweep.ts.tolist()), tuple(times.tolist()), system.problem.frame
    return Plan(route, frame, system.layout, rank, saved, edges, as_rows(sweep.history), **others)


def _solving_plan(sweep: Sweep, interpolation: Interpolation | None) -> Plan:
    """Of the interpolated route, or with no `interpolation` of the full one."""
    system, referee, store = sweep.system, sweep.referee, sweep.store
    times = referee.busiest
    places = np.searchsorted(*(np.sign(times[-1] - times[0]) * x for x in (times, sweep.ts)))
    most = _MORE_STEPS * int(np.diff(places).max(initial=0)) + _SPARE_STEPS
    # If every sample added to the rank, so will others.
    rank = store.entries if store.rank >= sweep.count else store.rank
    units = along_row(store.units, system.layout, store.entries)
    solving = Solving(
        referee.solver.splitting,
        referee.control,
        most,
        rank,
        units,
        store.is_complex,
        np.asarray(sweep.rtol),
    )
    others: dict[str, Any] = {"solving": solving}
    if interpolation is not None:
        interpolant, nodes = interpolation.interpolant()
        others |= {"interpolant": interpolant, "samples": take_samples(sweep.params, nodes)}
    route: Route = "full" if interpolation is None else "interpolated"
    return new_plan(sweep, system, route, min(store.rank, system.pairs), times, **others)


def solution_from(sweep: Sweep, interpolation: Interpolation | None, maps: tuple) -> Solution:
    """Of the given samples, for the `maps` from `Store.finish`."""
    (modes, matrices), task, system = maps, sweep.task, sweep.system
    inputs = task.inputs._replace(system=system)
    count, dtype, mesh = inputs.count, system.layout.dtype, inputs.mesh
    stored = devices.padded_count(count, mesh)
    samples = sweep.inverse[np.minimum(np.arange(stored), count - 1)]
    # A surrogate's own solution is what it would predict.
    own = sweep.solved[samples] & (interpolation is None or not interpolation.unseen)
    values, known = np.empty((*matrices.shape[::2], stored), modes.dtype), sweep.values.coefficients
    size = max(_BLOCK // known[0].size, 1)
    for block in (slice(start, start + size) for start in range(0, stored, size)):
        c = known[sweep.rows[samples[block]]]
        if interpolation is not None and len(others := np.flatnonzero(~own[block])):
            distinct, places = np.unique(samples[block][others], return_inverse=True)
            c[others] = interpolation.predict(distinct)[places]
        values[..., block] = in_modes(c, matrices).transpose(1, 2, 0)
    weights = np.pad(task.weights[:count].astype(dtype), (0, stored - count))
    stamp = encode(system, np.zeros((1, system.entries))).stamps[0]
    states = saved_states(inputs, sweep.ts, modes, values, weights, stamp)
    status, own = jax.device_put((sweep.status, own[:count]))
    return solution_of(inputs, states, status, _solving_plan(sweep, interpolation), own)


def in_modes(c: np.ndarray, matrices: np.ndarray) -> Complex[np.ndarray, "samples times n"]:
    if np.iscomplexobj(c):
        return (c.swapaxes(0, 1) @ matrices).swapaxes(0, 1)
    # Real and imaginary parts side by side take half the work of a complex product.
    pairs = np.ascontiguousarray(matrices, complex).view(float)
    return (c.swapaxes(0, 1) @ pairs).view(complex).swapaxes(0, 1)
