"""The starting state: the complex SVD of the initial data, a chunk of samples at a time."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..coordinates import Modes
from ..core import devices
from ..core.chunks import chunk_size, finite_samples, map_chunks, pad_samples
from ..core.compiling import jit_for
from ..core.devices import Devices
from ..core.linalg import full_precision, join, mix, noise, split
from ..core.rows import Fields, combine_rows, lift_rows, project_rows
from ..core.status import Status, Verdict, flag
from ..geometry.derivatives import orthonormalize, principal_axes
from ..methods.ensemble import Amplitudes, Factors, Measure
from ..methods.evaluator import Time, turn
from ..problem.inputs import Inputs
from ..problem.system import System
from .schedule import Schedule
from .state import State, made_in

# Extra directions in the sketch. It is exact when the data's rank is within its width.
_OVERSAMPLING = 16


class Projection(NamedTuple):
    """The initial data of each sample, projected on given modes."""

    amplitudes: Amplitudes
    casimirs: Float[Array, "casimirs samples"]
    finite: Bool[Array, " samples"]
    # For each field, the squared norms of what the modes miss, and of the whole, in given units.
    missed: Float[Array, "samples fields"]
    whole: Float[Array, "samples fields"]


class Starter(eqx.Module):
    """A cheaper estimate of `project`, for samples like those that it was fitted to."""

    @abc.abstractmethod
    def __call__(self, system: System, params: PyTree, modes: Modes, scales: Array) -> Projection:
        """As `project`."""

    @abc.abstractmethod
    def settled(self) -> "Starter | None":
        """Outside a trace, None if it has failed its test, so that only one way is compiled."""


def dual_directions(system: System, modes: Modes) -> Fields:
    """The rows whose inner products with a state are its coordinates on these modes."""
    frame, rank = system.frame, len(modes)
    basis = frame.directions(modes)
    # c = −iLᴴB⁺u, and B⁺ is skew: apply it to the few directions, not to the many samples.
    dual = frame.invert_structure(tuple(-field[: 2 * rank] for field in basis))
    dual = tuple(split(turn(field, rank)) for field in dual)
    kernel = frame.kernel(basis)
    return tuple(map(jnp.concatenate, zip(dual, kernel, strict=True)))


@full_precision
def project(system: System, params: PyTree, modes: Modes, scales: ArrayLike = 1) -> Projection:
    """`scales` are the units of the fields, in which their squares stay in range."""
    basis, dual, rank = system.frame.directions(modes), dual_directions(system, modes), len(modes)

    def on_chunk(params: PyTree, _: Array) -> tuple:
        fields = jax.vmap(system.initial)(params)
        x = project_rows(fields, dual)
        left = tuple(map(jnp.subtract, fields, lift_rows(x, basis)))
        return (x, _squared_norms(left, scales), _squared_norms(fields, scales)), None

    (x, missed, whole), _ = map_chunks(on_chunk, params, chunk_size(system.sample_bytes))
    # NaN or infinity anywhere in a sample reaches all its coordinates.
    finite = finite_samples(x, params)
    return Projection(join(x.T[: 2 * rank]), x.T[2 * rank :], finite, missed, whole)


def _squared_norms(fields: Fields, scales: ArrayLike) -> Float[Array, "samples fields"]:
    units = jnp.broadcast_to(1 / jnp.asarray(scales, fields[0].dtype), len(fields))
    return jnp.stack([((x * units[i]) ** 2).sum(axis=1) for i, x in enumerate(fields)], axis=1)


@full_precision
def _leading_factors(
    system: System, params: PyTree, measure: Measure, probed: Amplitudes, rank: int
) -> Factors:
    """The truncated SVD, by a randomised range finder (Halko, Martinsson and Tropp, 2011).

    `probed` is the data projected on random modes. Randomness on the grid's side keeps the
    result free of the order of the samples.
    """
    v = measure.factor(probed, once=True).v

    def on_chunk(chunk: tuple, genuine: Array) -> tuple:
        v, params = chunk
        return None, combine_rows(v, genuine, jax.vmap(system.initial)(params))

    samples = (split(v.conj() * measure.weights).T, params)
    _, combined = map_chunks(on_chunk, samples, chunk_size(system.sample_bytes))
    rows = system.frame.encode(tuple(join(measure.total(field)) for field in combined))
    _, span = orthonormalize(rows, None, None, True)
    z = project(system, params, span).amplitudes
    axes = principal_axes(measure.factor(z, once=True).r, jnp.arange(len(z)) < rank)[:rank]
    return Factors(mix(axes.conj(), span), mix(axes, z))


def begin(inputs: Inputs, t: Time, rank: int, tol: Array | None = None) -> tuple[State, Verdict]:
    """The state at the start, on the best modes of this rank. It reads the data three times."""
    return jit_for(4 * inputs.system.entries * inputs.count, _begin)(inputs, t, rank, tol)


def _begin(inputs: Inputs, t: Time, rank: int, tol: Array | None) -> tuple[State, Verdict]:
    (system, params, _, mesh), count, weights = inputs, inputs.count, inputs.stored_weights()

    def on_device(axis: str | None, shared: tuple, params: PyTree, weights: Array) -> tuple:
        system, tol, t = shared
        measure = Measure(weights, axis)
        width = min(rank + _OVERSAMPLING, system.pairs, count)
        first = project(system, params, join(noise((2 * width, system.pairs), weights.dtype)))
        factors = _leading_factors(system, params, measure, first.amplitudes, rank)
        verdict = devices.flag_first_sample(~first.finite, Status.NOT_FINITE, axis)
        if tol is not None and rank < min(system.pairs, count):
            # Many small singular values can add up past `tol`, unseen among the kept ones.
            missed = project(system, params, factors.modes, tol).missed.sum(axis=1)
            mean_square = (
                measure.total((missed * measure.weights).sum(where=weights > 0)) / system.entries
            )
            verdict = verdict.then(flag(~(mean_square <= 1), Status.RANK_CEILING, t))
        return *factors, first.casimirs, weights, verdict

    run = devices.on_each_device(on_device, mesh, (None, 0, 0), (None, 1, 1, 0, None))
    modes, z, casimirs, weights, verdict = run(
        (system, tol, t), pad_samples(params, len(weights)), weights
    )
    state = new_state(system, t, Factors(modes, z), casimirs, weights, count)
    return state, judge_setting(system, weights).then(verdict)


@eqx.filter_jit
def begin_on(
    inputs: Inputs, t: Time, modes: Modes, scales: ArrayLike = 1, starter: Starter | None = None
) -> tuple[State, Verdict, Projection]:
    """The state at the start on given modes, by `project` or by a `starter`."""
    (system, params, _, mesh), count, weights = inputs, inputs.count, inputs.stored_weights()

    def on_device(axis: str | None, shared: tuple, params: PyTree, weights: Array) -> tuple:
        system, modes, scales, starter = shared
        start = (starter or project)(system, params, modes, scales)
        return *start, weights, devices.flag_first_sample(~start.finite, Status.NOT_FINITE, axis)

    run = devices.on_each_device(on_device, mesh, (None, 0, 0), (1, 1, 0, 0, 0, 0, None))
    *parts, weights, verdict = run(
        (system, modes, scales, starter), pad_samples(params, len(weights)), weights
    )
    start = Projection(*parts)
    state = new_state(system, t, Factors(modes, start.amplitudes), start.casimirs, weights, count)
    return state, judge_setting(system, weights).then(verdict), start


def new_state(
    system: System, t: Array, factors: Factors, casimirs: Array, weights: Array, count: int
) -> State:
    return State(
        t,
        *factors,
        active=jnp.int32(len(factors.modes)),
        fresh=jnp.array(True),
        casimirs=casimirs,
        stored_weights=weights,
        origin=t,
        stamp=system.frame.stamp(system.layout.size, system.layout.dtype),
        layout=system.layout,
        count=count,
    )


def judge_setting(system: System, weights: Array) -> Verdict:
    """Check the values that every run rests on."""
    leaves = jax.tree.leaves(system.frame)
    balanced = jnp.array([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    usable = (weights >= 0).all() & (weights.sum() > 0) & jnp.isfinite(weights.sum())
    return flag(~balanced, Status.NOT_BALANCED).then(flag(~usable, Status.BAD_WEIGHTS))


def place_state(state: State, mesh: Devices) -> State:
    """Bring a state to this mesh, from any other or from none."""
    axes = {"amplitudes": 1, "casimirs": 1, "stored_weights": 0}
    names = (field.name for field in dataclasses.fields(state))
    placed = {name: devices.place(getattr(state, name), mesh, axes.get(name)) for name in names}
    return dataclasses.replace(state, **placed)


@eqx.filter_jit
def resume(inputs: Inputs, state: State, schedule: Schedule) -> tuple[State, Verdict]:
    """Make a state ready to begin the schedule, on this mesh and with any new weights."""
    (system, _, weights, mesh), ts = inputs, schedule.ts
    stored = devices.padded_count(state.count, mesh)

    def refill(x: Array) -> Array:
        return x if x.shape[1] == stored else pad_samples(x[:, : state.count], stored, axis=-1)

    if weights is not None or len(state.stored_weights) != stored:
        weights = state.weights if weights is None else weights
        state = dataclasses.replace(
            state,
            amplitudes=refill(state.amplitudes),
            casimirs=refill(state.casimirs),
            stored_weights=inputs._replace(weights=weights).stored_weights(),
        )
        state = place_state(state, mesh)
    # A time that was summed over many steps carries their round-off, but no whole step may go.
    ulp = jnp.finfo(ts.dtype).eps * jnp.abs(ts[0])
    slack = jnp.minimum(1e-6 * jnp.ptp(ts) + 1e3 * ulp, schedule.longest / 2 + 4 * ulp)
    late = flag(~(jnp.abs(state.t - ts[0]) <= slack), Status.WRONG_TIME, state.t)
    return state, judge_state(system, state).then(late)


def judge_state(system: System, state: State) -> Verdict:
    """Check a state that the user hands back."""
    return (
        judge_setting(system, state.stored_weights)
        .then(flag(~made_in(state, system.frame), Status.WRONG_COORDINATES))
        .then(flag(~jnp.isfinite(state.amplitudes).all(), Status.FAILED_STATE))
    )
