"""How "auto" turns to the reduced route, against closed forms."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from waves import RANGES, TS, WAVES, energy, initial, true_error, uniform, waves

import dynrb_jax as drb
from dynrb_jax.solver import costs


@pytest.fixture(autouse=True)
def _dear_solves(monkeypatch):
    """Small problems then take the turns that large ones do."""
    monkeypatch.setattr(costs, "saving_cost", lambda *_: costs.SECOND)


@pytest.mark.slow
def test_wide_parameters_of_a_low_rank_take_the_reduced_route():
    params = uniform(2000, **RANGES) | {"x": np.random.default_rng(1).random((2000, 30))}
    solution = drb.solve(WAVES, params, TS, rtol=1e-4)
    assert "reduced: these parameters cannot be interpolated" in str(solution.plan)
    assert true_error(solution, functools.partial(waves, params)) <= 1e-4


@pytest.mark.slow
def test_a_hopeless_interpolation_gives_way_to_a_low_rank():
    def scrambled(s):
        return s | {"b": 0.75 + jnp.sin(1e6 * s["b"]) / 4}

    problem, params = drb.Problem(energy, lambda s: initial(scrambled(s))), uniform(2000, **RANGES)
    solution = drb.solve(problem, params, TS, rtol=1e-4)
    assert "reduced: a low rank costs less" in str(solution.plan)
    assert solution.plan.history[0].route == "interpolated"
    assert solution.plan.history[-1].solves < 500
    assert true_error(solution, functools.partial(waves, scrambled(params))) <= 1e-4
