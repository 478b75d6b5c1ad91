"""`rtol`, `tune` and `plan=`, against closed forms and SciPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from systems import chain, chain_params, exact

import dynrb_jax as drb
from dynrb_jax.routes import search, study
from dynrb_jax.routes.ranks import best_errors
from dynrb_jax.routes.steps import rescale
from dynrb_jax.solver.schedule import Schedule

X = 2 * np.pi * np.arange(16) / 16
TS = [0.0, 1.0, 2.0]
RANGES = {"c": (0.9, 1.1), "b": (0.5, 1.0)}
PARAMS = drb.models.random_parameters(80, **RANGES)
SYMBOL = np.sqrt(1 + 4 * np.sin(X / 2) ** 2)


def energy(q, p, s):
    return jnp.sum(p**2 + s["c"] ** 2 * ((q - 50) ** 2 + (jnp.roll(q, 1) - q) ** 2)) / 2


def initial(s):
    """A small wave on a large offset, which must hide no error."""
    return 50 + jnp.exp(s["b"] * np.cos(X)) / 4, jnp.zeros(16)


WAVES = drb.Problem(energy, initial)


def waves(params, times):
    """(q, p) in closed form, with the times on the first axis."""
    spectrum = np.fft.fft(np.exp(np.asarray(params["b"])[:, None] * np.cos(X)) / 4)
    omega = np.asarray(params["c"])[:, None] * SYMBOL
    angle = np.multiply.outer(times, omega)
    q, p = np.fft.ifft([spectrum * np.cos(angle), -spectrum * omega * np.sin(angle)]).real
    return 50 + q, p


def true_error(solution, closed_form, weights=None):
    def rms(x):
        return np.sqrt(np.average((x**2).reshape(*x.shape[:2], -1).mean(axis=2), 1, weights))

    ts = np.asarray(solution.ts)
    lifted = map(np.stack, zip(*map(solution.lift, range(len(ts))), strict=True))
    along = closed_form(np.linspace(ts[0], ts[-1], 101))
    return max(
        rms(found - true).max() / rms(path - path[0]).max()
        for found, true, path in zip(lifted, closed_form(ts), along, strict=True)
    )


@functools.cache
def tuned(rtol=1e-3):
    return drb.solve(WAVES, PARAMS, TS, rtol=rtol)


def test_the_error_is_within_rtol_and_is_reported():
    solution = tuned()
    error = true_error(solution, functools.partial(waves, PARAMS))
    assert 1e-5 < error <= 1e-3
    assert solution.error == pytest.approx(error, rel=0.5)
    assert solution.status == drb.Status.OK
    assert solution.coefficients.shape[-1] == 2 * solution.plan.rank
    assert solution.evaluator == solution.plan.evaluator


def test_a_plan_repeats_its_run_and_says_that_a_full_solve_is_quicker():
    plan = tuned().plan
    again = drb.solve(WAVES, PARAMS, TS, plan=plan)
    np.testing.assert_allclose(again.lift(), tuned().lift(), rtol=1e-13, atol=1e-13)
    assert again.error is None
    assert set(TS) <= set(plan.times)
    assert plan.speedup < 1
    assert "a full solve would be quicker" in str(plan)


def test_tune_shows_its_progress_when_asked(capsys):
    drb.tune(WAVES, PARAMS, TS, rtol=1e-3)
    assert capsys.readouterr().err == ""
    with pytest.raises(RuntimeError, match=r"error reached \d.*`max_rank`"):
        drb.tune(WAVES, PARAMS, TS, rtol=1e-3, max_rank=1, progress=True)
    assert "tune: rank" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, TypeError, "Give an accuracy"),
        ({"rank": 2}, TypeError, "both `rank` and `dt`"),
        ({"rtol": 1e-3, "rank": 2}, TypeError, "`rtol`.*`rank`"),
        ({"rtol": 1e-3, "evaluator": "lifted"}, TypeError, "`rtol`.*`evaluator`"),
        ({"plan": "fast"}, TypeError, "must come from `tune`"),
        ({"rtol": 0}, ValueError, "`rtol` must be one positive"),
        ({"rtol": 1e-3, "weights": -np.ones(80)}, ValueError, "`weights`"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        drb.solve(WAVES, PARAMS, TS, **options)


def test_a_plan_needs_its_own_times_and_shapes():
    with pytest.raises(ValueError, match="made for `ts`"):
        drb.solve(WAVES, PARAMS, [0, 1, 3], plan=tuned().plan)
    with pytest.raises(ValueError, match="plan was made for.*16"):
        drb.solve(chain(), chain_params(), TS, plan=tuned().plan)
    with pytest.raises(TypeError, match="`plan`.*`dt`"):
        drb.fit(WAVES, PARAMS, TS, plan=tuned().plan, dt=0.1)


def test_rtol_under_a_trace_points_to_tune():
    with pytest.raises(TypeError, match=r"plan = tune\("):
        jax.jit(lambda s: drb.solve(WAVES, s, TS, rtol=1e-3))(PARAMS)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_uneven_steps_are_all_taken_in_order(bounded, sign):
    times = sign * np.cumsum([0, *np.random.default_rng(0).uniform(0.1, 1, 150)])
    ts = times[[0, 0, 40, 41, 41, 150]]
    schedule = jax.device_get(Schedule.through(ts, times, bounded))
    blocks = zip(schedule.starts, schedule.dts, schedule.counts, strict=True)
    taken = np.hstack([np.reshape([t, dt], (2, -1))[:, :count] for t, dt, count in blocks])
    np.testing.assert_array_equal(taken, [times[:-1], np.diff(times)])
    assert set(ts) <= set(finer := rescale(times, ts, 2))
    assert len(finer) == 301


@pytest.mark.slow
def test_a_loose_rtol_is_cheaper():
    loose, tight = tuned(1e-1).plan, tuned().plan
    assert loose.rank < tight.rank
    assert true_error(tuned(1e-1), functools.partial(waves, PARAMS)) <= 1e-1


@pytest.mark.slow
def test_a_plan_works_under_jit_vmap_grad_and_on_a_mesh():
    plan = tuned().plan

    def height(scale, plan):
        params = PARAMS | {"c": scale * PARAMS["c"]}
        return drb.solve(WAVES, params, TS, plan=plan).mean()[0][0]

    def closed(scale):
        return waves(PARAMS | {"c": scale * PARAMS["c"]}, 2.0)[0][:, 0].mean()

    scales = np.array([1, 1.01])
    slopes = jax.jit(jax.vmap(jax.grad(height), (0, None)))(scales, plan)
    np.testing.assert_allclose(
        slopes, [(closed(s + 1e-6) - closed(s)) / 1e-6 for s in scales], 1e-2
    )
    spread = drb.solve(WAVES, PARAMS, TS, plan=plan, mesh=Mesh(jax.devices(), "samples"))
    np.testing.assert_allclose(spread.lift(), tuned().lift(), atol=1e-4)


@pytest.mark.slow
def test_a_surrogate_is_accurate_for_new_samples_and_is_saved_with_its_uneven_steps(tmp_path):
    surrogate = drb.fit(WAVES, PARAMS, TS, rtol=1e-3)
    new = drb.models.random_parameters(200, 1, **RANGES)
    error = true_error(surrogate(new), functools.partial(waves, new))
    assert error <= 1e-3
    assert error / 3 < surrogate.solution.error < 3 * error
    assert np.ptp(np.diff(surrogate.solution.plan.times)) > 1e-3
    np.testing.assert_array_equal(surrogate.solution.weights, 1)
    surrogate.save(tmp_path / "surrogate.npz")
    loaded = drb.load(tmp_path / "surrogate.npz", WAVES)
    np.testing.assert_allclose(loaded(new).lift(), surrogate(new).lift(), atol=1e-12)


@pytest.mark.slow
def test_an_eccentric_orbit_takes_short_steps_only_near_the_centre():
    def start(e):
        return jnp.array([1 + e, 0]), jnp.array([0, jnp.sqrt((1 - e) / (1 + e))])

    orbit = drb.Problem(lambda q, p, e: jnp.sum(p**2) / 2 - 1 / jnp.linalg.norm(q), start)
    solution = drb.solve(orbit, np.linspace(0.949, 0.951, 5), [0, 2 * np.pi], rtol=1e-5)
    # After one period the orbit is back at its start; p reaches about 6 on the way.
    np.testing.assert_allclose(solution.lift(), solution.lift(0), atol=6e-5)
    times = solution.plan.times
    steps = np.diff(times)
    assert len(steps) < 600
    assert abs(times[steps.argmin()] - np.pi) < 0.02
    assert steps.max() > 50 * steps.min()


@pytest.mark.slow
@pytest.mark.parametrize("rare", ["start", "parameter"])
def test_a_rare_sample_is_not_missed(rare):
    rng = np.random.default_rng(0)
    params = {"q": np.outer(rng.uniform(1, 2, 2000), np.cos(np.arange(80))), "k": np.ones(2000)}
    if rare == "start":
        params["q"][1234] = rng.normal(size=80)
    else:
        params["k"][1234] = 30

    def closed_form(times):
        omega = np.sqrt(params["k"][:, None] * np.linspace(1, 2, 80))
        angle = np.multiply.outer(times, omega)
        return params["q"] * np.cos(angle), -params["q"] * omega * np.sin(angle)

    problem = drb.Problem(
        lambda q, p, s: jnp.sum(p**2 + s["k"] * np.linspace(1, 2, 80) * q**2) / 2,
        lambda s: (s["q"], 0 * s["q"]),
    )
    assert true_error(drb.solve(problem, params, TS, rtol=1e-3), closed_form) <= 1e-3


@pytest.mark.slow
def test_a_short_pulse_is_not_stepped_over():
    def kicked(q, p, a, t):
        return p**2 / 2 + q**2 / 2 - a * q * jnp.exp(-(((t - 7.3) / 0.05) ** 2))

    problem = drb.Problem(kicked, lambda a: (0.0, 0.0), time_dependent=True)
    q, _ = drb.solve(problem, [1.0, 2.0], [0, 10], rtol=1e-4).lift()
    impulse = 0.05 * np.sqrt(np.pi) * np.exp(-(0.05**2) / 4)
    np.testing.assert_allclose(q, np.array([1, 2]) * impulse * np.sin(2.7), atol=2e-5)


@pytest.mark.slow
def test_backward_with_weights_and_a_nonlinear_energy():
    params, weights = chain_params(30), np.arange(30.0) % 5
    solution = drb.solve(chain(degree=None), params, [0, -1], rtol=1e-4, weights=weights)
    truth, start = exact(chain(), params, -1), exact(chain(), params, -1e-12)
    error = np.hstack(solution.lift()) - truth
    assert weights @ (error**2).sum(axis=1) <= 1e-8 * weights @ ((truth - start) ** 2).sum(axis=1)


@pytest.mark.slow
def test_float32_says_when_its_round_off_is_too_much():
    problem = drb.Problem(energy, lambda s: jax.tree.map(jnp.float32, initial(s)))
    with pytest.raises(RuntimeError, match="error reached.*round-off of float32"):
        drb.solve(problem, PARAMS, TS, rtol=1e-7)


@pytest.mark.slow
def test_a_field_that_stays_zero_and_a_run_of_no_length():
    resting = drb.Problem(energy, lambda s: (jnp.full(16, 50.0), jnp.zeros(16)))
    q, p = drb.solve(resting, PARAMS, TS, rtol=1e-3).lift()
    np.testing.assert_allclose(q, 50, atol=1e-9)
    np.testing.assert_allclose(p, 0, atol=1e-9)
    q, _ = drb.solve(WAVES, PARAMS, [3], rtol=1e-3).lift()
    np.testing.assert_allclose(q, waves(PARAMS, 0.0)[0], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("short", ["rank", "steps", "sites"])
def test_a_plan_that_misses_is_mended(monkeypatch, short):
    """Each case spoils the first plan in one way."""
    plans, make = [], search.Search._plan

    def spoilt(self):
        plan = make(self)
        if short == "sites" and not plans:
            plan = dataclasses.replace(plan, evaluator="sampled", sampled=drb.Sampled(1, 12))
        plans.append(plan)
        return plan

    monkeypatch.setattr(search.Search, "_plan", spoilt)
    if short == "rank":
        monkeypatch.setattr(study, "best_errors", lambda *args: best_errors(*args) / 1e3)
    if short == "steps":
        monkeypatch.setattr(study, "_STEP_SHARE", 8)
    solution = drb.solve(WAVES, PARAMS, TS, rtol=2e-6)
    assert true_error(solution, functools.partial(waves, PARAMS)) <= 2e-6
    assert 1 < len(plans) <= 4
    assert (plans[-1].rank > plans[0].rank) == (short == "rank")
