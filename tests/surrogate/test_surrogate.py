"""New samples on a fitted basis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import chain, chain_params, distance, exact, stacked

import dynrb_jax as drb

HUMPS = {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)}


@functools.cache
def water():
    steering = drb.models.random_parameters(64, seed=1, **HUMPS)
    problem = drb.balance(drb.models.shallow_water(64), steering)
    return drb.fit(problem, steering, [0, 1, 3], rank=7, dt=0.2)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (drb.ProjectedRK(3), {"tol": 0.05}),
        (drb.ProjectedRK(2), {"evaluator": "lifted"}),
        (drb.PartitionedRK(3), {}),
        (drb.EnergyConserving(4), {}),
    ],
    ids=["projected", "lifted", "partitioned", "conserving"],
)
@pytest.mark.slow
def test_new_samples_ride_as_if_they_had_weight_zero(method, options):
    steering, new = chain_params(10), chain_params(5, seed=1)
    problem = drb.balance(chain(), steering)
    options = {"rank": 4, "dt": 0.02, "method": method, "throw": False, **options}
    ridden = drb.fit(problem, steering, [0, 0.2, 0.5], **options)(new, throw=False)
    both = jax.tree.map(np.append, steering, new)
    options |= {"weights": np.arange(15) < 10, "evaluator": "lifted"}
    solved = drb.solve(problem, both, [0, 0.2, 0.5], **options)
    np.testing.assert_array_equal(ridden.ranks, solved.ranks)
    for index in range(3):
        assert distance(stacked(ridden.lift(index)), stacked(solved.lift(index))[10:]) < 1e-10


def test_new_samples_are_as_accurate_as_the_steering_ones():
    new = drb.models.random_parameters(1500, **HUMPS)
    solution = water()(new)
    assert solution.status == drb.Status.OK

    def error(solution, count=64):
        params = jax.tree.map(lambda x: x[-count:], solution.params)
        return distance(stacked(solution.lift())[-count:], exact(solution.problem, params, 3.0))

    assert error(solution) < 1.5 * error(water().solution) < 5e-3


@pytest.mark.slow
def test_a_start_of_deficient_rank():
    steering, new = (
        {"a": np.ones(n), "b": np.ones(n), "g": np.linspace(0.5, 1.5, n)} for n in (10, 7)
    )
    solution = drb.fit(chain(), steering, [0, 1], rank=6, dt=0.02)(new)
    assert distance(stacked(solution.lift()), exact(chain(), new, 1.0)) < 1e-4


@pytest.mark.slow
def test_any_hamiltonian_gives_right_results():
    problem = drb.Problem(
        lambda q, p, s: jnp.sum(p**2 / s["g"] - jnp.cos(q - jnp.roll(q, 1))), chain(6).initial
    )
    new = chain_params(3, seed=2)
    surrogate = drb.fit(
        problem, chain_params(20), [0, 1], rank=6, dt=0.01, method=drb.ProjectedRK(3)
    )
    assert distance(stacked(surrogate(new).lift()), exact(problem, new, 1.0)) < 1e-4


def test_what_a_step_reads_does_not_grow_with_the_grid():
    def tape_shapes(points):
        problem, steering = drb.models.shallow_water(points), drb.models.parameter_grid(4, **HUMPS)
        fitted = jax.eval_shape(lambda s: drb.fit(problem, s, [0, 1], rank=3, dt=0.5), steering)
        return [leaf.shape for leaf in jax.tree.leaves(fitted.predictor.carrier.tape)]

    assert tape_shapes(64) == tape_shapes(6400) != []


def test_it_is_a_pytree_for_jit_and_vmap():
    new = drb.models.random_parameters(6, **HUMPS)
    batches = jax.tree.map(lambda x: x.reshape(3, 2), new)
    lifted = jax.jit(jax.vmap(lambda surrogate, s: surrogate(s).lift()[0], (None, 0)))
    np.testing.assert_allclose(
        lifted(water(), batches).reshape(6, -1), water()(new).lift()[0], atol=1e-12
    )


def test_it_reports_the_start_and_warns_of_strangers():
    new = {"alpha": [0.12, 0.12, 0.4, 0.1, 0.15, 0.13], "beta": [0.7, 6.0, 0.7, 0.2, 1.5, 1.0]}
    with pytest.warns(UserWarning, match="not fitted.*sample 1"):
        solution = water()(new)
    assert solution.status == drb.Status.UNFITTED
    np.testing.assert_array_equal(solution.unfitted, [0, 1, 1, 0, 0, 0])
    start, _ = jax.vmap(solution.problem.initial)(solution.params)
    errors = np.linalg.norm(solution.lift(0)[0] - start, axis=1) / np.linalg.norm(start, axis=1)
    np.testing.assert_allclose(solution.start_error, errors, rtol=1e-5, atol=1e-14)


def test_it_warns_of_a_parameter_in_h_that_is_out_of_range():
    surrogate = drb.fit(chain(), chain_params(), [0, 1], rank=6, dt=0.02)
    new = jax.tree.map(lambda x: x[:7], chain_params())
    new["g"][3] = 4.0
    np.testing.assert_array_equal(surrogate(new, throw=False).unfitted, np.arange(7) == 3)


def test_samples_of_another_structure_are_refused():
    with pytest.raises(ValueError, match="fitted on samples of shapes"):
        water()({"alpha": [0.1]})
