"""Tell the samples that a surrogate was fitted for from those that it was not."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.linalg import dot
from ..core.rows import project_rows
from ..methods.ensemble import coordinates
from ..problem.degree import leaves_that_enter
from ..problem.system import System
from ..solver.start import Projection, project
from ..solver.state import State, field_scales
from ..tracing.graph import SMALL

# A start is outside if the basis misses ten times as much of it as of any steering sample, and
# over a hundredth of their spread; or if it is twice as far from their mean. These are the squares.
_MORE_MISSED, _OF_SPREAD, _FARTHER = 10**2, 1e-4, 2**2


class Coverage(eqx.Module):
    """The region around the steering samples, with a margin.

    A sample is outside if its start is, or if a parameter that enters H lies beyond their range
    by more than half its width.
    """

    # The units of each field and of the coordinates, in which q and p are comparable.
    scales: Float[Array, " fields"]
    size: Float[Array, ""]
    metric: Float[Array, "directions directions"]
    centre: Float[Array, " directions"]
    # Limits on squared norms.
    most_missed: Float[Array, ""]
    most_distant: Float[Array, ""]
    # For each leaf of the parameters, its least and greatest values; None if H ignores it.
    ranges: tuple[Float[Array, "2 *shape"] | None, ...]

    def locate(
        self, start: Projection, params: PyTree
    ) -> tuple[Float[Array, " samples"], Bool[Array, " samples"]]:
        """The relative error of each sample's start, and whether the sample is outside.

        The norms in `start` are in units of `scales`.
        """
        start, params = jax.lax.stop_gradient((start, params))
        missed, whole = start.missed.sum(axis=1), start.whole.sum(axis=1)
        offsets = coordinates(start.amplitudes, start.casimirs).T / self.size - self.centre
        distant = _squares(offsets, self.metric) > self.most_distant
        outside = (missed > self.most_missed) | distant
        for leaf, limits in zip(jax.tree.leaves(params), self.ranges, strict=True):
            if limits is not None:
                beyond = (_real(leaf) < limits[0]) | (_real(leaf) > limits[1])
                outside |= beyond.reshape(len(leaf), -1).any(axis=1)
        return jnp.sqrt(missed / jnp.where(whole > 0, whole, 1)), outside


def find_coverage(system: System, params: PyTree, state: State, estimated: bool) -> Coverage:
    """The region around the samples of positive weight, from their state at the start.

    A start that is `estimated` is not seen whole, so the range of every small parameter counts.
    """
    stretches, size = field_scales(state, system.frame.field_count)
    steers, x = state.weights > 0, coordinates(state.amplitudes, state.casimirs).T[: state.count]
    start, x = project(system, params, state.modes, stretches * size), x / size
    basis = tuple(map(jnp.divide, system.frame.directions(state.modes), stretches))
    metric = project_rows(basis, basis)
    centre = dot(state.weights / state.weights.sum(), x)

    def largest(values: Array) -> Array:
        return values.max(where=steers, initial=0)

    spread = largest(_squares(x - centre, metric))
    round_off = (100 * jnp.finfo(x.dtype).eps) ** 2 * largest(start.whole.sum(axis=1))
    most_missed = jnp.maximum(_MORE_MISSED * largest(start.missed.sum(axis=1)), _OF_SPREAD * spread)

    def limits(leaf: Array) -> Array:
        chosen = jnp.expand_dims(steers, tuple(range(1, leaf.ndim)))
        low = leaf.min(axis=0, where=chosen, initial=jnp.inf)
        high = leaf.max(axis=0, where=chosen, initial=-jnp.inf)
        margin = (high - low) / 2 + 1e-6 * jnp.abs(high)
        return jnp.stack([low - margin, high + margin])

    ranges = tuple(
        limits(_real(leaf))
        if (enters or (estimated and leaf[0].size <= SMALL))
        and (jnp.issubdtype(leaf.dtype, jnp.inexact) or leaf.dtype == bool)
        else None
        for leaf, enters in zip(
            jax.tree.leaves(params), leaves_that_enter(system, params), strict=True
        )
    )
    coverage = Coverage(
        stretches * size,
        size,
        metric,
        centre,
        most_missed + round_off,
        _FARTHER * spread + round_off,
        ranges,
    )
    return jax.lax.stop_gradient(coverage)


def _real(leaf: Array) -> Array:
    """The numbers whose range counts: for a complex parameter its modulus, for a flag 0 or 1."""
    if leaf.dtype == bool:
        return leaf.astype(float)
    return jnp.abs(leaf) if jnp.iscomplexobj(leaf) else leaf


def _squares(rows: Float[Array, "samples k"], metric: Float[Array, "k k"]) -> Array:
    return (dot(rows, metric) * rows).sum(axis=1)
