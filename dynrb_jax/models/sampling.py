"""Samples of named parameters, as the dict that `solve` takes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.values import check_integer

Range = tuple[float, float] | float


def parameter_grid(count: int, **ranges: Range) -> dict[str, Float[Array, " samples"]]:
    """Every combination of `count` evenly spaced values of each parameter, ends included.

    `parameter_grid(10, alpha=(0.1, 0.15), beta=(0.2, 1.5))` gives 100 samples. The last
    parameter varies fastest.

    Args:
        count: The number of values of each parameter that varies.
        **ranges: `(low, high)` for each name, or one number to hold it fixed.
    """
    count = check_integer(count, "count", 1)
    axes = [np.linspace(a, b, 1 if a == b else count) for a, b in _bounds(ranges)]
    values = np.meshgrid(*axes, indexing="ij")
    return {name: jnp.asarray(x.ravel()) for name, x in zip(ranges, values, strict=True)}


def random_parameters(
    count: int, seed: int = 0, **ranges: Range
) -> dict[str, Float[Array, " samples"]]:
    """Independent uniform samples. A larger `count` keeps the samples of a smaller one.

    Args:
        count: The number of samples.
        seed: The same seed gives the same samples.
        **ranges: `(low, high)` for each name, or one number to hold it fixed.
    """
    generator = np.random.default_rng(check_integer(seed, "seed", 0))
    low, high = np.transpose(_bounds(ranges))
    values = generator.uniform(low, high, (check_integer(count, "count", 1), len(ranges)))
    return {name: jnp.asarray(x) for name, x in zip(ranges, values.T, strict=True)}


def _bounds(ranges: dict[str, Range]) -> list[tuple[float, float]]:
    if not ranges:
        raise ValueError("Name at least one parameter and its range, such as `alpha=(0.1, 0.15)`.")
    bounds = []
    for name, given in ranges.items():
        message = f"`{name}` must be a finite number or (low, high) in that order, not {given!r}."
        try:
            ends = np.asarray(given, float)
        except (TypeError, ValueError):
            raise TypeError(message) from None
        ends = np.full(2, ends) if ends.ndim == 0 else ends
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise ValueError(message)
        bounds.append((ends[0], ends[1]))
    return bounds
