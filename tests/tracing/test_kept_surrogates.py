"""A saved surrogate opens however its H is now traced and read, and refuses any other H."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from data.write_retraced import NEW, PROBLEMS, chain
from jax.scipy.special import erf
from numpy.testing import assert_allclose, assert_array_equal

import dynrb_jax as drb

DATA = Path(__file__).parents[1] / "data"
slow = pytest.mark.slow


@pytest.mark.parametrize("name", ["erf", "moduli", pytest.param("maximum", marks=slow)])
def test_it_predicts_as_it_did(name, tmp_path):
    lifted = name == "maximum"
    with pytest.warns(UserWarning, match="lifted one") if lifted else contextlib.nullcontext():
        surrogate = drb.load(DATA / f"{name}_v2.npz", PROBLEMS[name])
    found, kept = surrogate(NEW), drb.load(DATA / f"{name}_prediction_v2.npz")
    assert (found.evaluator, found.status) == ("lifted" if lifted else "sampled", drb.Status.OK)
    assert_allclose(found.lift(), kept.lift(), atol=1e-5)
    assert_array_equal(found.ranks, kept.ranks)
    if name == "moduli":
        surrogate.save(tmp_path / "again.npz")
        again = drb.load(tmp_path / "again.npz", PROBLEMS[name])
        assert_allclose(again(NEW).lift(), found.lift(), atol=1e-12)


def test_another_energy_is_refused():
    with pytest.raises(ValueError, match="another problem: `hamiltonian` gives other values"):
        drb.load(DATA / "erf_v2.npz", chain(lambda q: 1.001 * jnp.sum(erf(q))))


@slow
def test_so_is_one_that_differs_only_where_the_samples_go():
    def potential(q):
        smooth = jax.lax.stop_gradient(jnp.sum(jnp.diff(q) ** 2)) < 1
        return jnp.sum(erf(q) + smooth * q**2)

    with pytest.raises(ValueError, match="another problem: its steering samples now move"):
        drb.load(DATA / "erf_v2.npz", chain(potential))
