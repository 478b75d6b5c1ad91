"""Unusual samples, and the weighted draw, in NumPy and in JAX."""

import jax
import numpy as np
import pytest

from dynrb_jax.core.picking import draw, draw_evenly, eccentricity, extremes

WEIGHTS = np.repeat([0.0, 1.0, 8.0, 1.0], 10)
AMONG, CERTAIN = np.arange(40) < 35, np.arange(40) == 12
IN_BOTH = pytest.mark.parametrize(
    "function", [draw, jax.jit(draw, static_argnums=1)], ids=["numpy", "jax"]
)


@IN_BOTH
def test_a_draw_begins_with_the_certain_and_goes_on_by_weight(function):
    draws = np.array([function(WEIGHTS, 12, seed, CERTAIN, AMONG) for seed in range(4000)])
    assert (draws[:, 0] == 12).all()
    assert all(len(set(samples)) == 12 for samples in draws)
    others = WEIGHTS * AMONG * ~CERTAIN
    chances = np.bincount(draws[:, 1], minlength=40) / 4000
    np.testing.assert_allclose(chances, others / others.sum(), rtol=0.15, atol=0.004)


@IN_BOTH
def test_a_draw_ends_with_those_of_no_weight_and_then_those_that_are_no_candidates(function):
    parts = np.split(np.asarray(function(WEIGHTS, 40, 0, CERTAIN, AMONG)), [25, 35])
    assert [set(x) for x in parts] == [set(range(*ends)) for ends in ((10, 35), (10,), (35, 40))]


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_unusual_samples(convert):
    traits, among = convert(np.array([[0, 4, 2, 99.0], [30, 0, 0, -99]])), np.arange(4) < 3
    assert extremes(traits, among).tolist() == [1, 0, 0, 1]
    np.testing.assert_allclose(eccentricity(traits, among), [2, 1.25, 0.25, 0])
    np.testing.assert_allclose(eccentricity(traits, among, True), [1.01, 0.26, 0.25, 0])


@pytest.mark.parametrize("count", [0, 1, 5, 29, 30])
def test_an_even_draw_is_unbiased_and_repeats_no_sample(count):
    weights, total = np.random.default_rng(0).lognormal(0, 1.5, 30), np.zeros(30)
    for offset in (np.arange(20_000) + 0.5) / 20_000:
        samples, stands_for = draw_evenly(weights, count, offset)
        assert len(set(samples)) == count
        total[samples] += stands_for / 20_000
    np.testing.assert_allclose(total, weights * (count > 0), rtol=0.1)


def test_an_even_draw_never_misses_a_run_that_holds_its_part_of_the_weight():
    weights = np.ones(1000)
    weights[600:610] = 11.5
    for offset in np.linspace(0, 1, 101)[:-1]:
        assert np.isin(draw_evenly(weights, 10, offset)[0], range(600, 610)).any()
