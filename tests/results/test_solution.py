"""The start, and what a `Solution` computes from its factors."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from systems import chain, chain_energy, chain_params, distance, stacked, with_failed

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


def peak(q, p, params):
    return params["g"] * jnp.max(q * p)


@pytest.mark.parametrize(
    "query",
    [
        lambda s, i: s.state(i),
        lambda s, i: s.lift(i),
        lambda s, i: s.lift(i, samples=[i, 3]),
        lambda s, i: s.lift_basis(i),
        lambda s, i: s.mean(i),
        lambda s, i: s.variance(i),
        lambda s, i: s.observe(lambda *args: peak(*args), i),
        lambda s, i: s.observe(lambda *args: peak(*args), [i, 0]),
        lambda s, i: s.quantile([0.1, 0.5 + i / 4], i),
        lambda s, i: s.energy(),
    ],
    ids=["state", "lift", "some", "basis", "mean", "variance", "one", "two", "quantile", "energy"],
)
def test_each_query_is_one_program(query):
    # Of a size that no other test has compiled for.
    found = jax.tree.map(np.asarray, solution())
    changing = ("t", "modes", "amplitudes", "active", "fresh")
    two = {name: getattr(found.states, name)[1:] for name in changing}
    found = jax.device_put(
        dataclasses.replace(found, states=dataclasses.replace(found.states, **two))
    )
    with compilations() as compiled:
        for index in (0, 1, -1):
            query(found, index)
        repr(found)
    assert len(compiled) == 1


def test_lifting_a_state_is_one_program():
    problem, states = solution().problem, [solution().state(i) for i in range(2)]
    with compilations() as compiled:
        lifted = [drb.lift(problem, state) for state in states]
    assert len(compiled) == 1
    np.testing.assert_allclose(lifted[1], solution().lift(1), atol=1e-14)


def test_observe_sees_the_present_closure_and_differentiates_by_it():
    expected = np.asarray(jax.vmap(peak)(*solution().lift(1), chain_params()))
    factor = [1.0]

    def scaled(*args):
        return factor[0] * peak(*args)

    for factor[0] in (2.0, 3.0):
        np.testing.assert_allclose(solution().observe(scaled, 1), factor[0] * expected)
    slope = jax.grad(lambda c: solution().observe(lambda *args: c**2 * peak(*args), 1).sum())(3.0)
    np.testing.assert_allclose(slope, 6 * expected.sum())


def test_observe_maps_over_a_batch_of_solutions():
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution())
    np.testing.assert_allclose(batch.observe(peak), [solution().observe(peak)] * 2)


@pytest.mark.parametrize(
    "query",
    [
        lambda s: s.observe(lambda q, p, a: jnp.sin(q) @ p),
        lambda s: s.observe(lambda q, p, a: jnp.sin(q) @ p, [0, 0]),
        lambda s: s.quantile([0.1, 0.9])[0],
    ],
    ids=["observe", "traces", "quantile"],
)
def test_queries_and_their_gradients_hold_no_lifted_ensemble(query):
    points, count = 4096, 8192
    problem = drb.Problem(lambda q, p, a: q @ p, lambda a: (a * jnp.ones(points),) * 2)
    shapes = jax.eval_shape(lambda a: drb.solve(problem, a, [0], rank=1, dt=1), np.ones(count))

    def total(amplitudes, solution):
        solution = eqx.tree_at(lambda s: s.states.amplitudes, solution, amplitudes)
        return query(solution).sum()

    program = jax.jit(jax.value_and_grad(total)).lower(shapes.states.amplitudes, shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * points * count / 10


def test_observe_names_a_wrong_number_of_arguments():
    with pytest.raises(TypeError, match=r"f\(q, p, params\)"):
        solution().observe(lambda q, p: q)


@pytest.mark.parametrize("index", [slice(None), [2, 0, -1], (1, 1, 0), range(3), np.arange(3)])
def test_observe_at_several_times(index):
    each = np.array([jax.vmap(peak)(*solution().lift(i), chain_params()) for i in range(3)])
    picked = index if isinstance(index, slice) else list(index)
    np.testing.assert_allclose(solution().observe(peak, index), each[picked])


def test_several_times_in_a_batch_and_under_jit():
    expected = solution().observe(peak, slice(1, None))
    batch = jax.tree.map(lambda x: np.stack([x] * 3), solution())
    np.testing.assert_allclose(batch.observe(peak, slice(1, None)), [expected] * 3)
    traced = jax.jit(lambda s, index: s.observe(peak, index))(solution(), np.array([1, 2, 3]))
    np.testing.assert_allclose(traced[:2], expected)
    assert np.isnan(traced[2]).all()


@pytest.mark.parametrize("index", [0.5, None, True, [0.0], [[0]], slice(0.5), np.ones(2), "all"])
def test_observe_refuses_what_counts_no_times(index):
    with pytest.raises(TypeError, match="`index` counts the saved times"):
        solution().observe(peak, index)


def test_times_out_of_range_and_several_where_one_is_needed():
    with pytest.raises(IndexError, match="among 3 entries"):
        solution().observe(peak, [0, 3])
    with pytest.raises(TypeError, match="must be one integer"):
        solution().quantile(0.5, [0, 1])


def test_a_failed_sample_spoils_only_itself_and_the_statistics():
    broken, expected = with_failed(solution(), [3], 1), np.zeros((3, 10), bool)
    expected[1:, 3] = True
    share = broken.observe(lambda q, p, _: jnp.mean(q > 0.5), slice(None))
    for values in (share, broken.energy(), [broken.lift(i)[1][:, 0] for i in range(3)]):
        np.testing.assert_array_equal(np.isnan(values), expected)
    for query in (broken.mean, broken.variance, functools.partial(broken.quantile, 0.1)):
        assert np.isfinite(query(0)).all()
        assert np.isnan(query(1)).all()
    assert np.isnan(jax.jit(lambda s: s.quantile(0.1))(broken)).all()


def test_a_failed_sample_of_no_weight_is_left_out():
    def statistics(s):
        return s.mean(), s.variance(), s.quantile(0.1)

    assert WEIGHTS[0] == 0
    found = statistics(with_failed(solution(), [0], 1))
    np.testing.assert_allclose(found, statistics(solution()), atol=1e-14, equal_nan=False)
