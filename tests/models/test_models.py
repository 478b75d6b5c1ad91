import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from dynrb_jax import models

SAMPLES = {
    models.shallow_water: {"alpha": 0.12, "beta": 0.7},
    models.wave: {"c": 1.3, "beta": 0.7},
    models.schrodinger: {"a": 1.1, "w": 0.9, "g": 1.2},
    models.fput: {"a": 0.1, "alpha": 0.25, "beta": 0.15},
    models.kdv: {"a": 0.5, "w": 0.5},
    models.barrier: {"v": 0.4, "b": 0.7},
}
every_model = pytest.mark.parametrize("model", SAMPLES, ids=lambda model: model.__name__)


def field(problem, q, p, sample):
    dq, dp = jax.jit(jax.grad(lambda q, p: problem.hamiltonian(q, p, sample), (0, 1)))(q, p)
    return np.asarray(dp), -np.asarray(dq)


def start(problem, sample):
    return np.asarray(jax.jit(lambda s: problem.initial(s))(sample))


def noise(*shape):
    return np.random.default_rng(0).normal(size=(2, *shape))


def grid(half_width, points):
    return half_width * (2 * np.arange(points) / points - 1)


def laplacian(u, spacing):
    neighbours = sum(np.roll(u, 1, axis) + np.roll(u, -1, axis) for axis in range(u.ndim))
    return (neighbours - 2 * u.ndim * u) / spacing**2


@pytest.mark.parametrize(("dims", "length"), [(1, 20), (2, 16)])
def test_shallow_water_is_mass_balance_and_bernoulli(dims, length):
    def d(u, axis):
        return (np.roll(u, -1, axis) - np.roll(u, 1, axis)) / (2 * length / 12)

    h, phi = noise(*[12] * dims)
    dh, dphi = field(models.shallow_water(12, dims), h, phi, {})
    np.testing.assert_allclose(dh, -sum(d(h * d(phi, i), i) for i in range(dims)), atol=1e-12)
    np.testing.assert_allclose(dphi, -h - sum(d(phi, i) ** 2 for i in range(dims)) / 2, atol=1e-12)


