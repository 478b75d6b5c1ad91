"""`init`, `lift` and the `Info` of `step`: the pieces of `solve`, for loops of your own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..coordinates import Frame
from ..core.chunks import pad_samples
from ..core.linalg import join, noise, unit_of
from ..core.rows import lift_rows
from ..core.status import Status, Verdict, announce_if_known, flag
from ..core.values import Numbers, check_time
from ..methods.ensemble import Ensemble, Factors, Measure, normal_part
from ..methods.evaluator import Builder, Time
from ..problem.checks import check_problem
from ..problem.inputs import check_inputs
from ..problem.problem import Problem
from ..problem.system import System
from .checks import check_basis, check_is_state, check_rank
from .evolve import Run
from .start import begin, begin_on
from .state import State, factors_of, made_in, shown_coordinates

# How many random combinations of the samples `Info.missed` is estimated from.
_COMBINATIONS = 16


class Info(eqx.Module):
    """What happened in one step.

    Attributes:
        status: A `Status` code.
        iterations: The iterations of all implicit stages; zero for an explicit method.
        residual: The largest relative change with which one of those iterations ended.
        missed: The fraction of the field, in norm, that the tangent space misses after the step.
            An estimate from 16 random combinations of samples, in the problem's own coordinates.
    """

    status: Int[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    missed: Float[Array, ""]


def init(
    problem: Problem,
    params: PyTree,
    *,
    rank: int | None = None,
    weights: Numbers | None = None,
    t: ArrayLike = 0,
    basis: Float[ArrayLike, "2*pairs 2*rank"] | None = None,
) -> State:
    """Project the initial data on its best orthosymplectic basis, from the complex SVD.

    Bad values that are traced cannot raise here. They give a state of NaN, which `step` reports.

    Args:
        problem: The system.
        params: Any pytree; the first axis of each leaf counts the samples.
        rank: n, the number of canonical pairs. The basis has 2n columns.
        weights: Quadrature weights of the samples. One of weight zero does not steer the basis.
        t: The time of the state.
        basis: An orthosymplectic basis in the problem's own coordinates, to use in place of the
            best one. It sets the rank.
    """
    inputs = check_inputs(problem, params, weights)
    system, t = inputs.system, check_time(t, "t")
    if basis is None:
        state, verdict = begin(inputs, t, check_rank(rank, system.pairs, inputs.count))
    else:
        state, verdict, _ = begin_on(inputs, t, check_basis(basis, rank, system))
    if announce_if_known(verdict):
        return state
    amplitudes = jnp.where(verdict.failed, jnp.nan * (1 + 1j), state.amplitudes)
    return dataclasses.replace(state, amplitudes=amplitudes)


def describe_step(system: System, run: Run, builder: Builder, params: PyTree, state: State) -> Info:
    """The `Info` of a run of one step, from the samples that steered it."""
    evaluator = builder.build(system, pad_samples(params, len(state.stored_weights)))
    ensemble = Ensemble(system, evaluator, Measure(state.stored_weights), state.casimirs)
    missed = missed_fraction(ensemble, factors_of(state), state.count, state.t)
    iterations, residual, _ = run.report.convergence
    return Info(run.report.verdict.code, iterations, residual, jax.lax.stop_gradient(missed))


def lift(problem: Problem, state: State) -> Any:
    """The state of every sample in the user's coordinates: `(q, p)`, each `(P, *shape)`.

    It has the form that `initial` returns: for other problems ψ or u, and in their containers.
    """
    check_problem(problem)
    check_is_state(state)
    lifted, verdict = _lift(problem.frame, state)
    announce_if_known(verdict)
    return lifted


@jax.jit
def _lift(frame: Frame, state: State) -> tuple[Any, Verdict]:
    wrong = ~made_in(state, frame)
    if not frame.fits(state.layout.shape) or frame.pairs(state.layout.size) != state.modes.shape[1]:
        raise ValueError(Status.WRONG_COORDINATES.message)
    basis = frame.frozen(state.layout.dtype).directions(state.modes)
    x = jnp.where(wrong, jnp.nan, shown_coordinates(state))
    return state.layout.unflatten(lift_rows(x.T, basis)), flag(wrong, Status.WRONG_COORDINATES)


def missed_fraction(ensemble: Ensemble, factors: Factors, count: int, t: Time) -> Float[Array, ""]:
    """‖X − ΠX‖ / ‖X‖, for the projection Π on the tangent space.

    The missed part is measured along random combinations of samples at right angles to V, which
    costs one more evaluation. It is exact where those are all that there are.
    """
    (w, z), measure = factors, ensemble.measure
    rank, weighted = len(w), measure.weights > 0
    if count <= rank:
        # With a fixed basis there may be fewer samples than modes; V then spans them all.
        return jnp.zeros((), measure.weights.dtype)
    columns = min(_COMBINATIONS, count - rank)
    random = join(noise((2 * columns, z.shape[1]), measure.weights.dtype, measure.device + 1))
    random /= jnp.sqrt(jnp.where(weighted, measure.weights, jnp.inf))
    g, xv, _ = ensemble.products(w, z, measure.factor(jnp.concatenate([z, random])).v, t)
    unit = unit_of(jnp.append(g, xv))
    g, xv = g / unit, xv / unit
    outside = (jnp.abs(normal_part(xv, w)) ** 2).sum(axis=1)
    free = measure.total(weighted.sum()) - rank
    missed = outside[rank:].sum() * jnp.maximum(free / columns, 1).astype(outside.dtype)
    whole = jnp.trace(measure.gram(g, g)).real + outside[:rank].sum() + missed
    return jnp.sqrt(missed / jnp.where(whole > 0, whole, 1))
