"""Work through the samples a few at a time, so that no N × P array exists."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

_CPU_BYTES = 2**20
_DEVICE_SHARE = 64


def working_device() -> Any:
    """The device that work goes to, which `jax.default_device` may name or give by platform."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def chunk_size(sample_bytes: int, fewest: int = 16) -> int:
    """How many samples to take at once: a cache-full on a CPU, a share of memory elsewhere.

    Below the `fewest`, reading the basis once for each chunk costs more than the cache saves.
    """
    device = working_device()
    if device.platform == "cpu":
        budget = _CPU_BYTES
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
        # A power of two, so that processes whose limits differ a little compile the same program.
        budget = 2 ** (memory.bit_length() - 1) // _DEVICE_SHARE
    return max(fewest, budget // max(sample_bytes, 1))


def count_samples(samples: PyTree) -> int:
    return len(jax.tree.leaves(samples)[0])


def take_samples(samples: PyTree, indices: Int[ArrayLike, "..."] | slice | tuple) -> PyTree:
    return jax.tree.map(lambda x: x[indices], samples)


def join_samples(*parts: PyTree) -> PyTree:
    """One after another. NumPy's arrays stay so, and compile nothing."""

    def join(*leaves: Any) -> Any:
        return (np if all(isinstance(x, np.ndarray) for x in leaves) else jnp).concatenate(leaves)

    return jax.tree.map(join, *parts)


def take_one(samples: PyTree, index: Int[Array, ""], axis: int = 0) -> PyTree:
    """One sample, by a gather: on a mesh, a slice would first send all samples to each device."""
    twice = jnp.stack([index, index])
    return jax.tree.map(
        lambda x: jax.lax.index_in_dim(x.take(twice, axis, mode="clip"), 0, axis, False), samples
    )


def samples_last(samples: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), samples)


def samples_first(samples: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), samples)


def finite_samples(rows: Array, params: PyTree) -> Bool[Array, " samples"]:
    """Which samples have a finite row, and no NaN in their parameters; infinity may be meant."""
    finite = jnp.isfinite(rows).all(axis=1)
    for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(params)):
        finite &= ~jnp.isnan(leaf).reshape(len(leaf), -1).any(axis=1)
    return finite


def pad_samples(samples: PyTree, count: int, axis: int = 0) -> PyTree:
    """Repeat the last sample until there are `count`: zeros might be outside H's domain."""

    def pad(x: Array) -> Array:
        last = jax.lax.slice_in_dim(x, -1, None, axis=axis)
        extra = count - x.shape[axis]
        return jnp.concatenate([x, jnp.repeat(last, extra, axis)], axis) if extra else x

    return jax.tree.map(pad, samples)


def map_chunks(
    function: Callable[[Any, Bool[Array, " chunk"]], tuple[Any, Any]],
    samples: PyTree,
    size: int,
    *,
    axis: int = 0,
    recompute: bool = True,
) -> tuple[Any, Any]:
    """Apply `function(chunk, genuine) -> (each, summand)` to chunks of at most `size` samples.

    Samples run along `axis`, 0 or −1. `genuine` is False for those that only fill the last chunk,
    which the summand must leave out. Returns `each` for every sample, and the summands' sum.
    With `recompute`, reverse mode keeps none of a chunk's intermediate values.
    """
    count = jax.tree.leaves(samples)[0].shape[axis]
    if count <= size:
        return function(samples, jnp.ones(count, bool))
    chunks = -(-count // size)
    size = -(-count // chunks)

    def cut(x: Array) -> Array:
        if axis == 0:
            return x.reshape(chunks, size, *x.shape[1:])
        return jnp.moveaxis(x.reshape(*x.shape[:-1], chunks, size), -2, 0)

    def paste(x: Array) -> Array:
        if axis == 0:
            return x.reshape(chunks * size, *x.shape[2:])[:count]
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], chunks * size)[..., :count]

    padded = (pad_samples(samples, chunks * size, axis), jnp.arange(chunks * size) < count)
    inputs = jax.tree.map(cut, padded)
    # Under `jit` the function is traced once, for both its shapes and the loop.
    function = jax.jit(jax.checkpoint(function, prevent_cse=False) if recompute else function)

    def add_chunk(total: Any, chunk: Any) -> tuple[Any, Any]:
        each, summand = function(*chunk)
        return jax.tree.map(jnp.add, total, summand), each

    _, summand = jax.eval_shape(function, *jax.tree.map(lambda x: x[0], inputs))
    total, each = jax.lax.scan(add_chunk, jax.tree.map(jnp.zeros_like, summand), inputs)
    return jax.tree.map(paste, each), total


def fill_chunks(function: Callable[[Any], tuple[Any, Any]], samples: PyTree, size: int) -> tuple:
    """Apply `function(chunk) -> (each, summary)` to chunks along the last axis, with no copies.

    Returns `each` for every sample, and the chunks' summaries, stacked. The last chunk may
    overlap the one before it. Unlike `map_chunks`, it needs no memory beyond its result.
    """
    count = jax.tree.leaves(samples)[0].shape[-1]
    if count <= size:
        each, summary = function(samples)
        return each, jax.tree.map(lambda x: x[None], summary)
    chunks = -(-count // size)
    size, function = -(-count // chunks), jax.jit(function)

    def run(start: ArrayLike) -> tuple:
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=size, axis=-1)
        return function(jax.tree.map(lambda x: cut(x, start), samples))

    def fill(results: Any, start: Array) -> tuple:
        each, summary = run(start)
        paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
        return jax.tree.map(paste, results, each), summary

    shapes, _ = jax.eval_shape(run, 0)
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], count), x.dtype), shapes)
    return jax.lax.scan(fill, empty, jnp.minimum(jnp.arange(chunks) * size, count - size))
