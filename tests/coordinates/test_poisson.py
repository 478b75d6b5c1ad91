"""Canonical coordinates for Poisson structures, against dense formulas and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import canonical, structure_of

import dynrb_jax as drb

SIZE = 6
WAVENUMBERS = np.fft.fftfreq(SIZE, 1 / SIZE)
DERIVATIVE = np.fft.ifft(1j * WAVENUMBERS[:, None] * np.fft.fft(np.eye(SIZE), axis=0), axis=0).real
_RANDOM = np.random.default_rng(0).normal(size=(SIZE, SIZE)) / 2
# What the user gives, and the same as a matrix. The derivative has two Casimirs.
STRUCTURES = {
    "regular": (_RANDOM - _RANDOM.T, _RANDOM - _RANDOM.T, "modes"),
    "degenerate": (DERIVATIVE, DERIVATIVE, "modes"),
    "multiplier": (1j * WAVENUMBERS, DERIVATIVE, "fourier"),
}
STARTS = np.random.default_rng(1).normal(size=(5, SIZE)) / 2


def wave_energy(u, s):
    return jnp.sum(u**2 / 2 + u**4 / 4)


@pytest.mark.parametrize("name", STRUCTURES)
def test_poisson_frames_have_the_structure_and_its_frequencies(name):
    given, matrix, by = STRUCTURES[name]
    problem = drb.Problem.poisson(given, wave_energy, jnp.zeros_like)
    once = drb.balance(problem, STARTS, by)
    for frame in (problem.frame, once.frame, drb.balance(once, STARTS, by).frame):
        assert_allclose(structure_of(frame, SIZE), matrix, atol=1e-13)
    omega = np.linalg.eigvalsh(1j * matrix)
    assert_allclose(np.sort(np.abs(frame.frequencies)), omega[omega > 1e-9], rtol=1e-12)
    with pytest.raises(ValueError, match=f'balanced with `by="{by}"`'):
        drb.balance(problem, STARTS, "scale")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "balanced"), [("regular", False), ("degenerate", True), ("multiplier", True)]
)
def test_poisson_solutions_match_scipy_and_keep_their_casimirs(name, balanced):
    given, matrix, by = STRUCTURES[name]
    problem = drb.Problem.poisson(given, wave_energy, jnp.asarray)
    problem = drb.balance(problem, STARTS, by) if balanced else problem
    rank, method = np.linalg.matrix_rank(matrix, 1e-9) // 2, drb.ProjectedRK(order=2)
    u = drb.solve(problem, STARTS, [0, 1], rank=rank, dt=1e-3, method=method).lift()
    for start, end in zip(STARTS, u, strict=True):
        reference = solve_ivp(lambda t, y: matrix @ (y + y**3), (0, 1), start, rtol=1e-9, atol=1e-9)
        assert_allclose(end, reference.y[:, -1], atol=2e-4)
    on_kernel = np.eye(SIZE) - np.linalg.pinv(matrix, 1e-9) @ matrix
    assert_allclose(u @ on_kernel, STARTS @ on_kernel, atol=1e-14)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (np.eye(3), "not skew"),
        (DERIVATIVE + 1e-9, "not skew"),
        (1j * WAVENUMBERS**2, "imaginary and odd"),
        (1j * np.fft.fftshift(np.fft.fftfreq(7)), "imaginary and odd"),
        (1j * WAVENUMBERS + 1, "imaginary and odd"),
        (WAVENUMBERS, "square skew matrix"),
        (1j, "shape of u"),
        (np.zeros((2, 2)), "nothing moves"),
        (np.full((2, 2), np.nan), "finite numbers"),
        (np.broadcast_to(np.int8(1), (4097, 4097)), "4096 rows"),
    ],
)
def test_bad_structures(structure, message):
    with pytest.raises(ValueError, match=message):
        drb.Problem.poisson(structure, wave_energy, jnp.asarray)


def test_a_structure_must_fit_the_state():
    with pytest.raises(ValueError, match="for another shape"):
        drb.init(drb.Problem.poisson(DERIVATIVE, wave_energy, jnp.diff), STARTS, rank=1)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_multiplier_of_wide_range_loses_no_slow_wave(dtype):
    k = np.fft.fftfreq(1024, 1 / 1024)
    problem = drb.Problem.poisson((1j * k**3).astype(dtype), wave_energy, jnp.asarray)
    assert len(problem.frame.casimirs) == 2  # The mean and the Nyquist wave.


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_round_off_in_a_structure_is_no_motion(dtype):
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    matrix = (np.outer(a, b) - np.outer(b, a)).astype(dtype)
    assert drb.Problem.poisson(matrix, wave_energy, jnp.asarray).frame.pairs(300) == 1
    wide_difference = 1j * np.sin(4 * np.pi * np.fft.fftfreq(16).astype(dtype))
    assert len(drb.Problem.poisson(wide_difference, wave_energy, jnp.asarray).frame.casimirs) == 4


def test_a_matrix_of_wide_range_loses_no_slow_pair():
    matrix = np.kron(np.diag([1, 1e-6]), canonical(1)).astype("float32")
    frame = drb.Problem.poisson(matrix, wave_energy, jnp.asarray).frame
    assert_allclose(structure_of(frame, 4), matrix, atol=1e-12)