def test_shallow_water_starts_as_in_the_paper():
    params = models.parameter_grid(10, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    h, phi = jax.jit(jax.vmap(lambda s: models.shallow_water().initial(s)))(params)
    assert h.shape == (100, 1000)
    assert not np.any(phi)
    values = np.linalg.svd(h, compute_uv=False)
    np.testing.assert_allclose(values[:5], [320.7, 2.503, 1.129, 0.494, 0.1118], rtol=1e-3)


def test_the_basin_starts_as_a_round_hump():
    x = grid(8, 128)
    h, _ = start(models.shallow_water(dims=2), SAMPLES[models.shallow_water])
    np.testing.assert_allclose(h, 1 + 0.12 * np.exp(-0.7 * (x[:, None] ** 2 + x**2)))


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_the_wave_equation(dims):
    q, p = noise(*[12] * dims)
    dq, dp = field(models.wave(12, dims), q, p, SAMPLES[models.wave])
    np.testing.assert_allclose(dq, p)
    np.testing.assert_allclose(dp, 1.3**2 * laplacian(q, 20 / 12), atol=1e-12)


def test_waves_follow_dalembert():
    x, params = grid(10, 1000), models.parameter_grid(2, c=(0.9, 1.1), beta=0.7)
    q, _ = drb.baselines.full_model(models.wave(), params, [0, 4], dt=0.01)
    shift = 4 * np.array([[0.9], [1.1]])
    exact = (np.exp(-0.7 * (x - shift) ** 2) + np.exp(-0.7 * (x + shift) ** 2)) / 2
    np.testing.assert_allclose(q[-1], exact, atol=2e-4)


@pytest.mark.parametrize(("dims", "length"), [(1, 80), (2, 32)])
def test_the_schrodinger_equation(dims, length):
    q, p = noise(*[12] * dims)
    dq, dp = field(models.schrodinger(12, dims), q, p, SAMPLES[models.schrodinger])
    psi = q + 1j * p
    expected = 1j * (laplacian(psi, length / 12) / 2 + 1.2 * abs(psi) ** 2 * psi)
    np.testing.assert_allclose(dq + 1j * dp, expected, atol=1e-12)


def test_a_schrodinger_soliton_only_turns_its_phase():
    problem, sample = models.schrodinger(), {"a": 0.9, "w": 1.08, "g": 1.44}
    q, p = start(problem, sample)
    np.testing.assert_allclose(q, 0.9 / np.cosh(1.08 * grid(40, 2048)))
    dq, dp = field(problem, q, p, sample)
    np.testing.assert_allclose(dq + 1j * dp, 0.5j * 1.08**2 * q, atol=1e-3)


def test_the_chain_obeys_newton():
    def tension(r):
        return r + 0.25 * r**2 + 0.15 * r**3

    q, p = noise(7)
    dq, dp = field(models.fput(7), q, p, SAMPLES[models.fput])
    x = [0, *q, 0]
    forces = [tension(x[j + 1] - x[j]) - tension(x[j] - x[j - 1]) for j in range(1, 8)]
    np.testing.assert_allclose(dq, p)
    np.testing.assert_allclose(dp, forces)


def test_the_linear_chain_starts_in_its_lowest_normal_mode():
    problem, sample = models.fput(32), {"a": 0.1, "alpha": 0.0, "beta": 0.0}
    q, p = start(problem, sample)
    assert q[0] == pytest.approx(0.1, rel=0.01)
    omega = 2 * np.sin(np.pi / 66)
    np.testing.assert_allclose(field(problem, q, p, sample)[1], -(omega**2) * q, atol=1e-14)


@pytest.fixture(scope="module")
def solitons():
    params = models.parameter_grid(5, a=(0.45, 0.55), w=(0.45, 0.55))
    problem = drb.balance(models.kdv(128), params)
    return params, np.asarray(drb.solve(problem, params, [0, 2], rank=8, dt=0.02).lift())


def kdv_start(params):
    a, w = (np.asarray(params[name])[:, None] for name in "aw")
    return a / np.cosh(w * grid(20, 128)) ** 2


@pytest.mark.optimised
def test_reduced_kdv_agrees_with_scipy(solitons):
    params, u = solitons
    ik = 2j * np.pi * np.fft.rfftfreq(128, 40 / 128)

    def velocity(t, u):
        return np.fft.irfft(-ik * np.fft.rfft(3 * u**2 + laplacian(u, 40 / 128)))

    for sample in (0, 4, 20):
        u0 = kdv_start(params)[sample]
        full = solve_ivp(velocity, (0, 2), u0, method="DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
        np.testing.assert_allclose(u[sample], full, atol=5e-5)


def test_a_kdv_soliton_travels_at_twice_its_height(solitons):
    params, u = solitons
    assert (params["a"][12], params["w"][12]) == pytest.approx((0.5, 0.5))
    # The coarse grid slows it by about 1%.
    np.testing.assert_allclose(u[12], 0.5 / np.cosh((grid(20, 128) - 2) / 2) ** 2, atol=5e-3)


def test_kdv_keeps_its_casimirs(solitons):
    params, u = solitons
    casimirs = np.stack([np.ones(128), (-1.0) ** np.arange(128)], axis=1)
    np.testing.assert_allclose((u - kdv_start(params)) @ casimirs, 0, atol=1e-13)


@every_model
def test_equal_arguments_share_compiled_code(model):
    traces = []
    function = jax.jit(lambda problem: traces.append(None))
    for points in (16, np.int64(16), 18):
        function(model(points))
    assert len(traces) == 2


@every_model
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_type_follows_the_parameters(model, dtype):
    def state_and_energy(sample):
        fields = jax.tree.leaves(model(16).initial(sample))
        return *fields, model(16).hamiltonian(*fields, sample)

    sample = {name: jax.ShapeDtypeStruct((), dtype) for name in SAMPLES[model]}
    assert all(jnp.finfo(x.dtype).dtype == dtype for x in jax.eval_shape(state_and_energy, sample))


@pytest.mark.slow
# The barrier's H divides by a parameter.
@pytest.mark.parametrize("model", [model for model in SAMPLES if model is not models.barrier])
def test_the_polynomial_evaluator_applies(model):
    def step(params):
        state = drb.init(problem, params, rank=1)
        return drb.step(problem, params, state, 0.01, evaluator="polynomial")

    problem = model(8)
    jax.eval_shape(step, models.random_parameters(3, **SAMPLES[model]))


@every_model
def test_bad_points_and_parameters_are_refused(model):
    with pytest.raises(TypeError, match="`points` must be an integer"):
        model(10.5)
    with pytest.raises(ValueError, match="`points` must be at least"):
        model(0)
    with pytest.raises(TypeError, match="takes a dict"):
        drb.init(model(8), np.ones(3), rank=1)
    for name in SAMPLES[model]:
        others = {other: np.ones(3) for other in SAMPLES[model] if other != name}
        with pytest.raises(ValueError, match=rf"needs the parameters \['{name}'\]"):
            drb.init(model(8), others, rank=1)
    with pytest.raises(ValueError, match="one number for each sample"):
        drb.init(model(8), dict.fromkeys(SAMPLES[model], np.ones((3, 8))), rank=1)


@pytest.mark.parametrize("dims", [0, 4, 1.0, True])
def test_bad_dims_are_refused(dims):
    with pytest.raises((TypeError, ValueError), match="`dims`"):
        models.wave(dims=dims)


def test_the_parameter_grid():
    params = models.parameter_grid(2, a=(0, 1), fixed=5, b=(2, 3))
    assert {name: x.tolist() for name, x in params.items()} == {
        "a": [0, 0, 1, 1],
        "fixed": [5, 5, 5, 5],
        "b": [2, 3, 2, 3],
    }


def test_random_parameters_are_uniform_independent_and_repeatable():
    a, b = map(np.asarray, models.random_parameters(4000, a=(1, 2), b=(-3, 0)).values())
    np.testing.assert_allclose(np.quantile(a, [0, 0.25, 1]), [1, 1.25, 2], atol=0.03)
    np.testing.assert_allclose(np.quantile(b, [0, 0.5, 1]), [-3, -1.5, 0], atol=0.1)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.05
    np.testing.assert_array_equal(models.random_parameters(5, a=(1, 2), b=(-3, 0))["b"], b[:5])
    assert models.random_parameters(5, seed=1, a=(1, 2), b=(-3, 0))["a"][0] != a[0]


@pytest.mark.parametrize("sampler", [models.parameter_grid, models.random_parameters])
def test_bad_ranges_are_refused(sampler):
    for bad in [(2, 1), (0, 1, 2), (0, np.inf), "wide", None]:
        with pytest.raises((TypeError, ValueError), match="`a` must be"):
            sampler(3, a=bad)
    with pytest.raises(ValueError, match="at least one parameter"):
        sampler(3)
    with pytest.raises(ValueError, match="`count`"):
        sampler(0, a=(0, 1))


LATTICE = {"a": 1.0, "w": 1.5, "g": 2.0, "lam": 0.2, "kappa": 0.5, "d": 10.0, "tau": 1.5}


@pytest.mark.parametrize("dims", [1, 2, 4])
def test_the_lattice_is_the_gross_pitaevskii_equation(dims):
    real, imaginary = noise(*[5] * dims)
    psi, problem = real + 1j * imaginary, models.lattice(5, dims)
    x = np.array(np.meshgrid(*[np.linspace(-6, 6, 5, endpoint=False)] * dims))
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(5, 12 / 5)] * dims))
    potential = (x**2 / 4 + 10 * np.tanh(1 / 1.5) ** 2 * np.sin(np.pi * x) ** 2).sum(axis=0)
    kinetic = np.fft.ifftn((k**2).sum(axis=0) / 2 * np.fft.fftn(psi))
    expected = kinetic + (potential + 2 * abs(psi) ** 2 + 0.2 * abs(psi) ** 3) * psi
    gradient = jax.jit(jax.grad(problem.hamiltonian))(psi, LATTICE, 1.0)
    np.testing.assert_allclose(gradient.conj() / 2, expected, atol=1e-11)
    np.testing.assert_allclose(problem.initial(LATTICE), np.exp(-(x**2).sum(axis=0) / 4.5))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_lattice_has_a_hessian_where_there_are_no_atoms(dtype):
    hamiltonian = models.lattice(4, 1).hamiltonian
    hessian = jax.jit(jax.hessian(lambda q: hamiltonian(q + 0j, LATTICE, 0.0)))
    assert np.isfinite(hessian(np.zeros(4, dtype))).all()


