"""The exponential scheme that turns with a state whose phase H ignores."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynrb_jax as drb

X = np.linspace(-8, 8, 48, endpoint=False)
K = 2 * np.pi * np.fft.fftfreq(48, 1 / 3)
PARAMS = {"a": np.array([0.8, 1.0, 1.3]), "g": np.array([1.0, 2.0, 3.0])}


def energy(psi, s, t):
    density, spectrum = psi.real**2 + psi.imag**2, jnp.fft.fft(psi, norm="ortho")
    trap = X**2 * (1 + s["g"] * jnp.sin(t) / 10)
    kinetic = K**2 * (spectrum.real**2 + spectrum.imag**2)
    return jnp.sum(kinetic + trap * density + s["g"] * density**2) / 2


def cloud(s):
    return s["a"] * jnp.exp(-(X**2) / 2)


@functools.cache
def condensate():
    problem = drb.balance(drb.Problem.complex(energy, cloud, time_dependent=True), PARAMS)
    assert problem.frame.may_turn
    return problem


def by_scipy(a, g, end):
    def velocity(t, psi):
        potential = X**2 / 2 * (1 + g * np.sin(t) / 10) + g * abs(psi) ** 2
        return -1j * (np.fft.ifft(K**2 / 2 * np.fft.fft(psi)) + potential * psi)

    start = a * np.exp(-(X**2) / 2) + 0j
    return solve_ivp(velocity, (0, end), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    "order",
    [
        2,
        pytest.param(3, marks=pytest.mark.slow),
        pytest.param(4, marks=[pytest.mark.slow, pytest.mark.optimised]),
    ],
)
def test_it_has_its_full_order_and_keeps_a_ground_state(order):
    solve = functools.partial(drb.solve, condensate(), rank=3, method=drb.ProjectedRK(order))
    exact = np.array([by_scipy(a, g, 1) for a, g in zip(*PARAMS.values(), strict=True)])
    coarse, fine = (
        np.linalg.norm(solve(PARAMS, [0, 1], dt=dt).lift() - exact) for dt in (1 / 100, 1 / 200)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)

    # Without g, the start only turns, and the scheme is exact.
    psi = solve(PARAMS | {"g": np.zeros(3)}, [0, 1], dt=0.02).lift()
    assert_allclose(psi, np.outer(PARAMS["a"], np.exp(-(X**2) / 2 - 0.5j)), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_its_gradient_matches_a_finite_difference():
    @jax.jit
    def centre(g):
        solution = drb.solve(condensate(), PARAMS | {"g": g}, [0, 0.5], rank=3, dt=0.05)
        return solution.lift()[0, 24].real

    g, direction = PARAMS["g"], np.array([1.0, -2.0, 0.5])
    difference = (centre(g + 1e-5 * direction) - centre(g - 1e-5 * direction)) / 2e-5
    assert_allclose(jax.grad(centre)(g) @ direction, difference, rtol=1e-6)


@pytest.mark.slow
def test_a_saved_run_resumes_by_the_same_scheme(tmp_path):
    solve = functools.partial(drb.solve, params=PARAMS, rank=3, dt=0.05)
    whole = solve(condensate(), ts=[0, 0.5, 1])
    whole.save(tmp_path / "run.npz")
    loaded = drb.load(tmp_path / "run.npz", condensate(), PARAMS)
    assert loaded.frame.may_turn
    onward = solve(condensate(), ts=[0.5, 1], start=loaded.state(1))
    assert_allclose(onward.lift(), whole.lift(), atol=1e-10)


def test_a_damped_state_keeps_the_scheme_that_stands_still():
    damped = drb.Problem.complex(energy, cloud, time_dependent=True, force=lambda psi, s, t: -psi)
    assert not drb.balance(damped, PARAMS).frame.may_turn
