"""The full route, and the events that steps can miss, against closed forms and SciPy."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forms import FORMS, by_scipy, rows
from forms import PARAMS as FEW
from forms import TS as BRIEF
from jax.sharding import Mesh
from waves import PARAMS, RANGES, TS, WAVES, oscillators, true_error, uniform, waves

import dynrb_jax as drb
from dynrb_jax.full.referee import Referee
from dynrb_jax.routes import store

solve = functools.partial(drb.solve, route="full")


@functools.cache
def in_full():
    return solve(WAVES, PARAMS, TS, rtol=1e-4)


def test_it_gives_an_ordinary_solution():
    solution, (q, p) = in_full(), waves(PARAMS, 2.0)
    error = true_error(solution, functools.partial(waves, PARAMS))
    assert 1e-6 < error <= 1e-4
    assert error / 3 < solution.error < 3 * error
    assert (solution.route, solution.plan.route, solution.status) == ("full", "full", 0)
    assert solution.solved.all()
    assert not solution.failed.any()
    np.testing.assert_allclose(solution.mean()[1], p.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(solution.observe(lambda q, p, s: q[3]), q[:, 3], atol=1e-4)
    np.testing.assert_allclose(solution.energy()[-1], solution.energy()[0], rtol=1e-3)
    assert drb.geometry.manifold_distance(solution.basis[-1]) < 1e-13
    assert set(TS) <= set(solution.plan.times)
    assert solution.plan.evaluator == "lifted"


def test_the_reduced_model_goes_on_from_its_state():
    solution = in_full()
    later = drb.solve(
        solution.problem, PARAMS, [2, 3], rank=solution.plan.rank, dt=0.05, start=solution.state()
    )
    np.testing.assert_allclose(later.lift(), waves(PARAMS, 3.0), atol=5e-4)


@pytest.mark.parametrize("name", FORMS)
def test_it_takes_every_form_of_problem(name):
    form = FORMS[name]
    solution = solve(form.problem, FEW, BRIEF, rtol=1e-7)
    np.testing.assert_allclose(rows(solution.lift()), by_scipy(form), atol=2e-7)
    assert drb.geometry.manifold_distance(solution.basis[-1]) < 1e-13


@pytest.mark.slow
def test_it_shards_over_a_mesh():
    some = {name: x[:37] for name, x in PARAMS.items()}
    solution = solve(WAVES, some, TS, rtol=1e-4, mesh=Mesh(jax.devices(), "samples"))
    assert len(solution.states.amplitudes.devices()) == 4
    assert true_error(solution, functools.partial(waves, some)) <= 1e-4


@pytest.mark.slow
@pytest.mark.optimised
def test_each_sample_has_its_own_frequencies():
    """Waves whose speeds span a factor of 30 are then exact, however long the run."""
    params = uniform(500, c=(1, 30), b=(0.5, 1))
    problem = drb.Problem(
        lambda q, p, s: WAVES.hamiltonian(q + 50, p, s),
        lambda s: (WAVES.initial(s)[0] - 50, jnp.zeros(16)),
    )
    solution = solve(problem, params, [0, 200], rtol=1e-3)
    p = waves(params, 200.0)[1]
    assert np.sqrt(np.mean((solution.lift()[1] - p) ** 2)) < 1e-3 * p.std()
    assert len(solution.plan.times) < 100


@pytest.mark.slow
def test_noise_as_the_start_gets_a_right_answer():
    omega = np.linspace(1, 2, 40)
    problem = drb.Problem(
        lambda q, p, key: jnp.sum(p**2 + (omega * q) ** 2) / 2,
        lambda key: tuple(jax.random.normal(key, (2, 40))),
    )
    keys = jax.random.split(jax.random.key(0), 100)
    solution, (q, p) = drb.solve(problem, keys, [0, 3], rtol=1e-3), jax.vmap(problem.initial)(keys)
    assert solution.route == "full"
    true = q * np.cos(3 * omega) + p / omega * np.sin(3 * omega)
    assert np.sqrt(np.mean((solution.lift()[0] - true) ** 2)) < 2e-3


def quench():
    def closed_form(tau):
        return np.cos(tau) * np.cos(2 * (10 - tau)) - np.sin(tau) * np.sin(2 * (10 - tau)) / 2

    problem = drb.Problem(
        lambda q, p, tau, t: (p**2 + jnp.where(t < tau, 1, 4) * q**2) / 2,
        lambda tau: (1.0, 0.0),
        time_dependent=True,
    )
    tau = np.random.default_rng(0).uniform(2, 8, 1000)
    return problem, tau, [0, 10], 1e-4, lambda s: (s.lift()[0] - closed_form(tau)) / 2


def pulse():
    def energy(psi, centre, t):
        rate = np.pi / (0.2 * np.sqrt(2 * np.pi)) * jnp.exp(-((t - centre) ** 2) / 0.08)
        return rate * (psi[0].conj() * psi[1]).real

    problem = drb.Problem.complex(energy, lambda _: jnp.array([1 + 0j, 0]), time_dependent=True)
    centres = np.random.default_rng(0).uniform(10, 90, 1000)
    return problem, centres, [0, 100], 1e-3, lambda s: s.lift() - np.array([0, -1j])


def wall(height=lambda q: 2 * jnp.exp(-4 * (q - 40) ** 2), end=100):
    problem = drb.Problem(lambda q, p, _: p**2 / 2 + height(q), lambda p: (0.0, p))
    speeds = np.linspace(0.99, 1.01, 50)
    return problem, speeds, [0, end], 1e-3, lambda s: (s.lift()[1] + speeds) / 2


def burst():
    omega = 4 * np.pi

    def energy(q, p, a, t):
        drive = a * jnp.exp(-(((t - 50) / 5) ** 2)) * jnp.sin(omega * t)
        return (p**2 + omega**2 * q**2) / 2 - drive * q

    problem, a = (
        drb.Problem(energy, lambda a: (0.1, 0.0), time_dependent=True),
        np.linspace(1, 2, 30),
    )
    true = 0.1 - 5 * a * np.sqrt(np.pi) / (2 * omega)
    return problem, a, np.arange(101), 1e-3, lambda s: (s.lift()[0] - true) / 0.5


def rare_kind():
    def stiffness(s):
        return jax.lax.switch(s["kind"], [lambda k: k, lambda k: 2 * k, lambda k: 9 / k], s["k"])

    problem, closed_form = oscillators(stiffness, lambda s: s["k"] ** 2)
    kinds = np.random.default_rng(0).choice(3, 2000, p=[0.49, 0.49, 0.02])
    params = uniform(2000, k=(0.8, 1.2)) | {"kind": kinds}
    return (
        problem,
        params,
        [0, 5],
        1e-3,
        lambda s: true_error(s, functools.partial(closed_form, params)),
    )


EVENTS = {
    "quench": quench,
    "pulse": pulse,
    "wall": wall,
    "far wall": lambda: wall(lambda q: 3 / jnp.cosh(3 * (q - 35)) ** 2, 80),
    "burst": burst,
    "rare kind": rare_kind,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EVENTS)
def test_no_event_is_stepped_over(name):
    problem, params, ts, rtol, errors = EVENTS[name]()
    for route in ("full", "auto", "reduced"):
        try:
            solution = drb.solve(problem, params, ts, rtol=rtol, route=route)
        except RuntimeError as error:
            assert (route, "sharp events" in str(error)) == ("reduced", True)  # noqa: PT017
        else:
            assert np.sqrt(np.mean(np.abs(errors(solution)) ** 2)) <= rtol, route


@pytest.mark.slow
def test_a_sample_that_escapes_is_named_or_alone_is_lost():
    # q̇ = q², so q = a / (1 − at), which escapes at t = 1/a.
    problem = drb.Problem(lambda q, p, s: p * q**2, lambda s: (s["a"], 1.0))
    a, ts = np.append(np.linspace(0.1, 0.3, 60), 0.8)[::-1], [0, 1, 2]
    with pytest.raises(RuntimeError, match=r"sample 0 at t = 1\.2[45].*a: 0\.8"):
        drb.solve(problem, {"a": a}, ts, rtol=1e-4)
    tuned = drb.solve(problem, {"a": a}, ts, rtol=1e-4, throw=False)
    for solution in (tuned, drb.solve(problem, {"a": a}, ts, plan=tuned.plan, throw=False)):
        assert solution.status == drb.Status.BLOW_UP
        np.testing.assert_array_equal(solution.failed, a == 0.8)
        np.testing.assert_allclose(solution.lift(1)[0], a / (1 - a), rtol=1e-3)
        np.testing.assert_allclose(solution.lift()[0][1:], (a / (1 - 2 * a))[1:], atol=1e-4)
        assert np.isnan(solution.mean()[0])
    with pytest.raises(RuntimeError, match=r"sample 0 at t = 1\.2[45]"):
        drb.solve(problem, {"a": a}, ts, plan=tuned.plan)


def test_a_bad_start_is_named():
    params = PARAMS | {"b": np.where(np.arange(80) == 71, np.nan, PARAMS["b"])}
    with pytest.raises(ValueError, match="not finite in sample 71"):
        solve(WAVES, params, TS, rtol=1e-4)


def test_a_result_that_cannot_fit_is_refused_with_what_to_lower(monkeypatch):
    monkeypatch.setattr(store, "memory_bytes", lambda: 1e4)
    with pytest.raises(RuntimeError, match="would not fit in memory.*Save fewer times"):
        solve(WAVES, PARAMS, TS, rtol=1e-4)


@pytest.mark.slow
def test_rtol_leaves_the_start_method_of_multiprocessing_open():
    code = (
        "import multiprocessing, dynrb_jax as drb\n"
        "problem = drb.Problem(lambda q, p, k: p**2 + k * q**2, lambda k: (1.0, 0.0))\n"
        "drb.solve(problem, [1.0, 2.0], [0, 1], rtol=1e-2)\n"
        "multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_solves_that_fail_a_later_check_are_all_made_again(monkeypatch, caplog):
    calibrate = Referee._calibrate_on_pilots

    def as_if_the_pilots_were_easy(referee, rough):
        calibrate(referee, rough)
        referee.control = referee.control._replace(tolerance=100 * referee.control.tolerance)

    monkeypatch.setattr(Referee, "_calibrate_on_pilots", as_if_the_pilots_were_easy)
    params = uniform(300, **RANGES)
    with caplog.at_level("INFO", "dynrb_jax"):
        solution = solve(WAVES, params, TS, rtol=1e-5)
    assert "they start again" in caplog.text
    assert solution.solved.all()
    assert true_error(solution, functools.partial(waves, params)) <= 1e-5
