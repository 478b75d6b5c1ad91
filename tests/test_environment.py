import os
import subprocess
import sys

PRODUCT = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
matrix, rows = random.normal(size=(3, 3)), random.normal(size=(20_000, 3))
found = jax.jit(jax.vmap(lambda v: ((matrix @ v) ** 2).sum()))(rows)
print(np.abs(found - ((rows @ matrix.T) ** 2).sum(axis=1)).max())
"""


def test_this_jaxlib_computes_a_batched_product_correctly():
    """jaxlib 0.10.2 is off by about 100 here. A new process has the compiler's defaults."""
    environment = os.environ | {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    assert float(subprocess.check_output([sys.executable, "-c", PRODUCT], env=environment)) < 1e-10
