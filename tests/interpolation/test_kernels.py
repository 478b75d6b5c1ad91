"""Kernel fits, against refitting by brute force and against closed forms."""

import numpy as np
import pytest

from dynrb_jax.interpolation.kernels import Fit, Setting, Values, first_setting, search
from dynrb_jax.interpolation.points import Standardiser, distinct

POINTS = np.random.default_rng(0).uniform(-1, 1, (80, 3))


def ridge(points):
    """It changes along one direction only."""
    along = points @ np.array([3, -2, 0.5])
    return Values(np.stack([np.sin(along), np.cos(2 * along)], axis=1)[:, None])


@pytest.mark.parametrize("gaussian", [True, False])
def test_leave_one_out_errors_are_those_of_refitting(gaussian):
    points, setting = POINTS[:20], Setting(2 * np.eye(3), gaussian)
    fit = Fit(points, values := ridge(points), setting, 0)
    matrix, centred = fit.against(fit.nodes), values.coefficients[:, 0] - fit.mean
    for i, error in enumerate(fit.errors):
        rest = np.arange(20) != i
        guess = matrix[i, rest] @ np.linalg.solve(matrix[rest][:, rest], centred[rest])
        assert error == pytest.approx(np.linalg.norm(guess - centred[i]), rel=1e-4)


def test_the_search_finds_the_direction_that_matters():
    start, new = first_setting(POINTS, np.ones(3, bool)), POINTS[:, ::-1] * 0.8
    plain, best = (
        Fit(POINTS, ridge(POINTS), start, 0),
        search(POINTS, ridge(POINTS), start, 0, 1e-6, True)[0],
    )
    before, after = (np.abs(fit(new) - ridge(new).coefficients).mean() for fit in (plain, best))
    assert after < before / 30


def test_only_a_range_of_decades_is_taken_by_its_logarithm():
    even = np.linspace(0, 1, 101)
    table = np.stack([even, 10 ** (4 * even), np.ones(101)], axis=1)
    points = Standardiser.of(table, np.zeros(3, bool))(table)
    np.testing.assert_allclose(points.T, [(even - 0.5) / even.std()] * 2, atol=0.07)


def test_equal_rows_count_once_in_the_order_in_which_they_come():
    first, places = distinct(np.array([[2.0, 0.0], [1, 1], [2, -0.0], [1, 2], [1, 1]]))
    assert (first.tolist(), places.tolist()) == ([0, 1, 3], [0, 1, 0, 2, 1])
