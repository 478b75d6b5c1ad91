"""One factor between each leaf of q and its p. All sizes here are logarithms, to stay in range."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..coordinates import Scaled
from ..coordinates.layout import per_entry, per_leaf
from ..core.linalg import noise
from .hessian import Hessian
from .typical import some_samples

# The curvature is averaged over so many random vectors, at the mean and at so many samples.
_VECTORS, _EXAMPLES = 8, 4
# How far the curvature at the mean may lie outside the range that it has at actual samples.
_MARGIN = math.log(1e3)


def by_scale(hessian: Hessian, params: PyTree) -> Scaled:
    stretch, layout = leaf_stretches(hessian, params), hessian.system.layout
    return Scaled(stretch[0] if len(stretch) == 1 else per_entry(stretch, layout))


def leaf_stretches(hessian: Hessian, params: PyTree) -> Float[Array, " leaves"]:
    """(b/a)^¼, for curvatures a in q and b in p. It is always finite.

    Where H has no curvature in one of the two, as in free fall, the sizes of q and p decide. If
    those are zero too, nothing sets a scale of time, and we take a frequency of one.
    """
    layout = hessian.system.layout
    a, b = _curvatures(hessian, some_samples(params, _EXAMPLES))
    q, p = jnp.log(per_leaf(jnp.max, hessian.sizes, layout))
    stretch = _first_finite((b - a) / 4, (q - p) / 2, b / 2, -a / 2, jnp.zeros_like(a))
    if layout.is_complex:
        # Re ψ and Im ψ share a unit, and a slight stretch would only spoil the symmetry of phase.
        stretch = jnp.where(jnp.abs(stretch) < math.log(2), 0, stretch)
    limit = -math.log(jnp.finfo(layout.dtype).tiny) - 1
    return jnp.exp(jnp.clip(stretch, -limit, limit))


def _curvatures(hessian: Hessian, examples: PyTree) -> Float[Array, "fields leaves"]:
    """The size of each leaf's Hessian, whatever its sign.

    The mean state may be a singularity of H, so it counts only if the samples have a like
    curvature. If neither has one, the gradient over the state stands in for the Hessian.
    """
    layout = hessian.system.layout
    vectors = noise((_VECTORS, layout.size), layout.dtype)

    def measure(point: tuple) -> tuple[Array, Array]:
        state, sample = point
        shapes, roots = hessian._replace(state=state, sample=sample).respond(vectors)
        forms = jnp.abs(per_leaf(jnp.sum, vectors[:, None] * shapes, layout)).sum(axis=0)
        curvature = 2 * jnp.log(roots) + jnp.log(
            forms / per_leaf(jnp.sum, vectors**2, layout).sum(0)
        )
        ends = jnp.stack([hessian._replace(sample=sample).gradient(state), state])
        slope, size = jnp.log(per_leaf(jnp.max, jnp.abs(ends), layout))
        return _or_nan(curvature), _or_nan(slope - size)

    starts = jnp.stack(jax.vmap(hessian.system.initial)(examples), axis=1)
    points = jax.tree.map(
        lambda mean, others: jnp.concatenate([mean[None], others]),
        (hessian.state, hessian.sample),
        (starts, examples),
    )
    curvatures, secants = jax.lax.map(measure, points)
    at_mean, others = curvatures[0], curvatures[1:]
    low, high = jnp.nanmin(others, axis=0) - _MARGIN, jnp.nanmax(others, axis=0) + _MARGIN
    at_mean = jnp.where((at_mean < low) | (at_mean > high), jnp.nan, at_mean)
    return _first_finite(at_mean, jnp.nanmean(others, axis=0), jnp.nanmean(secants[1:], axis=0))


def _or_nan(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, jnp.nan)


def _first_finite(first: Array, *rest: Array) -> Array:
    return jnp.where(jnp.isfinite(first), first, _first_finite(*rest)) if rest else first
