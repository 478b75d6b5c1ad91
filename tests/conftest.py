"""Compiling takes nearly all the time of these tests, and most programs run for an instant.

So XLA is told to compile quickly, unless OPTIMISED is set. Then it has the defaults that users get.
"""

import gc
import os

import jax
import pytest

from benchmarks import haste

OPTIMISED = bool(os.environ.get("OPTIMISED"))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
haste.trim_overheads()
if not OPTIMISED:
    haste.compile_quickly()


@pytest.fixture(autouse=True)
def _optimise_only_on_request(request):
    optimised = OPTIMISED or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Or they would pile up to several gigabytes."""
    yield
    jax.clear_caches()
    gc.collect()
