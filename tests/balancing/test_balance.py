"""Balanced coordinates, against dense formulas and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from systems import canonical, chain, chain_energy, chain_params, exact, stacked, structure_of

import dynrb_jax as drb

each_way = pytest.mark.parametrize("by", ["fourier", "modes", "scale"])
CHEAP = drb.ProjectedRK(order=2)
POINTS = 4
PARAMS = chain_params(6)


def run(problem, params, rank):
    return drb.solve(problem, params, [0, 1], rank=rank, dt=1e-3, method=CHEAP)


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
