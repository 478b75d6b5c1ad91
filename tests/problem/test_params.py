"""The forms that `params` may take: seeds, indices, tables and shared scalars."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynrb_jax as drb
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.samples import check_params_like

SEEDS = np.array([3, 2**24 + 1, 2**32 - 1])
TABLE = np.array([0.5, 1.5, 4.0])


def starting(draw):
    return drb.Problem(lambda q, p, s: jnp.sum(q**2 + p**2) / 2, lambda s: (draw(s),) * 2, degree=2)


def starts(draw, params):
    system, params = check_system(starting(draw), params)
    return jax.jit(jax.vmap(system.initial))(params)[0][:, 0], params


def seeded(seed):
    return jax.random.normal(jax.random.key(seed))


def folded(seed):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), seed - 1))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("draw", [seeded, folded])
def test_large_seeds_keep_every_bit(draw, x64):
    with jax.enable_x64(x64):
        expected = jax.jit(jax.vmap(draw))(SEEDS.astype(np.uint32))
        assert_allclose(starts(draw, SEEDS.tolist())[0], expected, rtol=1e-6)


def draw_from(data):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), data))


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: draw_from(1000 * seed + 1),
        lambda seed: draw_from(2 * seed) + 1e-9 * seed,
        lambda seed: jax.lax.map(lambda i: draw_from(seed + i), jnp.arange(2))[0],
        lambda seed: jax.checkpoint(draw_from)(seed),
        lambda seed: jax.lax.cond(seed > 0, draw_from, lambda x: 0.0, seed // 3 + seed % 3),
        lambda seed: jax.lax.fori_loop(0, 2, lambda i, x: (seed, draw_from(x[0])), (0, 0.0))[1],
        lambda seed: 0.5 * (seed % 7),
    ],
    ids=["affine", "also real", "map", "checkpoint", "branch", "carried", "remainder"],
)
def test_seeds_that_a_float_would_merge_stay_apart(draw):
    seeds = 20261223 + np.arange(6, dtype=np.int32)
    with jax.enable_x64(False):
        assert_allclose(starts(draw, seeds)[0], jax.jit(jax.vmap(draw))(seeds), rtol=1e-6)


def test_integers_that_merge_as_real_numbers_warn():
    days = 20261223 + np.arange(6)
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"params\['day'\].*offset"):
        check_system(starting(lambda s: (s["day"] - 20261223) / 2), {"day": days})
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        check_system(starting(lambda atoms: atoms / 2), 10**9 + 999 * np.arange(6))


def test_an_integer_in_a_real_remainder_becomes_a_float():
    assert starts(lambda shift: (0.5 - shift) % 2.0, [1, 2])[1].dtype.kind == "f"


def test_a_seed_that_jax_cannot_hold_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="seed.*jax_enable_x64"):
        starts(seeded, [2**40])


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_random_keys(make):
    keys = jax.random.split(make(0), 3)
    assert_allclose(starts(jax.random.normal, keys)[0], jax.vmap(jax.random.normal)(keys))


def test_only_the_integers_that_must_stay_do():
    def draw(s):
        return jnp.asarray(TABLE)[s["index"]] * s["atoms"] ** -3 + 0 * seeded(s["seed"])

    found, params = starts(draw, {"index": [2, 0], "atoms": [2, 10**7], "seed": [1, 2], "n": 1})
    assert_allclose(found, [4 / 8, 0.5e-21])
    kinds = {name: leaf.dtype.kind for name, leaf in params.items()}
    assert kinds == {"index": "i", "atoms": "f", "seed": "i", "n": "f"}


def test_a_fault_is_not_blamed_on_a_seed():
    with pytest.raises(KeyError, match="missing"):
        starts(lambda s: seeded(s["seed"]) * s["missing"], {"seed": [1, 2]})


def test_new_samples_take_the_fitted_types():
    fitted = {"index": jnp.arange(2), "k": jnp.ones(2)}
    new = check_params_like({"index": [2.0], "k": 3}, fitted)
    assert (new["index"].dtype.kind, new["k"].dtype.kind) == ("i", "f")
    with pytest.raises(ValueError, match="index.*whole numbers"):
        check_params_like({"index": [0.5], "k": 3}, fitted)


FRAME = pd.DataFrame({"a": TABLE, "index": [2, 0, 1]}, index=[7, 8, 9])


@pytest.mark.parametrize(
    "params",
    [FRAME, FRAME.to_records(index=False), dict(FRAME.items())],
    ids=["frame", "records", "series"],
)
def test_a_table_is_a_dict_of_columns(params):
    found, _ = starts(lambda s: s["a"] + jnp.asarray(TABLE)[s["index"]], params)
    assert_array_equal(found, [4.5, 2.0, 5.5])


def test_a_table_without_names_is_an_array():
    assert_array_equal(starts(jnp.sum, pd.DataFrame(np.ones((3, 2))))[0], 2)


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match="label.*numbers"):
        starts(jnp.sum, FRAME.assign(label="x"))


@pytest.mark.parametrize("shared", [2.0, np.float32(2), jnp.float32(2)], ids=repr)
def test_a_scalar_is_shared_by_all_samples(shared):
    found, _ = starts(lambda s: s["a"] * s["k"], {"a": TABLE.astype(np.float32), "k": shared})
    assert_array_equal(found, 2 * TABLE)
    assert found.dtype == np.float32


@pytest.mark.slow
def test_a_surrogate_of_seeds_is_saved_and_predicts(tmp_path):
    def draw(s):
        return s["size"] * jax.random.normal(jax.random.key(s["seed"]), (2,))

    problem, method = starting(draw), drb.ProjectedRK(order=2)
    params = pd.DataFrame({"seed": [1, 2, 2**60 + 1], "size": 1})
    drb.fit(problem, params, [0, 0.1], rank=2, dt=1e-3, method=method).save(tmp_path / "s.npz")
    surrogate = drb.load(tmp_path / "s.npz", problem)
    assert_array_equal(surrogate.solution.params["seed"], params["seed"])
    q, _ = surrogate({"seed": [2**60 + 3], "size": 2}, throw=False).lift()
    assert_allclose(q[0], draw({"seed": 2**60 + 3, "size": 2}) * (np.cos(0.1) + np.sin(0.1)), 1e-6)


@pytest.mark.parametrize("kind", [np.int8, jnp.int32])
def test_any_integer_serves(kind):
    assert drb.Problem(jnp.sum, jnp.sum, kind(2)).degree == 2
    assert len(drb.models.random_parameters(kind(3), kind(1), a=1)["a"]) == 3
    assert drb.models.wave(kind(8), kind(2)).initial({"c": 1.0, "beta": 1.0})[0].shape == (8, 8)
    assert drb.geometry.complex_svd(np.eye(4), kind(1)).shape == (4, 2)
    for method in (drb.ProjectedRK, drb.PartitionedRK, drb.EnergyConserving):
        assert hash(method(kind(2))) == hash(method(2))
