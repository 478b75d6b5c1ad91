"""Runs that must give the right number, or say that they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynrb_jax as drb
from dynrb_jax import Status

pytestmark = pytest.mark.optimised

OSCILLATOR = drb.Problem(lambda q, p, s: (p**2 + s["k"] * q**2) / 2, lambda s: (s["a"], 0 * s["a"]))


def oscillator(k, a=1.0, dtype=np.float64):
    return {"k": np.array([k], dtype), "a": np.array([a], dtype)}


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [1.0, 1e-30, 1e10])
@pytest.mark.parametrize("end", [0.5, 2.0])
def test_an_instability_is_found_where_its_square_overflows_or_vanishes(amplitude, end):
    params = oscillator(2500, amplitude, np.float32)
    solution = drb.solve(OSCILLATOR, params, [0, end], rank=1, dt=0.1, throw=False)
    assert solution.status == Status.BLOW_UP
    with pytest.raises(RuntimeError, match="blew up"):
        drb.baselines.full_model(OSCILLATOR, params, [0, end], dt=0.1)


def test_true_growth_passes_where_its_square_overflows():
    solution = drb.solve(OSCILLATOR, oscillator(-1, 1, np.float32), [0, 60], rank=1, dt=0.1)
    assert solution.lift()[0] == pytest.approx(np.cosh(60), rel=1e-3)


def test_estimate_error_at_a_tiny_amplitude():
    params = oscillator(1, 1e-19, np.float32)
    solution = drb.solve(OSCILLATOR, params, [0, 6], rank=1, dt=1.5)
    q, p = np.array(solution.lift(), float).ravel()
    error = np.hypot(q - 1e-19 * np.cos(6), p + 1e-19 * np.sin(6))
    assert drb.estimate_error(OSCILLATOR, params, solution) == pytest.approx(error, 0.02, abs=0)


@pytest.mark.slow
def test_estimate_error_begins_where_the_run_began():
    first = drb.solve(OSCILLATOR, oscillator(1), [0, 1], rank=1, dt=0.02)
    for state in (first.state(), drb.init(OSCILLATOR, oscillator(1, 3), rank=1, t=1)):
        later = drb.solve(OSCILLATOR, oscillator(4), [1, 2], rank=1, dt=0.02, start=state)
        q, p = np.ravel(drb.lift(OSCILLATOR, state))
        exact = [q * np.cos(2) + p / 2 * np.sin(2), p * np.cos(2) - 2 * q * np.sin(2)]
        error = np.linalg.norm(np.ravel(later.lift()) - exact)
        assert drb.estimate_error(OSCILLATOR, oscillator(4), later) == pytest.approx(error, 0.05)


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


@pytest.mark.slow
@pytest.mark.parametrize("way", ["midpoint", "fixed"])
def test_a_derivative_whose_iteration_diverges_is_never_a_wrong_number(way):
    stiffness = np.array([1.0, 900.0])
    problem = drb.Problem(
        lambda q, p, _: jnp.sum(p**2 + stiffness * q**2) / 2, lambda q: (q, 0 * q)
    )

    def total(q):
        if way == "midpoint":
            return drb.baselines.full_model(problem, q, [0, 0.1], dt=0.1, method=way)[0][-1].sum()
        return (
            drb.baselines.global_model(problem, q, [0, 0.1], basis=np.eye(4), dt=0.1)
            .lift()[0]
            .sum()
        )

    stiff = jax.grad(total)(jnp.array([[1.0, 0.0]]))[0, 1]
    assert np.isnan(stiff) or stiff == pytest.approx((1 - 2.25) / (1 + 2.25))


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


@pytest.mark.slow
def test_a_force_that_is_not_finite_at_the_start_is_named():
    params = {"k": np.array([1, np.inf, 1]), "a": np.ones(3)}
    with pytest.raises(ValueError, match="parameter is infinite in sample 1"):
        drb.solve(OSCILLATOR, params, [0, 1], rank=1, dt=0.1)
    with pytest.raises(ValueError, match="parameter is infinite in sample 1"):
        drb.baselines.full_model(OSCILLATOR, params, [0, 1], dt=0.1)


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


def test_throwing_under_jit_calls_the_host_only_on_a_failure(monkeypatch):
    from dynrb_jax.core import status

    calls = []
    monkeypatch.setattr(status, "_announcer", lambda: lambda *_: calls.append(1) or np.True_)
    run = jax.jit(lambda bad: status.announce(status.flag(bad, Status.BLOW_UP), jnp.ones(())))
    assert (run(False).item(), calls) == (1, [])
    assert (run(True).item(), calls) == (1, [1])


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


@pytest.mark.slow
def test_a_driven_run_says_when_its_times_are_too_coarse():
    params = dict.fromkeys(("k", "a", "f", "pump", "switch", "drag"), np.zeros(1, np.float32))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="times are so far from zero"):
        drb.solve(DRIVEN, params, [1e6, 1e6 + 1], rank=1, dt=0.1)
