"""Plans off the reduced route go back into `solve` and `fit`, against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from waves import RANGES, TS, WAVES, energy, initial, true_error, uniform, waves

import dynrb_jax as drb

PARAMS, NEW = uniform(300, **RANGES), uniform(50, 1, **RANGES)
routes = pytest.mark.parametrize("route", ["full", "interpolated"])


@functools.cache
def plan_of(route):
    return drb.tune(WAVES, PARAMS, TS, rtol=1e-4, route=route)


@routes
def test_a_plan_serves_other_samples(route):
    solution = drb.solve(WAVES, NEW, TS, plan=plan_of(route))
    assert true_error(solution, functools.partial(waves, NEW)) <= 1e-4
    assert (solution.route, solution.status, solution.error) == (route, 0, None)
    assert solution.coefficients.shape == (3, 50, 2 * plan_of(route).rank)
    assert drb.geometry.manifold_distance(solution.basis[-1]) < 1e-13
    assert solution.solved.all() == (route == "full")


@pytest.mark.slow
@routes
def test_a_plan_differentiates_by_h_and_by_the_samples_under_jit_and_vmap(route):
    def height(x, plan):
        problem = drb.Problem(lambda q, p, s: energy(q, p, s | {"c": x[0] * s["c"]}), initial)
        return drb.solve(problem, NEW | {"b": x[1] * NEW["b"]}, TS, plan=plan).mean()[0][0]

    def closed(x):
        return waves({"c": x[0] * NEW["c"], "b": x[1] * NEW["b"]}, 2.0)[0][:, 0].mean()

    points = np.array([[1, 1], [1.02, 0.99]])
    slopes = jax.jit(jax.vmap(jax.grad(height), (0, None)))(points, plan_of(route))
    true = [[(closed(x + h) - closed(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)] for x in points]
    np.testing.assert_allclose(slopes, true, rtol=2e-3)


@pytest.mark.slow
@routes
def test_a_plan_runs_on_a_mesh_and_goes_into_fit(route):
    plan = plan_of(route)
    spread = drb.solve(WAVES, NEW, TS, plan=plan, mesh=Mesh(jax.devices(), "samples"))
    assert len(spread.states.amplitudes.devices()) == 4
    assert true_error(spread, functools.partial(waves, NEW)) <= 1e-4
    other = uniform(50, 2, **RANGES)
    assert (
        true_error(drb.fit(WAVES, NEW, TS, plan=plan)(other), functools.partial(waves, other))
        <= 1e-4
    )


@routes
def test_samples_that_a_plan_cannot_hold_are_marked(route):
    far = uniform(50, 1, c=(0.2, 3), b=(0.1, 4))
    with pytest.warns(UserWarning, match="not fitted"):
        solution = drb.solve(WAVES, far, TS, plan=plan_of(route))
    assert solution.status == drb.Status.UNFITTED


@pytest.mark.slow
def test_a_parameter_that_all_samples_share_may_change_and_has_a_derivative():
    params = {"c": np.ones(300), "b": PARAMS["b"]}
    plan = drb.tune(WAVES, params, TS, rtol=1e-4, route="interpolated")

    def height(c):
        return drb.solve(WAVES, params | {"c": jnp.full(300, c)}, TS, plan=plan).mean()[0][0]

    below, at, above = (
        waves(params | {"c": np.full(300, 1.1 + h)}, 2.0)[0][:, 0].mean() for h in (-1e-6, 0, 1e-6)
    )
    np.testing.assert_allclose(jax.value_and_grad(height)(1.1), (at, (above - below) / 2e-6), 1e-3)


def test_plans_that_differ_only_in_their_findings_share_a_program():
    plan = plan_of("full")
    other = dataclasses.replace(plan, error=plan.error / 2, speedup=plan.speedup * 3)
    assert jax.tree.structure(plan) == jax.tree.structure(other)
