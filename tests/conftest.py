"""Compiling takes nearly all the time of these tests, and most programs run for an instant.

So XLA is told to compile quickly. The notebooks and the benchmarks run with its defaults.
"""

import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
if jax.__version_info__ < (0, 11):  # Later versions have only the slower code generator.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"


@pytest.fixture(autouse=True)
def _optimise_only_on_request(request):
    optimised = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Or they would pile up to several gigabytes."""
    yield
    jax.clear_caches()
