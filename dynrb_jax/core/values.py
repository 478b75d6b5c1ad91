"""Numbers and arrays, in whatever form they are given."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .status import traced

Numbers = ArrayLike | Sequence[float]


def is_number(x: object) -> bool:
    return isinstance(x, numbers.Number) or getattr(x, "shape", None) == ()


def is_integer(x: Any) -> bool:
    """Whether `x` is one integer, of Python, NumPy or JAX, and not a Boolean."""
    if isinstance(x, int):
        return not isinstance(x, bool)
    return is_number(x) and getattr(getattr(x, "dtype", None), "kind", None) in ("i", "u")


def is_key(x: Any) -> bool:
    """Whether `x` is an array of typed random keys."""
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_plain_integer(x: Any) -> Any:
    """Any integer as Python's, which can be hashed. All else is left for a check to refuse."""
    return int(x) if is_integer(x) else x


def as_numbers(value: Any, name: str) -> Array | np.ndarray:
    """A JAX array, except that integers from outside JAX stay NumPy's, lest they wrap around."""
    try:
        if not any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
            if np.ma.is_masked(value):
                raise ValueError("some of its entries are masked")
            value = np.asarray(value)
            if value.dtype.kind in "iu":
                return value
            # Not `jnp.asarray`, which compiles. A copy, since JAX may go on using the buffer.
            return jax.device_put(value.copy())
        return value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None


def as_array(value: Any, name: str) -> Array:
    """Integers become floats. Booleans and typed random keys stay what they are."""
    array = as_numbers(value, name)
    return as_type(array, float) if jnp.issubdtype(array.dtype, jnp.integer) else array  # type: ignore[return-value]


def as_type(array: Array | np.ndarray, dtype: Any) -> Array:
    converted = array.astype(dtype)
    return converted if isinstance(converted, jax.Array) else jax.device_put(converted)


def integer_type(array: Array | np.ndarray) -> np.dtype:
    """JAX's type for these integers: unsigned if only that can hold them."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype != array.dtype and np.max(array, initial=0) > np.iinfo(dtype).max:
        return np.dtype(np.uint32)
    return dtype


def as_integers(array: Array | np.ndarray, dtype: np.dtype, name: str) -> Array:
    """Convert to this type of integer, which must lose nothing."""
    if isinstance(array, jax.Array) and (array.dtype == dtype or traced(array)):
        return array.astype(dtype)
    with np.errstate(invalid="ignore"):
        converted = np.asarray(array).astype(dtype)
    if not np.array_equal(converted, array):
        raise ValueError(
            f"`{name}` serves as a seed or an index of type {dtype}, which cannot hold all its "
            "values. Give whole numbers in that range. Those of 64 bits need `jax_enable_x64`."
        )
    return jax.device_put(converted)


def concrete(value: Any, name: str) -> np.ndarray:
    if traced(value):
        raise TypeError(
            f"`{name}` must be a concrete value, since it fixes the shape of the program. Under "
            "`jit`, give Python or NumPy numbers. Only `step` takes a traced `dt`."
        )
    with contextlib.suppress(ValueError):  # A ragged list.
        if (array := np.asarray(value)).dtype.kind in "iuf":
            return array
    raise TypeError(f"`{name}` must be given as real numbers, not as {reprlib.repr(value)}.")


def without_gradient(tree: PyTree) -> PyTree:
    """Hide the arrays from differentiation, as the inputs of a check must be."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def check_positive(value: ArrayLike, name: str) -> float:
    number = concrete(value, name)
    if number.ndim != 0 or not 0 < number < math.inf:
        hint = " To run backward, give falling `ts`." if name == "dt" else ""
        raise ValueError(f"`{name}` must be one positive, finite number, but is {value}.{hint}")
    return float(number)


def check_integer(value: Any, name: str, least: int) -> int:
    if not is_integer(value):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if (number := int(concrete(value, name) if hasattr(value, "dtype") else value)) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return number


def check_count(value: Any, name: str) -> int:
    if not is_integer(value) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    return int(value)


def check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, not {value!r}.")


def check_index(index: Any, length: int, name: str) -> Any:
    """Index as NumPy does. JAX would clamp an index out of range, and give a wrong entry."""
    if traced(index):
        return jnp.asarray(index)
    try:
        # NumPy would take a tuple for several axes.
        return np.arange(length)[list(index) if isinstance(index, tuple) else index]
    except IndexError as error:
        raise IndexError(f"`{name}` must pick among {length} entries: {error}") from None


def check_time(value: ArrayLike, name: str, *, nonzero: bool = False) -> Float[Array, ""]:
    """A time or a step, which may be traced."""
    number = value if isinstance(value, jax.core.Tracer) else concrete(value, name)
    if number.ndim != 0 or jnp.iscomplexobj(number):
        raise ValueError(f"`{name}` must be one real number, but is {value}.")
    if isinstance(number, np.ndarray) and (not np.isfinite(number) or (nonzero and number == 0)):
        raise ValueError(f"`{name}` must be finite{' and not zero' * nonzero}, but is {value}.")
    return jnp.asarray(value, float)
