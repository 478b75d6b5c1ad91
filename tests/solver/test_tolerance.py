"""`tol` chooses the rank, and `estimate_error` tells the error."""

import functools

import numpy as np
import pytest
from systems import distance, exact, stacked

import dynrb_jax as drb

CEILING, COUNT = 12, 40
# The model, its ranges, its coordinates, the end and the step.
STUDIES = {
    "shallow water": (
        drb.models.shallow_water(64),
        {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)},
        *("fourier", 7, 0.1),
    ),
    "schrodinger": (
        drb.models.schrodinger(128),
        dict.fromkeys("awg", (0.9, 1.1)),
        *("fourier", 6, 0.04),
    ),
    "fput": (
        drb.models.fput(32),
        {"a": (0.05, 0.1), "alpha": (0.2, 0.3), "beta": (0.0, 0.2)},
        *("modes", 300, 0.5),
    ),
}


@functools.cache
def study(name):
    model, ranges, by, end, dt = STUDIES[name]
    params = drb.models.random_parameters(COUNT, **ranges)
    problem, ts = drb.balance(model, params, by), np.linspace(0, end, 3)
    solve = functools.partial(drb.solve, problem, params, ts, rank=CEILING, dt=dt)
    return solve, exact(model, params, end)


def best_rank(states, tol):
    """No fixed rank below this meets `tol`: n pairs span at most 2n real directions."""
    tails = np.cumsum(np.linalg.svd(states, compute_uv=False)[::-1] ** 2)[::-1]
    return -(-np.sum(tails > tol**2 * states.size) // 2)


@pytest.mark.parametrize("tol", [1e-3, 3e-4, 1e-4])
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_the_error_is_within_tol_at_a_low_rank_and_is_estimated(name, tol):
    solve, reference = study(name)
    solution = solve(tol=tol)
    assert solution.status == drb.Status.OK
    error = distance(stacked(solution.lift()), reference)
    assert error < tol * np.sqrt(reference.size)
    assert solution.ranks[-1] <= best_rank(reference, tol) + 4
    estimate = drb.estimate_error(solution.problem, solution.params, solution)
    assert error / 2 < estimate < 2 * error


@pytest.mark.slow
def test_the_basis_stays_whole_and_unused_coefficients_are_zero():
    solution = study("schrodinger")[0](tol=1e-3)
    for basis, z, rank in zip(solution.basis, solution.coefficients, solution.ranks, strict=True):
        assert drb.geometry.manifold_distance(basis) < 1e-13
        used = np.abs(z).max(axis=0).reshape(2, CEILING).max(axis=0) > 0
        np.testing.assert_array_equal(used, np.arange(CEILING) < rank)


@pytest.mark.slow
def test_reaching_the_ceiling_warns_and_goes_on():
    solve, reference = study("shallow water")
    with pytest.warns(UserWarning, match="reached its ceiling at t = "):
        solution = solve(tol=1e-9)
    assert solution.status == solve(tol=1e-9, throw=False).status == drb.Status.RANK_CEILING
    assert solution.ranks[-1] == CEILING
    assert distance(stacked(solution.lift()), reference) < 1e-4 * np.sqrt(reference.size)


@pytest.mark.slow
def test_noise_that_the_start_cannot_hold_reaches_the_ceiling():
    """Each of its singular values is far too small to count. Together they are not."""
    noise = 1e-2 * np.random.default_rng(0).normal(size=(2, 1200, 1200))
    problem = drb.Problem(lambda q, p, _: (q**2 + p**2).sum(), lambda s: (1 + s[0], s[1]))
    solve = functools.partial(drb.solve, problem, tuple(noise), [0], rank=3, dt=1, throw=False)
    assert solve(tol=4e-3).ranks[0] < 3
    assert solve(tol=4e-3).status == drb.Status.RANK_CEILING
    assert solve(tol=2e-2).status == drb.Status.OK


def test_the_rank_grows_and_shrinks_again():
    """Oscillators of whole frequencies drift apart from one start, and meet again at 2π."""
    harmonics, rates = np.arange(1, 9), np.array([1, 2, 3] * 4)
    problem = drb.Problem(
        lambda q, p, rate: (rate * harmonics * (q**2 + p**2)).sum() / 2,
        lambda rate: (1 / harmonics, np.zeros(8)),
    )
    ts = [0, 1, 2 * np.pi]
    solution = drb.solve(problem, rates, ts, rank=5, dt=0.002, tol=1e-4)
    np.testing.assert_array_equal(solution.ranks, [1, 3, 1])
    for index, t in enumerate(ts):
        q = np.cos(t * np.outer(rates, harmonics)) / harmonics
        np.testing.assert_allclose(solution.lift(index)[0], q, atol=1e-4)
