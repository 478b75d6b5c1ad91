import gc

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes many objects that live on, and searching them for cycles is slow.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most programs here run for an instant, so their machine code is not worth optimising."""
    optimised = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)
