"""Use all the cores of a CPU that JAX sees as one device.

XLA runs a loop of small kernels on one core, but runs at once the programs of different threads.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .chunks import working_device
from .compiling import runs_now
from .progress import Bar

# With several shares for each core, a busy core holds up little, and few results wait in memory.
_SHARES_PER_CORE = 8


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_threads(function: Callable, items: Sequence | np.ndarray, mesh: Any = None) -> list:
    """Apply a function that calls compiled programs, on all cores. A mesh or a GPU needs none."""
    if len(items) <= 1 or mesh is not None or working_device().platform != "cpu":
        return list(map(function, items))
    with ThreadPoolExecutor(count_cores()) as threads:
        return list(threads.map(with_settings(function), items))


def with_settings(function: Callable) -> Callable:
    """The function for another thread, which would not see this one's `jax.enable_x64`."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return call


def count_shares(arguments: Any, samples: Array, least: int) -> int:
    """How many shares of at `least` so many samples to make. One if threads cannot help."""
    if not runs_now((arguments, samples)) or jax.config.values["jax_disable_jit"]:
        return 1
    (device, *others), cores = samples.devices(), count_cores()
    if others or device.platform != "cpu" or cores == 1:
        return 1
    shares = min(samples.shape[-1] // least, _SHARES_PER_CORE * cores)
    return max(shares - shares % cores if shares > cores else shares, 1)


def fill_shares(
    function: Callable, arguments: Any, count: int, shares: int, progress: bool
) -> tuple[Array, Any]:
    """Call `function(arguments, first, size) -> (each, summaries)`, from `filter_jit`, in threads.

    Each call is for the `size` samples from `first` on; the last may overlap the one before it.
    Returns `each`, with all `count` samples on its last axis, and the summaries, joined.
    """
    size = -(-count // shares)
    firsts = [np.array(min(i * size, count - size)) for i in range(shares)]
    # Compiled here, since settings such as `jax.enable_x64` hold only in the thread that made them.
    program = function.lower(arguments, firsts[0], size).compile()  # type: ignore[attr-defined]

    def run(first: Array) -> tuple:
        return jax.block_until_ready(program(arguments, first, size))

    whole, summaries, starts = None, [], jax.device_put(firsts)
    with ThreadPoolExecutor(min(count_cores(), shares)) as threads, closing(Bar("sample")) as bar:
        for first, (each, summary) in zip(firsts, threads.map(run, starts), strict=True):
            whole = _widen(each, count) if whole is None else _paste(whole, each, first)
            summaries.append(summary)
            bar.draw(progress, int(first) + size, count)
    assert whole is not None
    return whole, jax.device_put(jax.tree.map(lambda *x: np.concatenate(x), *summaries))


@eqx.filter_jit
def _widen(share: Array, count: int) -> Array:
    return jnp.pad(share, [(0, 0)] * (share.ndim - 1) + [(0, count - share.shape[-1])])


@functools.partial(jax.jit, donate_argnums=0)
def _paste(whole: Array, share: Array, first: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(whole, share, first, axis=-1)
