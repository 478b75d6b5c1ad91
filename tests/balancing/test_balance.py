"""Balanced coordinates and Poisson structures, against dense formulas and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import eigh
from systems import chain, chain_energy, chain_params, exact, stacked

import dynrb_jax as drb

each_way = pytest.mark.parametrize("by", ["fourier", "modes", "scale"])
CHEAP = drb.ProjectedRK(order=2)
POINTS = 4
PARAMS = chain_params(6)


def run(problem, params, rank):
    return drb.solve(problem, params, [0, 1], rank=rank, dt=1e-3, method=CHEAP)


def structure_of(frame, size):
    """T J Tᵀ for the frame's map T from canonical coordinates: B, if the frame is right."""
    pairs = frame.pairs(size)
    t = np.hstack(frame.directions(jnp.eye(pairs, dtype=complex)))[: 2 * pairs].T
    return t @ canonical(pairs) @ t.T


def canonical(pairs):
    return np.kron([[0, 1], [-1, 0]], np.eye(pairs))


def at_rest(hamiltonian, shape, dtype=float):
    return drb.Problem(hamiltonian, lambda s: (jnp.zeros(shape, dtype),) * 2)


def membrane(q, p, mass, stiffness=1):
    slopes = sum((jnp.roll(q, 1, axis) - q) ** 2 for axis in range(q.ndim))
    return jnp.sum(4 * p**2 + mass * q**2 + stiffness * slopes) / 2


def laplacian_symbol(shape):
    return sum(
        4 * np.sin(np.pi * k / n) ** 2 for k, n in zip(np.indices(shape), shape, strict=True)
    )


@pytest.mark.slow
@each_way
def test_frames_are_symplectic_under_jit_and_twice_in_a_row(by):
    once = drb.balance(chain(POINTS), PARAMS, by)
    twice = jax.jit(lambda params: drb.balance(once, params, by))(PARAMS)
    for problem in (once, twice):
        assert_allclose(structure_of(problem.frame, POINTS), canonical(POINTS), atol=1e-13)
    assert_allclose(twice.frame.stamp(POINTS, float), once.frame.stamp(POINTS, float))


@pytest.mark.parametrize("by", ["fourier", "modes"])
@pytest.mark.parametrize("shape", [(7,), (4, 3)], ids=str)
def test_periodic_frequencies(by, shape):
    frame = drb.balance(at_rest(membrane, shape), [1, 3], by).frame
    expected = 2 * np.sqrt(2 + laplacian_symbol(shape)).ravel()
    assert_allclose(np.sort(frame.frequencies), np.sort(expected), rtol=1e-12)
    # In these coordinates the linear flow is a rotation at just those frequencies.
    modes = jnp.eye(len(expected)) * (1 + 2j)
    q, p = (field.reshape(-1, *shape) for field in frame.decode(modes))
    gradients = jax.vmap(jax.grad(membrane, (0, 1)), (0, 0, None))(q, p, 2.0)
    velocity = frame.force(tuple(g.reshape(len(g), -1) for g in gradients))
    assert_allclose(velocity, -1j * frame.frequencies * modes, atol=1e-12)


@pytest.mark.parametrize("by", ["fourier", "modes"])
def test_a_periodic_string_has_exact_frequencies_and_drifts_exactly(by):
    """Its zero mode is a free particle. One long step must then be as good as the true flow."""
    x, speeds = 2 * np.pi * np.arange(7) / 7, jnp.array([1.0, 2.0])
    string = drb.Problem(
        lambda q, p, s: membrane(q, p, mass=0), lambda s: (jnp.cos(x), jnp.full(7, s))
    )
    problem, omega = drb.balance(string, speeds, by), 2 * np.sqrt(laplacian_symbol((7,)))
    assert_allclose(np.sort(problem.frame.frequencies), np.sort(omega), rtol=1e-12)
    q, _ = drb.baselines.full_model(problem, speeds, [0, 3], dt=3, method="exponential")
    assert_allclose(q[-1], np.cos(3 * omega[1]) * np.cos(x) + 12 * speeds[:, None], atol=1e-11)


def test_a_zero_mode_leaves_the_frequencies_of_unequal_masses_exact():
    masses, stretches = np.arange(1.0, 6), np.diff(np.eye(5), axis=0)
    problem = at_rest(lambda q, p, s: jnp.sum(p**2 / masses) / 2 + jnp.sum(jnp.diff(q) ** 2) / 2, 5)
    found = drb.balance(problem, [1], "modes").frame.frequencies
    squares = eigh(stretches.T @ stretches, np.diag(masses), eigvals_only=True)
    assert_allclose(np.sort(found) ** 2, squares, atol=1e-12)


