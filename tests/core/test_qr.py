"""Orthonormalisation at any rank and scale, by each of its routes."""

import numpy as np
import pytest

from dynrb_jax.geometry.derivatives import orthonormalize


def matrices(columns):
    random = np.random.default_rng(0)
    generic = random.normal(size=(8, columns)) + 1j * random.normal(size=(8, columns))
    rotation = np.linalg.qr(random.normal(size=(8, 8)))[0]
    yield from (generic, 1e-30 * generic, 1e25 * generic, np.ones_like(generic), 0 * generic)
    for decades in (3, 7, 18):
        yield rotation @ (np.logspace(0, -decades, 8)[:, None] * generic)


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("columns", [40, 3000])
def test_rows_are_orthonormal_and_all_reach_their_support(columns, dtype):
    eps = np.finfo(dtype).eps
    support = (np.arange(columns) >= 10).astype(eps.dtype)
    for rows in matrices(columns):
        rows = (rows * support).astype(dtype)
        r, q = (np.asarray(x, complex) for x in orthonormalize(rows, support, None))
        assert np.abs(q @ q.conj().T - np.eye(8)).max() < max(1e-12, 20 * eps)
        assert np.abs(r @ q - rows).max() <= 200 * eps * np.abs(rows).max()
        assert np.linalg.svd(q[:, 10:], compute_uv=False).min() > 0.05


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_row_with_one_large_entry_keeps_the_digits_of_its_small_ones(dtype):
    """As is the spectrum of small waves on deep water."""
    random, eps = np.random.default_rng(0), np.finfo(dtype).eps
    rows = 1e-5 * random.normal(size=(4, 2**14)).astype(dtype)
    rows[:, 0] = 1
    r, q = (np.asarray(x, complex) for x in orthonormalize(rows, None, None))
    assert np.linalg.norm(r @ q - rows, axis=1).max() < 10 * eps
