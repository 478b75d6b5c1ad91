"""Energies whose degree was once misread, under the compiler's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose
from scipy.linalg import expm

import dynrb_jax as drb
from dynrb_jax.tracing import terms

pytestmark = pytest.mark.optimised

SIZE = 3
SPRINGS = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
STARTS = np.random.default_rng(0).normal(size=(4, SIZE))
PARAMS = {"q": STARTS, "g": np.linspace(0, 1, 4)}
SETTINGS = {"rank": SIZE, "dt": 1e-3, "method": drb.ProjectedRK(order=2)}


def run(energy, evaluator="polynomial"):
    problem = drb.Problem(energy, lambda s: (s["q"], 1 + 0 * s["q"]), degree=2)
    return drb.solve(problem, PARAMS, [0, 1], **SETTINGS, evaluator=evaluator)


def linear_flow(start, stiffness, mobility=None, load=None):
    """q at t = 1 under q̇ = mobility·p and ṗ = load − stiffness·q, from p = 1."""
    matrix = np.zeros((2 * SIZE + 1,) * 2)
    matrix[:SIZE, SIZE:-1] = np.eye(SIZE) if mobility is None else mobility
    matrix[SIZE:-1, :SIZE], matrix[SIZE:-1, -1] = -stiffness, 0 if load is None else load
    return (expm(matrix) @ np.append(start, np.ones(SIZE + 1)))[:SIZE]


def walled(q, p, s):
    right = jnp.take(q, np.arange(SIZE) + 1, mode="fill", fill_value=1.0)
    return (p @ p + s["g"] * jnp.sum((right - q) ** 2)) / 2


def assert_walled(solution):
    difference = np.eye(SIZE, k=1) - np.eye(SIZE)
    for q, start, g in zip(solution.lift()[0], STARTS, PARAMS["g"], strict=True):
        expected = linear_flow(start, g * difference.T @ difference, load=-g * difference[-1])
        assert_allclose(q, expected, atol=1e-5)


@pytest.mark.slow
def test_a_wall_made_by_a_fill_value():
    assert_walled(run(walled))


@pytest.mark.slow
def test_a_misreading_is_caught_before_the_run(monkeypatch):
    monkeypatch.setattr(terms, "_fills", lambda value: False)

    def energy(q, p, s):
        return walled(q, p, s) + 1  # Another program, so that no earlier reading is recalled.

    with pytest.raises(ValueError, match="does not agree"):
        run(energy)
    problem = drb.Problem(energy, lambda s: (s["q"], 1 + 0 * s["q"]), degree=2)
    surrogate = drb.fit(problem, PARAMS, [0, 1], **SETTINGS)
    assert surrogate.solution.evaluator == "lifted"
    assert_walled(surrogate.solution)


def test_a_cosine_behind_a_mutable_array_is_refused():
    def energy(q, p, s):
        cell = jax.new_ref(jnp.zeros(SIZE))
        cell[...] = 1 - jnp.cos(q)
        return p @ p / 2 + jnp.sum(cell[...])

    with pytest.raises(ValueError, match="degree=2"):
        run(energy)


@pytest.mark.slow
def test_a_stack_of_which_one_row_is_squared():
    def energy(q, p, s):
        rows = jnp.stack([p, q**2])
        return jnp.sum(rows[0] ** 2 + rows[1]) / 2

    expected = STARTS * np.cos(1) + np.sin(1)
    assert_allclose(run(energy, "auto").lift()[0], expected, atol=1e-5)


@pytest.mark.slow
def test_sparse_products_constant_solves_and_squared_norms_are_polynomial():
    matrix, mass = sparse.BCOO.fromdense(SPRINGS), np.eye(SIZE) + 0.2

    def energy(q, p, s):
        return (p @ jnp.linalg.solve(mass, p) + q @ (matrix @ q) + jnp.linalg.norm(q) ** 2) / 2

    expected = [linear_flow(q, SPRINGS + np.eye(SIZE), np.linalg.inv(mass)) for q in STARTS]
    assert_allclose(run(energy).lift()[0], expected, atol=1e-5)
