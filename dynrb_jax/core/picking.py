"""Pick a few samples: unusual ones, and others at random by weight.

Traits are rows of numbers, with a column for each sample. A function that takes a `Vector` works in
NumPy if it is given NumPy's arrays, and so compiles nothing, and otherwise in JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .linalg import noise

Vector = Array | np.ndarray
# Beyond the logarithm of any weight.
_FAR = 1e3


def spread_out(count: int, most: int) -> Int[np.ndarray, " few"]:
    """At `most` so many of `count` places, evenly spaced, with both ends."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int32))


def far_apart(
    points: Float[np.ndarray, "samples dims"], chosen: np.ndarray, count: int
) -> list[int]:
    """In turn, the point that is farthest from those `chosen` and from those before it."""
    squares, found = (points**2).sum(axis=1), list[int]()

    def distances(index: int) -> np.ndarray:
        return squares - 2 * points @ points[index] + squares[index]

    nearest = np.min([distances(index) for index in chosen], axis=0)
    nearest[chosen] = -np.inf
    for _ in range(min(count, len(points) - len(chosen))):
        found.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances(found[-1]))
        nearest[found[-1]] = -np.inf
    return found


def extremes(traits: Float[Vector, "traits samples"], among: Bool[Vector, " samples"]) -> Any:
    """The sample at the top of each trait, and then the one at the bottom of each."""
    xp = _library(traits, among)
    return xp.where(among, xp.concatenate([traits, -traits]), -np.inf).argmax(axis=1)


def eccentricity(
    traits: Inexact[Vector, "traits samples"], among: Bool[Vector, " samples"], alike: bool = False
) -> Any:
    """Each sample's squared distance from the mean of those `among` which it is; else zero.

    The farthest sample sets the unit of each trait, or one unit for all if they are `alike`.
    """
    xp = _library(traits, among)
    offsets = xp.abs(traits - traits.mean(axis=1, where=among, keepdims=True))
    offsets = xp.where(among & xp.isfinite(offsets), offsets, 0)
    unit = offsets.max(axis=None if alike else 1, keepdims=True, initial=0)
    return ((offsets / xp.where(unit > 0, unit, 1)) ** 2).sum(axis=0)


def draw(
    weights: Float[Vector, " samples"],
    count: int,
    seed: Any = 0,
    certain: Bool[Vector, " samples"] | bool = False,
    among: Bool[Vector, " samples"] | bool = True,
) -> Int[Any, " count"]:
    """Draw by weight, without replacement (Efraimidis and Spirakis, 2006).

    Those that are `certain` come first. Those of weight zero come last, and then those that are
    not `among` the candidates.
    """
    xp = _library(weights, certain, among)
    luck: Vector
    if xp is np:
        luck = np.random.default_rng(seed).gumbel(size=len(weights))
    else:
        luck = -jnp.log(-jnp.log((1 + 0.999 * noise(weights.shape, weights.dtype, seed)) / 2))
    logs = xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1)), -_FAR)
    keys = xp.where(among, xp.where(certain, 2 * _FAR, logs + luck), -2 * _FAR)
    if xp is np:
        return np.argsort(-keys, kind="stable")[:count]
    return jax.lax.top_k(jax.lax.stop_gradient(keys), count)[1]


def draw_evenly(
    weights: Float[np.ndarray, " samples"], count: int, offset: float
) -> tuple[Int[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Draw by positive weights, at even steps along their running sum (Madow, 1949).

    So a run of neighbours that holds 1/`count` of the weight is never missed. The `offset` is
    uniform in [0, 1).

    Returns:
        The samples, and the weight that each stands for: its own over its chance. With those, a sum
        over the draw is unbiased.
    """
    if not 0 < count < len(weights):
        return np.arange(count), weights[:count]
    # The heaviest are certain, and the others share the remaining draws.
    lighter = np.cumsum(np.sort(weights))[-count:]
    each = (lighter / np.arange(1, count + 1)).min()
    chance = np.minimum(weights, each) / each
    samples = np.searchsorted(np.cumsum(chance)[:-1], offset + np.arange(count), "right")
    return samples, weights[samples] / chance[samples]


def _library(*arrays: Vector | bool) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np
