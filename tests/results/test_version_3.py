"""Plans, and results of every route, in files: those kept from format version 3, and new ones."""

import functools
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from data.write_version_3 import NEW, PARAMS, PROBLEM, TS

import dynrb_jax as drb

DATA = Path(__file__).parents[1] / "data"
PAGE = (DATA.parents[1] / "docs/file-format.md").read_text("utf-8")
KEPT = ("interpolated", "reduced", "full", "plan")


def truth(params):
    return drb.baselines.full_model(PROBLEM, params, TS, dt=0.005)[-1]


@functools.cache
def kept(name):
    return drb.load(DATA / f"{name}_v3.npz", PROBLEM)


@pytest.mark.parametrize("route", KEPT[:2])
def test_a_kept_surrogate_predicts_and_has_its_plan(route):
    surrogate = kept(route)
    solution = surrogate.solution
    np.testing.assert_allclose(surrogate(NEW).lift(), truth(NEW), atol=1e-3)
    np.testing.assert_array_equal(solution.params["g"], PARAMS["g"])
    assert solution.route == solution.plan.route == solution.plan.history[-1].route == route
    assert 0 < solution.error == solution.plan.error < 1e-3
    again = drb.load(DATA / f"{route}_v3.npz", PROBLEM, PARAMS)
    np.testing.assert_array_equal(again(NEW).lift(), surrogate(NEW).lift())


def test_a_kept_solution_and_a_kept_plan_go_on():
    solution, plan = kept("full"), drb.load(DATA / "plan_v3.npz")
    np.testing.assert_allclose(solution.lift(), truth(PARAMS), atol=1e-3)
    assert solution.solved.all()
    assert eqx.tree_equal(solution.plan, plan)
    np.testing.assert_allclose(drb.solve(PROBLEM, NEW, TS, plan=plan).lift(), truth(NEW), atol=1e-3)


@pytest.mark.parametrize("name", KEPT)
def test_what_was_loaded_is_saved_as_it_was_and_is_documented(name, tmp_path):
    kept(name).save(tmp_path / "again.npz")
    with np.load(DATA / f"{name}_v3.npz") as old, np.load(tmp_path / "again.npz") as new:
        assert old["version"] == 3
        for entry in old:
            if not entry.startswith(("check/", "rider/", "contents", "version")):
                np.testing.assert_array_equal(new[entry], old[entry], entry)
        entries = {re.sub(r"\d+$", "0", entry) for entry in old}
    # The page gives the entries of each folder once.
    names = {re.sub(r"^(plan/|fitted/)(solving/|interpolant/)?", "", entry) for entry in entries}
    assert [entry for entry in names if f"`{entry}`" not in PAGE] == []


@pytest.mark.slow
def test_a_surrogate_of_the_full_route_is_saved(tmp_path):
    drb.fit(PROBLEM, PARAMS, TS, plan=kept("plan")).save(tmp_path / "full.npz")
    np.testing.assert_allclose(
        drb.load(tmp_path / "full.npz", PROBLEM)(NEW).lift(), truth(NEW), atol=1e-3
    )


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("plan/route", "fast"),
        ("plan/edges", np.array([0.0, 0.4])),
        ("plan/attempts", np.full((32, 5), 7.0)),
        ("plan/interpolant/rows", np.full((1, 48), 10**6)),
        ("plan/solving/control/first", np.ones(3)),
        ("plan/solving/rtol", np.float16(0.01)),
    ],
)
def test_a_damaged_plan_is_refused(entry, value, tmp_path):
    kept("interpolated").solution.plan.save(path := tmp_path / "plan.npz")
    with np.load(path) as file:
        entries = dict(file) | {entry: value}
    np.savez(path, **entries)
    with pytest.raises(ValueError, match="damaged"):
        drb.load(path)


def test_a_failed_save_leaves_the_old_plan_whole(tmp_path):
    plan, path = kept("plan"), tmp_path / "plan.npz"
    plan.save(path)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda plan: plan.save(path))(plan)
    assert eqx.tree_equal(drb.load(path), plan)


@pytest.mark.slow
def test_an_interpolated_surrogate_in_float32_opens_with_x64_on(tmp_path):
    spring = drb.Problem(lambda q, p, k: (p**2 + k * q**2) / 2, lambda k: (1 + 0 * k, 0 * k))
    k, path = np.linspace(1, 2, 40, dtype=np.float32), tmp_path / "single.npz"
    with jax.enable_x64(False):
        drb.fit(spring, k[::3], [0, 1], rtol=1e-3, route="interpolated").save(path)
    q, _ = drb.load(path, spring)(k).lift()
    assert q.dtype == np.float32
    np.testing.assert_allclose(q, np.cos(k**0.5), atol=1e-3)