def test_the_barrier_is_the_schrodinger_equation_in_the_distance_gone():
    real, imaginary = noise(12)
    psi, x, k = real + 1j * imaginary, grid(20, 12), 2 * np.pi * np.fft.fftfreq(12, 40 / 12)
    kinetic = np.fft.ifft(k**2 / 2 * np.fft.fft(psi))
    expected = kinetic + (0.7 * np.exp(-2 * x**2) - 1.3 * abs(psi) ** 2) * psi
    gradient = jax.jit(jax.grad(models.barrier(12).hamiltonian))(psi, {"v": 0.4, "b": 0.7})
    np.testing.assert_allclose(0.4 * gradient.conj() / 2, expected, atol=1e-12)


def test_without_the_barrier_a_soliton_of_unit_mass_moves_left_at_unit_speed():
    problem, sample, x = models.barrier(), {"v": 0.4, "b": 0.0}, grid(20, 256)
    psi = start(problem, sample)
    rate = -0.5j * jax.jit(jax.grad(problem.hamiltonian))(psi, sample).conj()
    density = 0.325 / np.cosh(0.65 * (x - 10)) ** 2
    np.testing.assert_allclose(abs(psi) ** 2, density)
    assert density.sum() * 40 / 256 == pytest.approx(1, rel=1e-5)
    # The tail that the box cuts off sends out a ripple.
    slope = -1.3 * np.tanh(0.65 * (x - 10)) * density
    np.testing.assert_allclose(2 * (psi.conj() * rate).real, slope, atol=5e-3)
