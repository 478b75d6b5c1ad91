"""Programs that run for an instant, so that their time is all in compiling."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .status import traced

# XLA refuses an option that it does not know, and later versions have dropped some.
_KNOWN_VERSION = jax.__version_info__ < (0, 11)
# The older code generator compiles in half the time.
_OLDER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if _KNOWN_VERSION else {}
# With these a CPU compiles five times sooner, and the code takes up to ten times as long.
_HASTY = _OLDER | {"xla_backend_optimization_level": 0}
# For a program of which every core runs its own: a kernel that is split only waits for the others.
# Its arrays stay in the cache, so the widest vectors pay.
ONE_CORE: dict[str, Any] = {}
if _KNOWN_VERSION:
    ONE_CORE["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    ONE_CORE["xla_cpu_prefer_vector_width"] = 512
_MOST_ENTRIES = 2**20


def runs_now(arguments: Any) -> bool:
    """Whether a call with these arguments is outside every `jit`, `vmap` and `grad`."""
    return not traced((jax.device_put(0), arguments))


def jit_for(entries: int, function: Callable) -> Callable:
    """`equinox.filter_jit`, unoptimised if `function` works through few entries of arrays."""

    def call(*args: Any) -> Any:
        # Only the outermost `jit` may have options, and `grad` stages its tangents in another.
        hasty = entries <= _MOST_ENTRIES and runs_now(args) and jax.default_backend() == "cpu"
        return _jit(function, hasty)(*args)

    return call


@functools.cache
def _jit(function: Callable, hasty: bool) -> Callable:
    options: dict[str, Any] = {"compiler_options": _HASTY} if hasty else {}
    return eqx.filter_jit(function, **options)


@functools.cache
def jit_soon(
    function: Callable, hasty: bool = False, static: tuple[int, ...] = (), one_core: bool = False
) -> Any:
    """`jax.jit` for calls outside every trace, on loops that the newer generator runs no faster."""
    options = _HASTY if hasty else _OLDER | (ONE_CORE if one_core else {})
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, static_argnums=static, compiler_options=options if on_cpu else None)
