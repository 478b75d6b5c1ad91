"""The start of a run with many riders, from a pool of the samples in place of them all."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.chunks import count_samples, take_samples
from ...core.compiling import jit_for
from ...core.linalg import cutoff
from ...core.status import Verdict, traced
from ...core.values import is_key
from ...methods.evaluator import Time
from ...problem.inputs import Inputs
from ...problem.system import System
from ...solver.start import Starter, begin, begin_on
from ...solver.state import State, field_scales
from .probes import Picks, pick_probes
from .rule import constants_of
from .start import chart_if_cheap, fit_start

# The pool has this many samples for each probe. Their start costs as much as six of the steps.
_POOL = 8
# The pool's basis serves all samples if their mean square error is within this factor of its own.
_WORSE = 4


def begin_from_pool(
    inputs: Inputs, t: Time, rank: int, probes: int, tol: Array | None
) -> tuple[State, Verdict]:
    """`begin`, with the basis from a pool of the samples, and every sample's start from sites.

    If that basis suits the other samples less well, or any input is bad, `begin` takes them all.
    """
    from_all = functools.partial(begin, inputs, t, rank, tol)
    if inputs.count <= (size := _POOL * probes):
        return from_all()
    pool, starter = jit_for(4 * inputs.system.entries * size, _fit_pool)(inputs, t, rank, size, tol)
    state, usable = _begin_like(pool, starter and starter.settled(), inputs)
    if traced(usable):
        return jax.lax.cond(usable, lambda: (state, pool.verdict), from_all)
    return (state, pool.verdict) if usable else from_all()


class _Pool(eqx.Module):
    picks: Picks
    state: State
    verdict: Verdict
    # The unit of each field.
    scales: Float[Array, " fields"]


def _fit_pool(
    inputs: Inputs, t: Time, rank: int, size: int, tol: Array | None
) -> tuple[_Pool, Starter | None]:
    (system, params, _, mesh), everyone = inputs, jnp.ones(inputs.count, bool)
    weights = inputs._replace(mesh=None).stored_weights()
    picks = pick_probes(params, _traits(system, params), 0, weights, size, everyone)
    few = Inputs(system, take_samples(params, picks.samples), picks.weights, mesh)
    state, verdict = begin(few, t, rank, tol)
    stretches, largest = field_scales(state, system.frame.field_count)
    pool = _Pool(picks, state, verdict, stretches * largest)
    return pool, fit_start(system, params, state.modes, pool.scales, picks)


def _traits(system: System, params: PyTree) -> Float[Array, "traits samples"]:
    """The few numbers that `initial` computes from the parameters. A switch marks a rare start."""
    chart, count, dtype = chart_if_cheap(system, params), count_samples(params), system.layout.dtype
    values = [] if chart is None else constants_of(chart, params, dtype).lasting
    numbers = (x for x in values if not is_key(x))
    rows = (x.real.reshape(-1, count).astype(dtype) for x in numbers)
    return jnp.concatenate([jnp.zeros((0, count), dtype), *rows])


@eqx.filter_jit
def _begin_like(pool: _Pool, starter: Starter | None, inputs: Inputs) -> tuple[State, Array]:
    """All the samples on the pool's basis, and whether that state may be used."""
    state, verdict, start = begin_on(inputs, pool.state.t, pool.state.modes, pool.scales, starter)
    missed, whole = jax.lax.stop_gradient((start.missed.sum(axis=1), start.whole.sum(axis=1)))
    allowed = (_WORSE * missed + cutoff(missed.dtype) ** 2 * whole)[pool.picks.samples]
    error = jnp.average(missed, weights=state.stored_weights)
    suits = error <= jnp.average(allowed, weights=pool.picks.weights)
    return state, suits & ~verdict.then(pool.verdict).failed
