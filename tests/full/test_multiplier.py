"""Full solves of an H with Fourier transforms of its own, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from dynrb_jax.full import stepping
from dynrb_jax.full.solver import FullSolver, first_control
from dynrb_jax.full.splittings import OwnFourier
from dynrb_jax.problem.checks import check_system

X, K = np.linspace(0, 2 * np.pi, 16, endpoint=False), np.fft.fftfreq(16, 1 / 16)
TS = np.array([0, 0.5])
# Only the last sample has a `rare` term.
PARAMS = {"m": np.array([0.7, 1.0, 1.4]), "rare": np.array([0, 0, 1e-3])}


def density(psi):
    return psi.real**2 + psi.imag**2


def kinetic(psi, s):
    # The odd part tells a wavenumber from its opposite.
    return jnp.sum((K**2 + 0.3 * K) * density(jnp.fft.fft(psi))) / (32 * s["m"])


def hartree(psi):
    return jnp.sum(np.exp(-(K**2)) * density(jnp.fft.fft(density(psi)))) / 32


# Each with whether a multiplier can stand in for its linear transforms.
ENERGIES = {
    "constant": (lambda psi, s, t: kinetic(psi, s), True),
    "beside a nonlocal term": (lambda psi, s, t: kinetic(psi, s) + hartree(psi), True),
    "driven": (lambda psi, s, t: (1 + t) * kinetic(psi, s), False),
    "squared": (lambda psi, s, t: 0.1 * kinetic(psi, s) ** 2, False),
    "uneven": (lambda psi, s, t: kinetic((1 + s["rare"] * np.cos(X)) * psi, s), False),
    "seeing the phase": (lambda psi, s, t: kinetic(psi + s["rare"] * psi.conj(), s), False),
    "displaced": (lambda psi, s, t: kinetic(psi + s["rare"] * np.cos(X), s), False),
}


def start(s):
    return jnp.exp(np.cos(X) + 1j * np.sin(2 * X)) / 3


def by_scipy(hamiltonian, sample):
    velocity = jax.jit(lambda t, psi: -0.5j * jax.grad(hamiltonian)(psi, sample, t).conj())
    return solve_ivp(velocity, TS, start(sample), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("name", ENERGIES)
def test_a_multiplier_stands_in_only_where_it_is_exact(name, monkeypatch):
    (energy, exact), used, local = ENERGIES[name], [], stepping.local_gradient
    monkeypatch.setattr(stepping, "local_gradient", lambda *x: used.append(1) or local(*x))

    def hamiltonian(psi, s, t):
        return energy(psi, s, t) + jnp.sum(density(psi) * (density(psi) + t * np.sin(X)))

    problem = drb.Problem.complex(hamiltonian, start, time_dependent=True)
    system, _ = check_system(problem, PARAMS)
    fields = FullSolver(system, OwnFourier(), 3)(PARAMS, TS, first_control(system, TS, 1e-8)).fields
    for index, found in enumerate(fields[:, -1, :16] + 1j * fields[:, -1, 16:]):
        sample = {key: values[index] for key, values in PARAMS.items()}
        np.testing.assert_allclose(found, by_scipy(hamiltonian, sample), atol=1e-6)
    assert bool(used) == exact


def test_a_large_leaf_feeds_a_small_one_however_weakly():
    def hamiltonian(psi, s):
        large, small = (jnp.fft.fft(psi[name]) for name in "ab")
        coupling = 1e-14 * (large.conj() * small).real
        return jnp.sum(K**2 * (density(large) + density(small)) + 2 * coupling) / 16

    problem = drb.Problem.complex(hamiltonian, lambda s: {"a": 1e14 + 0 * X, "b": 1 + 0 * X})
    system, _ = check_system(problem, PARAMS)
    fields = FullSolver(system, OwnFourier(), 3)(PARAMS, TS, first_control(system, TS, 1e-5)).fields
    np.testing.assert_allclose(fields[:, -1, 16:32] + 1j * fields[:, -1, 48:], 1 - 0.5j, atol=1e-6)
