"""Compiling takes nearly all the time of these tests, and most programs run for an instant.

So XLA is told to compile quickly, unless OPTIMISED is set. Then it has the defaults that users get.
"""

import os

import jax
import pytest

OPTIMISED = bool(os.environ.get("OPTIMISED"))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Later versions have only the slower code generator.
if not OPTIMISED and jax.__version_info__ < (0, 11):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"


@pytest.fixture(autouse=True)
def _optimise_only_on_request(request):
    optimised = OPTIMISED or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Or they would pile up to several gigabytes."""
    yield
    jax.clear_caches()
