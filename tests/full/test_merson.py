"""One step of the full solver, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dynrb_jax.full.merson import Rates, merson_step

OMEGA, START = np.array([0.0, 1.0, 3.0]), np.array([1, 0.5j, -0.3 + 0.2j])
FORMS = {
    "plain": (None, None),
    "exponential": (OMEGA, None),
    "turning": (None, Rates(0.0, 1.3)),
    "both": (OMEGA, Rates(0.4, 1.3)),
}


def velocity(c, t):
    return -1j * (OMEGA + abs(c) ** 2) * c + jnp.cos(2 * t) * jnp.roll(c, 1)


def one_step(velocity, omega, rates, h):
    return merson_step(velocity, omega, jnp.asarray(START), rates, jnp.array(0.3), jnp.array(h))


@pytest.mark.parametrize("form", FORMS)
def test_a_step_errs_as_its_fifth_power_and_the_estimate_covers_that(form):
    errors = []
    for h in (0.04, 0.02):
        true = solve_ivp(lambda t, c: velocity(c, t), (0.3, 0.3 + h), START, rtol=1e-13, atol=1e-15)
        step = one_step(velocity, *FORMS[form], h)
        errors.append(np.linalg.norm(step.c - true.y[:, -1]))
        assert errors[-1] < 3 * np.linalg.norm(step.error) < 1000 * errors[-1]
    assert errors[0] / errors[1] == pytest.approx(32, rel=0.15)


def test_waves_under_a_parabolic_force_are_exact_at_any_step():
    def forced(c, t):
        return -1j * OMEGA * c + t**2

    true = solve_ivp(
        lambda t, c: forced(c, t), (0.3, 10.3), START, "DOP853", rtol=1e-13, atol=1e-13
    ).y[:, -1]
    np.testing.assert_allclose(one_step(forced, OMEGA, None, 10.0).c, true, atol=1e-9)


def test_free_waves_keep_their_digits_over_many_turns():
    omega = np.concatenate([np.linspace(-40, 40, 801), np.geomspace(1e-12, 1e6, 200)])
    ones, h = jnp.ones(len(omega), complex), jnp.array(1.0)
    found = merson_step(lambda c, t: -1j * omega * c, omega, ones, None, 0 * h, h).c
    assert (np.abs(found - np.exp(-1j * omega)) < 1e-14 * (1 + np.abs(omega))).all()


def test_the_derivative_by_the_frequency_holds_at_every_angle():
    def end(omega):
        ones, h = jnp.ones(len(omega), complex), jnp.array(1.0)
        return merson_step(lambda c, t: -1j * omega * c, omega, ones, None, 0 * h, h).c

    omega = 3 * np.pi * np.arange(40.0)
    slope = jax.jvp(end, (omega,), (np.ones(40),))[1]
    np.testing.assert_allclose(slope, -1j * np.exp(-1j * omega), atol=1e-11)
