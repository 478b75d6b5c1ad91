"""The times to save, and the steps between them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..schedule import Schedule
from .values import Numbers, check_positive, concrete

MOST_STEPS = 10**8


def check_times(ts: Numbers, dt: ArrayLike, name: str = "dt") -> Schedule:
    """Cut each gap of `ts` into the fewest equal steps no longer than `dt`."""
    longest, given = check_positive(dt, name), concrete(ts, "ts")
    if given.ndim != 1 or given.size == 0:
        raise ValueError(
            f"`ts` must list one or more times, beginning with the start, such as [0, 1]. It has "
            f"shape {given.shape}."
        )
    times = given.astype(float)
    if not np.isfinite(times).all():
        raise ValueError("`ts` must be finite, but holds NaN or infinity.")
    with np.errstate(over="ignore"):
        gaps = np.diff(times)
        ratios = np.abs(gaps) / longest
    if (gaps > 0).any() and (gaps < 0).any():
        raise ValueError("`ts` must be monotone, but it both rises and falls. Sort it.")
    if ratios.sum() > MOST_STEPS:
        raise ValueError(
            f"`ts` and `{name}` ask for {ratios.sum():.3g} steps, but the limit is "
            f"{MOST_STEPS:.0e}. Raise `{name}`, or go on from a state with `start=`."
        )
    # Round-off must not add a step: 0.07 / 0.01 is 7.000000000000001.
    blur = _eps(given) * (np.abs(times[1:]) + np.abs(times[:-1])) + _eps(dt) * np.abs(gaps)
    steps = np.maximum(np.ceil(ratios - np.minimum(4 * blur / longest, 0.01)), gaps != 0)
    return Schedule.of(times, steps.astype(int))


def _eps(value: Any) -> float:
    return float(np.finfo(np.result_type(np.asarray(value), np.float32)).eps)


def check_time(value: ArrayLike, name: str, *, nonzero: bool = False) -> Float[Array, ""]:
    """A time or a step, which may be traced."""
    number = value if isinstance(value, jax.core.Tracer) else concrete(value, name)
    if number.ndim != 0 or jnp.iscomplexobj(number):
        raise ValueError(f"`{name}` must be one real number, but is {value}.")
    if isinstance(number, np.ndarray) and (not np.isfinite(number) or (nonzero and number == 0)):
        raise ValueError(f"`{name}` must be finite{' and not zero' * nonzero}, but is {value}.")
    return jnp.asarray(value, float)