def test_frequencies_with_fixed_ends():
    problem = at_rest(lambda q, p, s: (p @ p + jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 2)) / 2, 7)
    found = drb.balance(problem, [1], "modes").frame.frequencies
    assert_allclose(np.sort(found), 2 * np.sin(np.pi * np.arange(1, 8) / 16), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "points", "dtype"),
    [("fourier", 100_003, "float64"), ("fourier", 2048, "float32"), ("modes", 512, "float32")],
)
@pytest.mark.parametrize("mass", [0, 1])
def test_slow_waves_on_a_fine_grid(by, points, dtype, mass):
    stiffness = (points / (2 * np.pi)) ** 2
    problem = at_rest(functools.partial(membrane, stiffness=stiffness), points, dtype)
    found = drb.balance(problem, np.array([mass], dtype), by).frame.frequencies
    expected = 2 * np.sqrt(mass + stiffness * laplacian_symbol((points,)))
    assert_allclose(np.sort(found), np.sort(expected), rtol=0.1)


def test_waves_below_round_off_get_a_bounded_frequency():
    stiffness = 1e9
    problem = at_rest(functools.partial(membrane, stiffness=stiffness), 2**16, "float32")
    found = drb.balance(problem, np.ones(1, "float32")).frame.frequencies
    error = (np.array(found, float) / 2) ** 2 - 1 - stiffness * laplacian_symbol((2**16,))
    assert np.abs(error).max() < 32 * np.finfo("float32").eps * 4 * stiffness


@functools.cache
def in_units():
    """The chain with q multiplied, and p divided, by the parameter `unit`."""

    def initial(s):
        q, p = chain(POINTS).initial(s)
        return q * s["unit"], p / s["unit"]

    return drb.Problem(lambda q, p, s: chain_energy(q / s["unit"], p * s["unit"], s), initial)


@pytest.mark.slow
@each_way
def test_full_rank_is_the_full_model_in_any_units(by):
    results = []
    for unit in (1, 1e6, 1e-6):
        params = PARAMS | {"unit": np.full(6, unit)}
        q, p = run(drb.balance(in_units(), params, by), params, POINTS).lift()
        results.append(stacked((q / unit, p * unit)))
    assert_allclose(results[0], exact(chain(POINTS), PARAMS, 1), atol=1e-4)
    assert_allclose(results[1:], [results[0]] * 2, atol=1e-11)


@pytest.mark.parametrize("by", ["fourier", "modes"])
def test_a_hessian_with_no_positive_part_is_refused(by):
    problem = at_rest(functools.partial(membrane, stiffness=0), 3)
    for mass in (0, -1):
        with pytest.raises(ValueError, match="no positive part.*without `balance`"):
            drb.balance(problem, [mass], by)


@pytest.mark.parametrize("name", ["a", "g"], ids=["in the state", "only in H"])
def test_a_sample_with_nan_is_named(name):
    params = PARAMS | {name: np.array([1, np.nan, 1, 1, 1, 1])}
    with pytest.raises(ValueError, match="not finite in sample 1"):
        drb.balance(chain(POINTS), params, "scale")
    traced = jax.jit(lambda params: drb.balance(chain(POINTS), params, "scale"))(params)
    with pytest.raises(ValueError, match="not finite in sample 1"):
        drb.init(traced, params, rank=1)


def test_a_traced_refusal_reaches_the_run():
    problem = at_rest(functools.partial(membrane, stiffness=0), 3)
    broken = jax.jit(lambda mass: drb.balance(problem, mass))(jnp.array([-1.0]))
    with pytest.raises(ValueError, match="`balance` cannot apply"):
        drb.init(broken, [-1], rank=1)


def test_other_refusals():
    with pytest.raises(ValueError, match='up to 4096 points.*"fourier"'):
        drb.balance(at_rest(membrane, 4097), [1], "modes")
    with pytest.raises(ValueError, match="`by` must be one of"):
        drb.balance(chain(POINTS), PARAMS, "fft")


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
    u = run(problem, STARTS, np.linalg.matrix_rank(matrix, 1e-9) // 2).lift()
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
