"""The start, and what a `Solution` computes from its factors."""

import functools

import jax
import numpy as np
import pytest
from systems import chain, chain_energy, chain_params, distance, stacked

import dynrb_jax as drb

WEIGHTS = np.linspace(0, 2, 10)


@functools.cache
def solution(balanced=True):
    problem = drb.balance(chain(), chain_params()) if balanced else chain()
    options = {"rank": 4, "dt": 0.1, "method": drb.ProjectedRK(2), "weights": WEIGHTS}
    return drb.solve(problem, chain_params(), [0, 0.5, 1], **options)


@pytest.mark.parametrize(("count", "decay", "slack"), [(15, 0.9, 1e-12), (300, 0.7, 1e-4)])
def test_the_start_is_the_best_approximation(count, decay, slack):
    random = np.random.default_rng(0)
    data = random.normal(size=(count, 200)) + 1j * random.normal(size=(count, 200))
    u, _, vh = np.linalg.svd(data, full_matrices=False)
    values = decay ** np.arange(len(vh))
    data = u * values @ vh
    problem = drb.Problem(lambda q, p, _: q @ p, lambda s: s)
    q, p = drb.lift(problem, drb.init(problem, (data.real, data.imag), rank=5))
    assert distance(q + 1j * p, data) == pytest.approx(np.linalg.norm(values[5:]), rel=slack)


def test_in_raw_coordinates_the_ensemble_is_the_product_of_the_factors():
    raw = solution(balanced=False)
    assert raw.basis.shape == (3, 24, 8)
    assert raw.coefficients.shape == (3, 10, 8)
    np.testing.assert_allclose(
        raw.coefficients[1] @ raw.basis[1].T, stacked(raw.lift(1)), atol=1e-14
    )
    np.testing.assert_allclose(stacked(raw.lift_basis(1)), raw.basis[1].T, atol=1e-15)


def test_moments_and_energy_agree_with_the_lifted_ensemble():
    for field, mean, variance in zip(
        *(f(1) for f in (solution().lift, solution().mean, solution().variance)), strict=True
    ):
        expected = np.average(field, axis=0, weights=WEIGHTS)
        np.testing.assert_allclose(mean, expected, atol=1e-14)
        spread = np.average((field - expected) ** 2, axis=0, weights=WEIGHTS)
        np.testing.assert_allclose(variance, spread, atol=1e-14)
    expected = [jax.vmap(chain_energy)(*solution().lift(i), chain_params()) for i in range(3)]
    np.testing.assert_allclose(solution().energy(), expected, rtol=1e-13)


@pytest.mark.parametrize("samples", [[7, 2, -1], slice(2, 5), np.arange(10) % 3 == 0, 4])
def test_lifting_some_samples(samples):
    expected = np.asarray(solution().lift()[0])[samples]
    np.testing.assert_allclose(solution().lift(samples=samples)[0], expected, atol=1e-14)


def test_summaries_are_one_line():
    assert repr(solution()) == (
        "Solution(3 times from 0 to 1, samples=10, shape=(12,), rank=4, float64, OK)"
    )
    assert repr(solution().state(1)) == "State(t=0.5, samples=10, shape=(12,), rank=4, float64)"
    assert repr(solution().problem) == "Problem(chain_energy, degree=4, coordinates=Fourier)"
