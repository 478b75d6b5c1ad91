"""A ratio to a peer means nothing unless the peer solves the same problem, at its full order."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from benchmarks import peers, surfaces
from benchmarks.cases import CONDENSATES, HUMPS, PULSES, refine
from benchmarks.equations import Lattice, Pulses, Water


@pytest.mark.parametrize("peer", [peers.split_step, peers.turning_etd])
def test_the_peers_for_psi_have_order_four_under_a_driven_potential(peer):
    params = drb.models.random_parameters(1, **CONDENSATES)
    a, w, g, lam, kappa, d, tau = (float(params[name][0]) for name in CONDENSATES)
    x, k = np.linspace(-6, 6, 32, endpoint=False), 2 * np.pi * np.fft.fftfreq(32, 12 / 32)

    def velocity(t, psi):
        v = kappa * x**2 / 2 + d * np.tanh(t / tau) ** 2 * np.sin(np.pi * x) ** 2
        v += g * abs(psi) ** 2 + lam * abs(psi) ** 3
        return -1j * (np.fft.ifft(k**2 / 2 * np.fft.fft(psi)) + v * psi)

    start = a * np.exp(-(x**2) / (2 * w**2)) + 0j
    exact = solve_ivp(velocity, (0, 2), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    solve = jax.jit(peer(Lattice(32, 32, 1, 6.0), 2.0))
    runs = [np.asarray(solve(params, steps))[:, 0] for steps in (100, 200)]
    coarse, fine = (np.linalg.norm(q + 1j * p - exact) for q, p in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("equation", "points", "ranges"),
    [(Water(80, 80, 2, 8.0), 64, HUMPS), (Pulses(512, 512, 1, 40.0), 320, PULSES)],
)
def test_a_coarser_grid_keeps_the_given_differences(equation, points, ranges):
    params = drb.models.random_parameters(1, **ranges)
    given, coarse = (
        np.asarray(jax.jit(peers.rk4(e.problem(), 0.2))(params, 20))[:, 0]
        for e in (equation, equation.on(points))
    )
    np.testing.assert_allclose(refine(coarse, equation.given), given, atol=1e-5)


def test_both_surfaces_reproduce_a_polynomial():
    def cubic(p):
        return np.asarray(p["alpha"] * p["beta"] ** 2 - p["beta"] ** 3 + 1)

    new, random = (drb.models.random_parameters(20, seed, **HUMPS) for seed in (0, 1))
    grid = surfaces.chebyshev_nodes(HUMPS, (2, 4))
    interpolated = surfaces.chebyshev_weights(HUMPS, (2, 4), new) @ cubic(grid)
    fitted = surfaces.fit_weights(HUMPS, 3, random, new) @ cubic(random)
    np.testing.assert_allclose([interpolated, fitted], [cubic(new)] * 2, atol=1e-10)
