"""Quantiles against NumPy's, both when called directly and under `jit`, where JAX sorts."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import dynrb_jax as drb

# Enough samples that the points go in several blocks, and a number that no mesh divides.
COUNT = 20_001
LEVELS = np.array([0, 0.013, 0.5, 0.9, 1])
RANDOM = np.random.default_rng(0)
SHAPES = RANDOM.normal(size=(2, 2, 2, 5))
# Rounding makes many samples equal.
PARAMS = RANDOM.lognormal(size=(COUNT, 2)).round(1)
WEIGHTS = RANDOM.lognormal(size=COUNT)
FIELDS = np.einsum("sk,fkij->sfij", PARAMS, SHAPES)
PROBLEM = drb.Problem(
    lambda q, p, _: jnp.sum(q * p),
    lambda s: tuple(jnp.tensordot(s, shapes.astype(s.dtype), 1) for shapes in SHAPES),
)


@functools.cache
def start():
    return drb.solve(PROBLEM, PARAMS, [0], rank=2, dt=1)


def weighted(weights):
    return eqx.tree_at(lambda s: s.states.stored_weights, start(), jax.device_put(weights))


def direct(solution, levels=LEVELS):
    return jnp.stack(solution.quantile(levels), axis=-3)


def compiled(solution, levels=LEVELS):
    return jax.jit(direct)(solution, levels)


both_ways = pytest.mark.parametrize("quantiles", [direct, compiled])


@both_ways
def test_equal_weights_give_numpys_quantiles(quantiles):
    found = quantiles(weighted(np.full(COUNT, 0.3)))
    np.testing.assert_allclose(found, np.quantile(FIELDS, LEVELS, axis=0), atol=1e-11)


def test_one_level_adds_no_axis():
    np.testing.assert_allclose(direct(start(), 0.5), np.median(FIELDS, axis=0), atol=1e-11)


@both_ways
@pytest.mark.parametrize("kept", [1, 2, 7, 9000])
def test_a_weight_of_zero_leaves_a_sample_out(quantiles, kept):
    found = quantiles(weighted(1.0 * (np.arange(COUNT) < kept)))
    np.testing.assert_allclose(found, np.quantile(FIELDS[:kept], LEVELS, axis=0), atol=1e-11)


@both_ways
def test_weights_give_the_inverse_distribution_to_within_one_sample(quantiles):
    def inverse(levels):
        return np.quantile(FIELDS, levels.clip(0, 1), 0, method="inverted_cdf", weights=weights)

    weights = WEIGHTS * PARAMS[:, 0] ** 2
    found, step = quantiles(weighted(weights)), 1 / np.count_nonzero(weights)
    assert (inverse(LEVELS - step) - 1e-11 <= found).all()
    assert (found <= inverse(LEVELS + step) + 1e-11).all()


def test_a_heavy_sample_is_the_median():
    weights = np.zeros(COUNT)
    weights[:2] = 9, 1
    np.testing.assert_allclose(direct(weighted(weights), 0.5), FIELDS[0], atol=1e-11)


def test_the_gradient_is_the_finite_difference():
    def total(h):
        amplitudes = start().states.amplitudes + h * change
        return direct(eqx.tree_at(lambda s: s.states.amplitudes, solution, amplitudes)).sum()

    # Five samples that differ, since a quantile has a kink where two cross.
    solution = weighted(WEIGHTS * (np.arange(COUNT) < 5))
    change = np.random.default_rng(1).normal(size=(1, 2, COUNT))
    expected = float(total(1e-6) - total(-1e-6)) / 2e-6
    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(expected, rel=1e-6)


def test_each_member_of_a_batch_has_its_own_quantiles():
    members = start(), weighted(WEIGHTS)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    np.testing.assert_allclose(direct(batch), [direct(member) for member in members], atol=1e-9)


def test_a_solution_loaded_without_its_problem(tmp_path):
    weighted(WEIGHTS).save(tmp_path / "run.npz")
    loaded = drb.load(tmp_path / "run.npz")
    np.testing.assert_allclose(direct(loaded), direct(weighted(WEIGHTS)), atol=1e-11)
    traces = loaded.observe(lambda q, p, _: p[1, 2], slice(None))
    np.testing.assert_allclose(traces, [FIELDS[:, 1, 1, 2]], atol=1e-11)


@pytest.mark.slow
@both_ways
def test_float32_on_a_mesh(quantiles):
    mesh = Mesh(jax.devices(), "samples")
    solution = drb.solve(PROBLEM, PARAMS.astype(np.float32), [0], rank=2, dt=1, mesh=mesh)
    found = quantiles(solution)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.quantile(FIELDS, LEVELS, axis=0), atol=1e-3)
    traces = solution.observe(lambda q, p, _: p[1, 2], slice(None))
    np.testing.assert_allclose(traces, [FIELDS[:, 1, 1, 2]], atol=1e-3)


@pytest.mark.parametrize("level", [50, -0.1, np.nan, [0.5, 2], [], [[0.5]], "median", None, 0.5j])
def test_bad_levels_are_refused(level):
    with pytest.raises((TypeError, ValueError), match="`level` must"):
        start().quantile(level)


def test_a_traced_level_out_of_range_gives_nan():
    found = compiled(start(), LEVELS + 0.3)
    assert np.isfinite(found[:3]).all()
    assert np.isnan(found[3:]).all()
