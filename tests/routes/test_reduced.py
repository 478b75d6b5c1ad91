"""The reduced route, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from systems import chain, chain_params, exact
from waves import PARAMS, RANGES, TS, WAVES, energy, initial, true_error, uniform, waves

import dynrb_jax as drb
from dynrb_jax.routes import ranks, reduced, steps, trials
from dynrb_jax.routes.steps import rescale
from dynrb_jax.solver.schedule import Schedule

solve = functools.partial(drb.solve, route="reduced")


@functools.cache
def tuned(rtol=1e-3):
    return solve(WAVES, PARAMS, TS, rtol=rtol)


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
        ({"rank": 2, "dt": 0.1, "route": "full"}, TypeError, "`route` needs `rtol`"),
        ({"rtol": 1e-3, "route": "fast"}, ValueError, "`route`.*interpolated"),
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
    solution = solve(orbit, np.linspace(0.949, 0.951, 5), [0, 2 * np.pi], rtol=1e-5)
    # After one period the orbit is back at its start; p reaches about 6 on the way.
    np.testing.assert_allclose(solution.lift(), solution.lift(0), atol=6e-5)
    times = solution.plan.times
    lengths = np.diff(times)
    assert len(lengths) < 600
    assert abs(times[lengths.argmin()] - np.pi) < 0.02
    assert lengths.max() > 50 * lengths.min()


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
    assert true_error(solve(problem, params, TS, rtol=1e-3), closed_form) <= 1e-3


@pytest.mark.slow
def test_a_sample_that_is_too_stiff_for_the_long_steps_of_a_plan_is_unstable():
    problem = drb.Problem(
        lambda q, p, k, t: (p**2 + (k + 100 * jnp.exp(5 * (t - 10))) * q**2) / 2,
        lambda k: (1.0, 0.0),
        time_dependent=True,
    )
    k = np.linspace(1, 1.01, 8)
    plan = drb.tune(problem, k, [0, 10], rtol=1e-2)
    # RK4 is stable up to ω·dt = 2.83, which the last step keeps to.
    steps = np.diff(plan.times)
    k[3] = (3 / steps.max()) ** 2
    assert (k[3] + 100) ** 0.5 * steps[-1] < 2.5
    assert drb.solve(problem, k, [0, 10], plan=plan, throw=False).status == drb.Status.BLOW_UP


@pytest.mark.slow
def test_growth_in_a_fast_phase_of_short_steps_is_no_instability():
    def stiffness(t):
        return 1 + 1e4 * jnp.exp(5 * (t - 10))

    problem = drb.Problem(
        lambda q, p, k, t: (p**2 + k * stiffness(t) * q**2) / 2,
        lambda k: (1.0, 0.0),
        time_dependent=True,
    )
    k = np.linspace(1, 1.01, 8)
    solution = solve(problem, k, [0, 10], rtol=1e-3)
    (q, p), fine = solution.lift(), drb.baselines.full_model(problem, k, [0, 10], dt=2e-4)
    assert np.hypot(q, p).max() > 3
    np.testing.assert_allclose(p, fine[1][-1], atol=0.02)
    assert [attempt.error < 1e-3 for attempt in solution.plan.history] == [True]
    assert jax.jit(lambda k: drb.solve(problem, k, [0, 10], plan=solution.plan).status)(k) == 0


@pytest.mark.slow
def test_a_short_pulse_is_not_stepped_over():
    def kicked(q, p, a, t):
        return p**2 / 2 + q**2 / 2 - a * q * jnp.exp(-(((t - 7.3) / 0.05) ** 2))

    problem = drb.Problem(kicked, lambda a: (0.0, 0.0), time_dependent=True)
    q, _ = solve(problem, [1.0, 2.0], [0, 10], rtol=1e-4).lift()
    impulse = 0.05 * np.sqrt(np.pi) * np.exp(-(0.05**2) / 4)
    np.testing.assert_allclose(q, np.array([1, 2]) * impulse * np.sin(2.7), atol=2e-5)


@pytest.mark.slow
def test_backward_with_weights_and_a_nonlinear_energy():
    params, weights = chain_params(30), np.arange(30.0) % 5
    solution = solve(chain(degree=None), params, [0, -1], rtol=1e-4, weights=weights)
    truth, start = exact(chain(), params, -1), exact(chain(), params, -1e-12)
    error = np.hstack(solution.lift()) - truth
    assert weights @ (error**2).sum(axis=1) <= 1e-8 * weights @ ((truth - start) ** 2).sum(axis=1)


@pytest.mark.slow
def test_float32_says_when_its_round_off_is_too_much():
    problem = drb.Problem(energy, lambda s: jax.tree.map(jnp.float32, initial(s)))
    with pytest.raises(RuntimeError, match="error reached.*round-off of float32"):
        solve(problem, PARAMS, TS, rtol=1e-7)


@pytest.mark.slow
def test_a_field_that_stays_zero_and_a_run_of_no_length():
    resting = drb.Problem(energy, lambda s: (jnp.full(16, 50.0), jnp.zeros(16)))
    q, p = solve(resting, PARAMS, TS, rtol=1e-3).lift()
    np.testing.assert_allclose(q, 50, atol=1e-9)
    np.testing.assert_allclose(p, 0, atol=1e-9)
    q, _ = solve(WAVES, PARAMS, [3], rtol=1e-3).lift()
    np.testing.assert_allclose(q, waves(PARAMS, 0.0)[0], atol=2e-4)


@pytest.mark.slow
def test_params_may_have_the_explicit_axes_of_one_device():
    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Explicit,))
    params = jax.device_put(PARAMS, jax.NamedSharding(mesh, jax.P("x")))
    solution = solve(WAVES, params, TS, rtol=1e-3)
    assert true_error(solution, functools.partial(waves, PARAMS)) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("short", ["rank", "steps", "sites"])
def test_a_plan_that_misses_is_mended(monkeypatch, short):
    """Each case spoils the first plan in one way."""
    cheapest, best = reduced.Reduction._cheapest, ranks.best_errors

    def spoilt(search, guess):
        if short == "sites" and not search.sweep.history:
            guess = guess._replace(requests=(drb.Sampled(1, 12),))
        return cheapest(search, guess)

    monkeypatch.setattr(reduced.Reduction, "_cheapest", spoilt)
    if short == "rank":
        monkeypatch.setattr(ranks, "best_errors", lambda *args: best(*args) / 1e3)
    if short == "steps":
        monkeypatch.setattr(steps, "STEPS_SHARE", 8)
    solution = solve(WAVES, PARAMS, TS, rtol=2e-6)
    assert true_error(solution, functools.partial(waves, PARAMS)) <= 2e-6
    history = solution.plan.history
    assert 1 < len(history) <= 4
    assert history[-1].error < 2e-6 < history[0].error
    assert (history[-1].rank > history[0].rank) == (short == "rank")
    # Each run was tested on samples that no run before it had seen.
    assert history[1].solves > history[0].solves


@pytest.mark.slow
def test_a_fit_on_a_grid_holds_between_its_points():
    x = np.linspace(-20, 20, 128, endpoint=False)
    k = 2 * np.pi * np.fft.fftfreq(128, x[1] - x[0])

    def string(q, p, s):
        return jnp.sum(p**2 + s["c"] ** 2 * jnp.fft.ifft(1j * k * jnp.fft.fft(q)).real ** 2) / 2

    def closed_form(times):
        spectrum, omega = np.fft.fft(new["a"][:, None] * np.exp(-(x**2))), new["c"][:, None] * k
        angle = np.multiply.outer(times, omega)
        return np.fft.ifft([spectrum * np.cos(angle), -spectrum * omega * np.sin(angle)]).real

    problem = drb.Problem(string, lambda s: (s["a"] * np.exp(-(x**2)), 0 * x))
    grid = drb.models.parameter_grid(10, a=(1, 2), c=(0.7, 1.3))
    surrogate, new = (
        drb.fit(problem, grid, [0, 12], rtol=1e-3),
        uniform(300, a=(1, 2), c=(0.7, 1.3)),
    )
    assert true_error(surrogate(new), closed_form) <= 1e-3
    assert surrogate.solution.lift()[0].shape == (100, 128)
    np.testing.assert_array_equal(surrogate.solution.params["c"], grid["c"])
    again = drb.fit(problem, grid, [0, 12], plan=surrogate.solution.plan)
    np.testing.assert_allclose(again(new).lift(), surrogate(new).lift(), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "columns"), [("reduced", 3), ("interpolated", 3), ("interpolated", 4)]
)
def test_a_fit_on_three_values_of_a_parameter_holds_between_them(route, columns):
    c, b = np.meshgrid(np.linspace(*RANGES["c"], 3), np.linspace(*RANGES["b"], columns))
    surrogate = drb.fit(WAVES, {"c": c.ravel(), "b": b.ravel()}, TS, rtol=1e-3, route=route)
    assert true_error(surrogate(PARAMS), functools.partial(waves, PARAMS)) <= 1e-3


@pytest.mark.slow
def test_a_fit_holds_where_a_few_samples_touch_a_stop():
    x = np.linspace(0, 1, 34)[1:-1]

    def string(q, p, s):
        touch = jax.nn.relu(-q - 0.95) ** 2
        return jnp.sum(p**2 / 2 + 200 * touch) + jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 2) * 33**2 / 2

    def plucked(s):
        return s["a"] * jnp.sin(np.pi * x) * (1 + s["b"] * np.cos(np.pi * x)), 0 * x

    problem, ranges = drb.Problem(string, plucked), {"a": (0.2, 1), "b": (0, 0.1)}
    surrogate, new = (
        drb.fit(problem, uniform(150, **ranges), [0, 1.5], rtol=1e-3),
        uniform(400, 1, **ranges),
    )
    found, truth = np.hstack(surrogate(new).lift()), exact(problem, new, 1.5)
    # By then q has passed its mirror image, twice its size away, and p its peak of π times that.
    size = np.sqrt(np.mean(np.asarray(jax.vmap(plucked)(new)[0]) ** 2))
    q, p = np.split((found - truth) ** 2, 2, axis=1)
    assert max(np.sqrt(q.mean()) / 2, np.sqrt(p.mean()) / np.pi) <= 1e-3 * size


@pytest.mark.slow
def test_a_fit_on_too_few_samples_names_the_remedy():
    with pytest.raises(RuntimeError, match="Fit on more samples"):
        drb.fit(
            WAVES,
            {"c": np.array([0.5, 1.0, 1.7, 3.0]), "b": np.array([0.5, 3, 1, 2])},
            TS,
            rtol=1e-4,
        )


@pytest.mark.slow
def test_a_fit_on_fewer_wide_samples_than_their_rank_names_the_remedy():
    problem = drb.Problem(energy, lambda s: (50 + s["q"], 0 * s["q"]))
    noise = {"c": np.ones(12), "q": np.random.default_rng(0).normal(size=(12, 16))}
    wide = noise | {"unused": np.random.default_rng(1).normal(size=(12, 30))}
    with pytest.raises(RuntimeError, match="Fit on more samples"):
        drb.fit(problem, wide, TS, rtol=1e-2)


@pytest.mark.slow
def test_a_fit_on_wide_parameters_is_tested_on_samples_that_do_not_steer(monkeypatch):
    def wide(seed):
        return uniform(80, seed, **RANGES) | {"x": np.random.default_rng(seed).random((80, 30))}

    weights, fit = [], trials.fit_ensemble
    monkeypatch.setattr(
        trials, "fit_ensemble", lambda x, *rest: weights.append(x.weights) or fit(x, *rest)
    )
    surrogate = drb.fit(WAVES, wide(0), TS, rtol=1e-3)
    assert (weights[0] == 0).sum() == 16
    assert surrogate.solution.weights.all()
    assert true_error(surrogate(wide(1), throw=False), functools.partial(waves, wide(1))) <= 1e-3
