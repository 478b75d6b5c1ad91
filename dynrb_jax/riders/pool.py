"""The start of a run with many riders, from a pool of the samples in place of them all."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import count_samples, take_samples
from ..core.compiling import jit_for
from ..core.devices import Devices
from ..core.linalg import cutoff
from ..core.status import Verdict, traced
from ..evaluators.sampled.probes import Picks, pick_probes
from ..evaluators.sampled.rule import constants_of
from ..problem.system import System
from ..solver.start import begin, begin_on, store_weights
from ..solver.state import State, field_scales
from .start import SampledStart, chart_if_cheap, fit_start

# The pool has this many samples for each probe. Their start costs as much as six of the steps.
_POOL = 8
# The pool's basis serves all samples if their mean square error is within this factor of its own.
_WORSE = 4


def begin_from_pool(
    system: System,
    params: PyTree,
    weights: Float[Array, " samples"] | None,
    t: Float[Array, ""],
    rank: int,
    probes: int,
    mesh: Devices,
    tol: Float[Array, ""] | None,
) -> tuple[State, Verdict]:
    """`begin`, with the basis from a pool of the samples, and every sample's start from sites.

    If that basis suits the other samples less well, or any input is bad, `begin` takes them all.
    """

    def from_all() -> tuple[State, Verdict]:
        return begin(system, params, weights, t, rank, mesh, tol)

    if count_samples(params) <= (size := _POOL * probes):
        return from_all()
    fit = jit_for(4 * system.entries * size, _fit_pool)
    pool, starter = fit(system, params, weights, t, rank, size, mesh, tol)
    state, usable = _begin_like(pool, starter and starter.settled(), system, params, weights, mesh)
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
    system: System,
    params: PyTree,
    weights: Array | None,
    t: Array,
    rank: int,
    size: int,
    mesh: Devices,
    tol: Array | None,
) -> tuple[_Pool, SampledStart | None]:
    count = count_samples(params)
    weights = store_weights(system, weights, count, None)
    picks = pick_probes(params, _traits(system, params), 0, weights, size, jnp.ones(count, bool))
    few = take_samples(params, picks.samples)
    state, verdict = begin(system, few, picks.weights, t, rank, mesh, tol)
    stretches, largest = field_scales(state, system.frame.field_count)
    pool = _Pool(picks, state, verdict, stretches * largest)
    return pool, fit_start(system, params, state.modes, pool.scales, picks)


def _traits(system: System, params: PyTree) -> Float[Array, "traits samples"]:
    """The few numbers that `initial` computes from the parameters. A switch marks a rare start."""
    chart, count, dtype = chart_if_cheap(system, params), count_samples(params), system.layout.dtype
    values = [] if chart is None else constants_of(chart, params, dtype).lasting
    numbers = (x for x in values if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key))
    rows = (x.real.reshape(-1, count).astype(dtype) for x in numbers)
    return jnp.concatenate([jnp.zeros((0, count), dtype), *rows])


@eqx.filter_jit
def _begin_like(
    pool: _Pool,
    starter: SampledStart | None,
    system: System,
    params: PyTree,
    weights: Array | None,
    mesh: Devices,
) -> tuple[State, Bool[Array, ""]]:
    """All the samples on the pool's basis, and whether that state may be used."""
    t, modes = pool.state.t, pool.state.modes
    state, verdict, start = begin_on(system, params, weights, t, modes, mesh, pool.scales, starter)
    missed, whole = jax.lax.stop_gradient((start.missed.sum(axis=1), start.whole.sum(axis=1)))
    allowed = (_WORSE * missed + cutoff(missed.dtype) ** 2 * whole)[pool.picks.samples]
    error = jnp.average(missed, weights=state.stored_weights)
    suits = error <= jnp.average(allowed, weights=pool.picks.weights)
    return state, suits & ~verdict.then(pool.verdict).failed
