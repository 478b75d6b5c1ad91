"""The examples recover what they set out to."""

import numpy as np
import pytest

from examples import learn_hamiltonian, recover_hump, sobol_indices

pytestmark = pytest.mark.slow


def test_the_hump_is_recovered_from_noisy_gauges():
    assert recover_hump.main() == pytest.approx(recover_hump.TRUTH, rel=0.01)


def test_the_stiffness_is_learned_from_trajectories():
    assert learn_hamiltonian.main() == pytest.approx(learn_hamiltonian.TRUTH, rel=1e-3)


def central_density_by_splitting(a, w, g, dt=0.01):
    """At each of the example's times, by Strang's splitting on the model's grid."""
    x, spacing = np.linspace(-40, 40, 256, endpoint=False, retstep=True)
    drift = np.exp(-1j * dt * (1 - np.cos(2 * np.pi * np.fft.fftfreq(256))) / spacing**2)
    psi, found = a[..., None] / np.cosh(w[..., None] * x) + 0j, []
    for gap in np.diff(sobol_indices.TIMES, prepend=0):
        for _ in range(round(gap / dt)):
            psi *= np.exp(0.5j * dt * g[..., None] * abs(psi) ** 2)
            psi = np.fft.ifft(drift * np.fft.fft(psi))
            psi *= np.exp(0.5j * dt * g[..., None] * abs(psi) ** 2)
        found.append(abs(psi[..., 128]) ** 2)
    return np.array(found)


def test_sobol_indices_are_those_of_full_solves_by_quadrature():
    nodes, weights = np.polynomial.legendre.leggauss(5)
    values = central_density_by_splitting(*np.meshgrid(*[1 + 0.1 * nodes] * 3, indexing="ij"))

    def mean(x, axes=(1, 2, 3)):
        x = np.broadcast_to(x, values.shape)
        for axis in axes:
            x = np.average(x, axis, weights, keepdims=True)
        return x

    def share_of(averaged):
        """Of the variance, what is left once these parameters are averaged out."""
        left, whole = (mean((x - mean(values)) ** 2) for x in (mean(values, averaged), values))
        return (left / whole).ravel()

    first = np.transpose([share_of({1, 2, 3} - {axis}) for axis in (1, 2, 3)])
    total = np.transpose([1 - share_of({axis}) for axis in (1, 2, 3)])
    found = sobol_indices.main(n=512)
    np.testing.assert_allclose(found.first_order, first, atol=0.015)
    np.testing.assert_allclose(found.total_order, total, atol=0.015)
