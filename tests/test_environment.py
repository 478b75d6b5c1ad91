import jax
import jax.numpy as jnp
import numpy as np
import pytest


@pytest.mark.optimised
def test_this_jaxlib_computes_a_batched_product_correctly():
    """jaxlib 0.10.2 is off by about 100 here, on the CPU."""
    random = np.random.default_rng(0)
    matrix, rows = random.normal(size=(3, 3)), random.normal(size=(20_000, 3))
    found = jax.jit(jax.vmap(lambda v: jnp.sum((matrix @ v) ** 2)))(rows)
    np.testing.assert_allclose(found, ((rows @ matrix.T) ** 2).sum(axis=1), rtol=1e-10)
