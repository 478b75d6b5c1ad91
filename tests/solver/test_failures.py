"""What goes wrong during a run: it gives the right number, or says that it cannot."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oscillators import CHEAP, METHODS, POINTS, PROBLEM, SAMPLES, TS, ensemble, harmonic, run

import dynrb_jax as drb
from dynrb_jax import Status

# q̈ = q³ from here is q = 1 / (0.75 − t) times √2, which is infinite at t = 0.75.
SINGULAR = ensemble(k=0, g=-1, q=2**0.5 / 0.75, p=2**0.5 / 0.75**2)
ONES = np.ones(SAMPLES)
# JAX picks the type, by how it dispatched the program.
FROM_COMPILED_CODE = (RuntimeError, ValueError)
NAN_IN_THIRD = ensemble(q=np.where(np.arange(SAMPLES) == 2, np.nan, 1)[:, None])


@jax.jit
def compiled(params, weights):
    return run(params, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_singularity_is_reported_with_its_time(name):
    with pytest.raises(RuntimeError, match=r"at t = 0\.7\d*\. Try a smaller `dt`, or `balance`"):
        run(SINGULAR, method=METHODS[name])
    solution = run(SINGULAR, method=METHODS[name], throw=False)
    assert solution.status == (Status.BLOW_UP if name == "projected" else Status.NOT_CONVERGED)
    assert_allclose(solution.lift(1)[0], 2**0.5 / 0.25, rtol=2e-3)
    assert np.isnan(solution.lift(2)).all()
    with pytest.raises(ValueError, match="after a failure"):
        run(SINGULAR, TS + 1, start=solution.state())


@pytest.mark.parametrize(
    ("params", "weights", "message"),
    [
        (SINGULAR, ONES, r"blew up at t = 0\.7"),
        (NAN_IN_THIRD, ONES, "not finite in sample 2"),
        (ensemble(), -ONES, "non-negative"),
    ],
    ids=["blow-up", "data", "weights"],
)
def test_errors_are_raised_under_jit(params, weights, message):
    with pytest.raises(FROM_COMPILED_CODE, match=message):
        jax.block_until_ready(compiled(params, weights))
    assert_allclose(compiled(ensemble(), ONES).lift(), harmonic(ensemble(), 1), atol=1e-4)


@pytest.mark.slow
def test_under_vmap_a_failure_spares_the_others():
    members = [(SINGULAR, ONES), (ensemble(), ONES), (NAN_IN_THIRD, ONES), (ensemble(), 0 * ONES)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *members)
    batch = jax.vmap(lambda params, weights: run(params, weights=weights, throw=False))(*stacked)
    expected = [Status.BLOW_UP, Status.OK, Status.NOT_FINITE, Status.BAD_WEIGHTS]
    assert_array_equal(batch.status, expected)
    assert_allclose(batch.lift()[0][1], harmonic(ensemble(), 1)[0], atol=1e-4)
    assert_allclose(batch.lift(1)[0][0], 2**0.5 / 0.25, rtol=2e-3)
    assert np.isnan(batch.lift()[0][np.array([0, 2, 3])]).all()


@pytest.mark.slow
def test_under_vmap_any_failure_is_thrown():
    program = jax.vmap(lambda k: run(ensemble() | {"k": k * ONES}).status)
    assert not program(jnp.array([1.0, 2.0])).any()
    with pytest.raises(FROM_COMPILED_CODE, match="blew up at t = "):
        jax.block_until_ready(program(jnp.array([1.0, 1e12])))


@pytest.mark.parametrize("growth", [10, 1e3, 1e100])
def test_an_unstable_step_is_reported_before_it_overflows(growth):
    # Explicit midpoint multiplies an oscillator by √(1 + (ω·dt)⁴/4) in each of the 200 steps.
    omega = (4 * (growth**0.01 - 1)) ** 0.25 * 200
    solution = run(ensemble(m=omega, k=omega), throw=False)
    assert solution.status == Status.BLOW_UP
    assert np.isfinite(solution.lift(0)).all()
    assert np.isnan(solution.lift()).all()


@pytest.mark.slow
def test_a_surrogate_and_the_full_model_report_instability_too():
    # RK4 is stable up to ω·dt = 2.83, which is k = 800 here.
    problem = drb.Problem(lambda q, p, k: (p**2 + k * q**2) / 2, lambda k: (1, 0), degree=2)
    surrogate = drb.fit(problem, [1, 700], [0, 3], rank=1, dt=0.1)
    for solve in (surrogate, lambda k: drb.baselines.full_model(problem, k, [0, 3], dt=0.1)):
        solve([1, 750])
        with pytest.raises(RuntimeError, match="blew up at t = 3"):
            solve([1, 900])


def test_terms_that_cancel_in_the_polynomial_evaluator_give_a_warning():
    def solve(centre):
        problem = drb.Problem(Well(jnp.array(centre)), tuple, degree=4)
        start = (centre + np.linspace(0.5, 1, 3), np.zeros(3))
        options = {"rank": 1, "dt": 0.01, "method": CHEAP, "evaluator": "polynomial"}
        return drb.solve(problem, start, [0, 2], **options).lift()[0] - centre

    with warnings.catch_warnings(action="error"):
        assert_allclose(solve(10.0), solve(0.0), atol=1e-10)
    with pytest.warns(UserWarning, match="lost over half its digits"):
        assert np.abs(solve(1e5) - solve(0.0)).max() > 1e-3


class Well(eqx.Module):
    centre: jax.Array

    def __call__(self, q, p, _):
        return p**2 / 2 + (q - self.centre) ** 4 / 4


def test_the_round_off_of_a_late_time_hides_no_step():
    state = drb.init(PROBLEM, ensemble(), rank=POINTS, t=1e13)
    with pytest.raises(ValueError, match="which is not"):
        run(ensemble(), 1e13 + 1 + TS, start=state)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_true_growth_is_no_failure(method):
    saddle, free = ensemble(k=-1), ensemble(k=0, q=0)
    assert_allclose(run(saddle, 10 * TS, method).lift(), harmonic(saddle, 10), rtol=0.01)
    assert_allclose(run(free, 100 * TS, method).lift(), harmonic(free, 100), atol=1e-8)
    falling = run(ensemble(k=0, f=1, q=0, p=0), 10 * TS, method)
    assert_allclose(falling.lift()[0], 50)
    # A hanging spring, let go at the origin, returns there with nothing but the step's error.
    hanging = run(ensemble(k=1, f=1, q=0, p=0), 2 * np.pi * TS, method)
    assert_allclose([hanging.lift(1)[0] - 2, hanging.lift(2)[0]], 0, atol=1e-3)


def test_a_state_belongs_to_its_coordinates_and_its_time():
    params = ensemble()
    state, other = run(params).state(), drb.balance(PROBLEM, params, by="scale")
    with pytest.raises(ValueError, match="other coordinates"):
        run(params, TS + 1, problem=other, start=state)
    with pytest.raises(ValueError, match="other coordinates"):
        drb.lift(other, state)
    assert np.isnan(jax.jit(drb.lift)(other, state)).all()
    with pytest.raises(ValueError, match="at t = 1, which is not"):
        run(params, TS, start=state)
    after, info = drb.step(other, params, state, 0.1, CHEAP)
    assert info.status == Status.WRONG_COORDINATES
    assert np.isnan(after.coefficients).all()


def test_step_reports_and_never_raises():
    state = drb.init(PROBLEM, ensemble(), rank=POINTS)
    assert drb.step(PROBLEM, ensemble(), state, 0.01, CHEAP)[1].status == Status.OK
    assert drb.step(PROBLEM, ensemble(g=1e300), state, 1, CHEAP)[1].status == Status.BLOW_UP
    state = jax.jit(lambda params: drb.init(PROBLEM, params, rank=POINTS))(NAN_IN_THIRD)
    assert drb.step(PROBLEM, ensemble(), state, 0.1, CHEAP)[1].status == Status.FAILED_STATE


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="ceiling") as record:
        solution = drb.solve(PROBLEM, ensemble(), [0], rank=1, dt=1, method=CHEAP, tol=1e-9)
    assert [warning.filename for warning in record] == [__file__]
    assert solution.status == Status.RANK_CEILING
    with warnings.catch_warnings(action="error"):
        drb.solve(PROBLEM, ensemble(), [0], rank=1, dt=1, method=CHEAP, tol=1e-9, throw=False)


OSCILLATOR = drb.Problem(lambda q, p, s: (p**2 + s["k"] * q**2) / 2, lambda s: (s["a"], 0 * s["a"]))


def oscillator(k, a=1.0, dtype=np.float64):
    return {"k": np.array([k], dtype), "a": np.array([a], dtype)}


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [1.0, 1e-30, 1e10])
@pytest.mark.parametrize("end", [0.5, 2.0])
def test_an_instability_is_found_where_its_square_overflows_or_vanishes(amplitude, end):
    params = oscillator(2500, amplitude, np.float32)
    solution = drb.solve(OSCILLATOR, params, [0, end], rank=1, dt=0.1, throw=False)
    assert solution.status == Status.BLOW_UP
    with pytest.raises(RuntimeError, match="blew up"):
        drb.baselines.full_model(OSCILLATOR, params, [0, end], dt=0.1)


@pytest.mark.optimised
def test_true_growth_passes_where_its_square_overflows():
    solution = drb.solve(OSCILLATOR, oscillator(-1, 1, np.float32), [0, 60], rank=1, dt=0.1)
    assert solution.lift()[0] == pytest.approx(np.cosh(60), rel=1e-3)


@pytest.mark.optimised
def test_estimate_error_at_a_tiny_amplitude():
    params = oscillator(1, 1e-19, np.float32)
    solution = drb.solve(OSCILLATOR, params, [0, 6], rank=1, dt=1.5)
    q, p = np.array(solution.lift(), float).ravel()
    error = np.hypot(q - 1e-19 * np.cos(6), p + 1e-19 * np.sin(6))
    assert drb.estimate_error(OSCILLATOR, params, solution) == pytest.approx(error, 0.02, abs=0)


@pytest.mark.optimised
@pytest.mark.slow
def test_estimate_error_begins_where_the_run_began():
    first = drb.solve(OSCILLATOR, oscillator(1), [0, 1], rank=1, dt=0.02)
    for state in (first.state(), drb.init(OSCILLATOR, oscillator(1, 3), rank=1, t=1)):
        later = drb.solve(OSCILLATOR, oscillator(4), [1, 2], rank=1, dt=0.02, start=state)
        q, p = np.ravel(drb.lift(OSCILLATOR, state))
        exact = [q * np.cos(2) + p / 2 * np.sin(2), p * np.cos(2) - 2 * q * np.sin(2)]
        error = np.linalg.norm(np.ravel(later.lift()) - exact)
        assert drb.estimate_error(OSCILLATOR, oscillator(4), later) == pytest.approx(error, 0.05)


@pytest.mark.optimised
@pytest.mark.slow
def test_estimate_error_far_from_the_origin_of_time():
    with jax.enable_x64(False):
        params = oscillator(1, 1, np.float32)
        near, far = (
            drb.estimate_error(OSCILLATOR, params, drb.solve(OSCILLATOR, params, ts, rank=1, dt=1))
            for ts in ([0, 3], [1e9, 1e9 + 3])
        )
    assert far == pytest.approx(float(near), rel=1e-3)
    assert near > 1e-2


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("way", ["midpoint", "fixed"])
def test_a_derivative_whose_iteration_diverges_is_never_a_wrong_number(way):
    problem = drb.Problem(
        lambda q, p, s: jnp.sum(p**2 + s["k"] * q**2) / 2, lambda s: (s["q"], 0 * s["q"])
    )

    @jax.jit
    @jax.grad
    def slope(q, k):
        run = (problem, {"q": q, "k": k}, [0, 0.1])
        if way == "midpoint":
            return drb.baselines.full_model(*run, dt=0.1, method=way)[0][-1].sum()
        return drb.baselines.global_model(*run, basis=np.eye(4), dt=0.1).lift()[0].sum()

    # The second spring is at rest, so only the derivative's iteration meets its stiffness.
    soft, stiff = (slope(np.array([[1.0, 0]]), np.array([[1.0, k]]))[0, 1] for k in (100, 900))
    assert soft == pytest.approx((1 - 0.25) / (1 + 0.25))
    assert np.isnan(stiff)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_start_that_loses_a_field_says_so():
    mass, gm = 5.97e24, 1.327e20
    earth = drb.Problem(
        lambda q, p, _: jnp.sum(p**2) / (2 * mass) - gm * mass / jnp.linalg.norm(q),
        lambda v: (jnp.array([1.496e11, 0]), jnp.array([0, mass * v])),
    )
    with pytest.warns(UserWarning, match="unlike in size"):
        solution = drb.solve(earth, np.linspace(2.7e4, 3e4, 8), [0, 3e7], rank=2, dt=86_400)
    assert solution.status == Status.ROUND_OFF


@pytest.mark.optimised
@pytest.mark.slow
def test_a_force_that_is_not_finite_at_the_start_is_named():
    params = {"k": np.array([1, np.inf, 1]), "a": np.ones(3)}
    with pytest.raises(ValueError, match="parameter is infinite in sample 1"):
        drb.solve(OSCILLATOR, params, [0, 1], rank=1, dt=0.1)
    with pytest.raises(ValueError, match="parameter is infinite in sample 1"):
        drb.baselines.full_model(OSCILLATOR, params, [0, 1], dt=0.1)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_norm_of_a_zero_distance_is_named_under_jit_and_by_tune():
    cone = drb.Problem(
        lambda q, p, _: jnp.sum(p**2) + jnp.linalg.norm(q),
        lambda a: (a * jnp.ones(2), jnp.zeros(2)),
    )
    params = np.array([1.0, 2.0, 0.0])
    run = jax.jit(lambda a: drb.solve(cone, a, [0, 1], rank=1, dt=0.1, throw=False).status)
    assert run(params) == Status.NOT_FINITE
    for options in ({"rank": 1, "dt": 0.1}, {"rtol": 1e-3}):
        with pytest.raises(ValueError, match="force at the start is not finite in sample 2"):
            drb.solve(cone, params, [0, 1], **options)


def driven_energy(q, p, s, t):
    square_wave = jnp.where(t % np.pi < np.pi / 2, 1, -1)
    k = s["k"] * (1 + s["pump"] * jnp.cos(2 * t) + s["switch"] * square_wave)
    return (p**2 + k * q**2) / 2 - s["f"] * t**2 * jnp.sin(t) * q


DRIVEN = drb.Problem(
    driven_energy,
    lambda s: (s["a"], 0.0),
    time_dependent=True,
    force=lambda q, p, s, t: (0, -s["drag"] * p),
)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("changes", "end", "stable"),
    [
        ({"f": 1, "a": 0}, 30, True),
        ({"f": 1, "a": 0}, 0.1, True),
        ({"f": 1, "a": 0, "drag": 2}, 30, True),
        ({"pump": 0.5}, 60, True),
        ({"switch": 0.5}, 60, True),
        ({"drag": -0.5}, 30, True),
        ({"k": 2500, "f": 1}, 1, False),
        ({"k": 830, "drag": 0.01}, 5, False),
        ({"k": 2500, "pump": 0.5}, 0.3, False),
        ({"drag": 40}, 1, False),
    ],
)
def test_a_resonance_is_no_instability_but_a_long_step_is(order, changes, end, stable):
    values = {"k": 1, "a": 1, "f": 0, "pump": 0, "switch": 0, "drag": 0} | changes
    params = {name: np.array([value], float) for name, value in values.items()}
    options = {"rank": 1, "dt": 0.1, "method": drb.ProjectedRK(order), "throw": False}
    solution = drb.solve(DRIVEN, params, [0, end], **options)
    full = drb.baselines.full_model(DRIVEN, params, [0, end], dt=0.1, throw=False)
    assert solution.status == (Status.OK if stable else Status.BLOW_UP)
    assert np.isfinite(full).all() == stable
    if stable:
        assert np.linalg.norm(solution.lift()) > 3 * values["a"]


@pytest.mark.optimised
@pytest.mark.slow
def test_the_slow_instability_of_order_2_is_found_under_a_force():
    # ω·dt = 0.7 is not too fast for a step, but explicit midpoint gains 3% in each.
    params = {"k": [1.0], "a": [1.0], "f": [0.0], "pump": [0.0], "switch": [0.0], "drag": [1e-3]}
    options = {"rank": 1, "dt": 0.7, "throw": False}
    for order, status in ((2, Status.BLOW_UP), (4, Status.OK)):
        solution = drb.solve(DRIVEN, params, [0, 70], method=drb.ProjectedRK(order), **options)
        assert solution.status == status


@pytest.mark.optimised
@pytest.mark.slow
def test_a_rider_that_outgrows_the_steering_samples_under_a_force_is_unstable():
    damped = drb.Problem(
        lambda q, p, k: (p**2 + k * q**2) / 2,
        lambda k: (1, 0),
        2,
        force=lambda q, p, k: (0, -p / 1e3),
    )
    surrogate = drb.fit(damped, [0.01, 0.04], [0, 140], rank=1, dt=0.7, method=drb.ProjectedRK(2))
    assert surrogate([0.02, 0.03], throw=False).status == Status.OK
    assert surrogate([0.02, 1.0], throw=False).status == Status.BLOW_UP


@pytest.mark.optimised
@pytest.mark.slow
def test_a_driven_run_says_when_its_times_are_too_coarse():
    params = dict.fromkeys(("k", "a", "f", "pump", "switch", "drag"), np.zeros(1, np.float32))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="times are so far from zero"):
        drb.solve(DRIVEN, params, [1e6, 1e6 + 1], rank=1, dt=0.1)
