"""`balance` on every form of problem, in extreme units, and its choice of scheme."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dynrb_jax as drb
from dynrb_jax.coordinates.files import FrameForm
from dynrb_jax.core.archive import open_archive, write_archive
from dynrb_jax.core.schema import Codec
from dynrb_jax.problem.checks import check_system

POINTS = 32
X = np.linspace(-8, 8, POINTS, endpoint=False)
K = 2 * np.pi * np.fft.fftfreq(POINTS, 0.5)


def test_a_driven_energy_is_examined_at_the_given_time_and_without_its_damping():
    problem = drb.Problem(
        lambda q, p, s, t: (p**2 + (1 + t) * q**2) / 2,
        lambda a: (a, a),
        time_dependent=True,
        force=lambda q, p, s, t: (0 * q, -0.1 * jnp.abs(q) * p - 0.1 * q * p**2),
    )
    for t in (0.0, 8.0):
        assert_allclose(drb.balance(problem, [1.0], t=t).frame.frequencies, np.sqrt(1 + t))


@functools.cache
def string(dtype):
    """A ring of springs under a load, at rest but for a wave, in the unit `unit`."""
    x = (2 * np.pi * np.arange(256) / 256).astype(dtype)

    def energy(q, p, s):
        q, p = q / s["unit"] - s["load"] * jnp.cos(3 * x), p * s["unit"]
        return jnp.sum(p**2 + q**2 + 1600 * (jnp.roll(q, 1) - q) ** 2) / 2

    def initial(s):
        return s["unit"] * (s["load"] * jnp.cos(3 * x) + s["wave"] * jnp.sin(x)), 0 * x

    return drb.Problem(energy, initial)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_scheme_follows_any_sample_that_rests_off_centre(dtype):
    for unit in (1, 1e-15, 1e15):
        for load, wave, expected in [
            ([0, 0, 0], [1, 0, 2], False),
            ([0, 1, 0], [1, 0, 2], True),
            ([0, 0, 1e-6], [1, 1, 1e-8], True),
            ([1e-4, 0, 0], [1, 1, 1], False),
        ]:
            params = {"load": load, "wave": wave, "unit": [unit] * 3}
            params = {name: np.array(values, dtype) for name, values in params.items()}
            off_centre = drb.balance(string(dtype), params).frame.off_centre
            assert off_centre if expected else off_centre is None


@pytest.mark.slow
def test_the_scheme_is_data_under_a_trace_and_sees_one_sample_in_many():
    load = np.zeros(20_000)
    params = {"load": load, "wave": 0.01 + load, "unit": 1 + load}
    choose = jax.jit(lambda params: drb.balance(string("float64"), params).frame.off_centre)
    assert choose(params).tolist() is False
    assert choose(params | {"load": np.arange(20_000) == 12_346 + load}).tolist() is True


def condensate(psi, s):
    density, spectrum = psi.real**2 + psi.imag**2, jnp.fft.fft(psi, norm="ortho")
    return jnp.sum(K**2 * jnp.abs(spectrum) ** 2 + X**2 * density + s["g"] * density**2) / 2


def cloud(s):
    return s["a"] * jnp.exp(-(X**2) / 2)


CLOUDS = {"a": np.array([0.8, 1.0, 1.3]), "g": np.array([1.0, 2.0, 3.0])}


def least_remainder(psi, g):
    """k²/2 plus the mean of the potential that ψ feels."""
    density = np.abs(psi) ** 2
    return K**2 / 2 + np.sum(density * (X**2 / 2 + g[:, None] * density)) / density.sum()


@pytest.mark.parametrize("form", ["complex", "real, in other units"])
def test_a_condensate_gets_the_turning_rate_that_leaves_least(form):
    problem, unit = drb.Problem.complex(condensate, cloud), 1
    if form != "complex":
        unit = 50.0
        problem = drb.Problem(
            lambda q, p, s: condensate(q / unit + 1j * unit * p, s) / 2,
            lambda s: (unit * cloud(s), 0 * X),
        )
    frame = drb.balance(problem, CLOUDS).frame
    psi = np.outer(CLOUDS["a"], np.exp(-(X**2) / 2))
    assert_allclose(frame.stretch, unit)
    assert_allclose(frame.frequencies, least_remainder(psi, CLOUDS["g"]))


def test_the_medium_is_probed_where_the_state_lives():
    def energy(q, p, s):
        return jnp.sum(p**2 + (1 + (X - 2) ** 2) * q**2 + (jnp.roll(q, 1) - q) ** 2) / 2

    problem = drb.Problem(energy, lambda a: (0 * X, a * jnp.exp(-((X - 2) ** 2))))
    omega = drb.balance(problem, [1.0, -1.0]).frame.frequencies
    assert_allclose(omega, np.sqrt(1 + 4 * np.sin(K / 4) ** 2))


UNITS = {"ball": 1e9, "free": 1.0, "ring": 1e-9, "sheet": 1.0}
SHAPES = {"ball": (), "free": (), "ring": (5,), "sheet": (2, 3)}


def several_fields(q, p, s):
    q, p = ({name: x[name] * UNITS[name] ** power for name in x} for x, power in ((q, -1), (p, 1)))
    kinetic = sum(jnp.sum(x**2) for x in p.values())
    springs = jnp.sum(q["ring"] ** 2 + (jnp.roll(q["ring"], 1) - q["ring"]) ** 2)
    return (kinetic + springs + 16 * q["ball"] ** 2 + 81 * jnp.sum(q["sheet"] ** 2)) / 2


def several_starts(a):
    q = {name: jnp.full(shape, a * UNITS[name]) for name, shape in SHAPES.items()}
    return q, jax.tree.map(jnp.zeros_like, q)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["fourier", "scale", "modes"])
def test_each_leaf_has_its_own_grid_and_units_and_is_saved(by, tmp_path):
    problem = drb.Problem(several_fields, several_starts)
    frame = drb.balance(problem, [1.0, 2.0], by).frame
    ring = np.sqrt(1 + 4 * np.sin(np.pi * np.arange(5) / 5) ** 2)
    squares = np.array([16, 0, *ring**2, *[81] * 6])
    if by == "scale":
        assert_allclose(np.asarray(frame.stretch)[[0, 1, 7]], [1e9 / 2, 1, 1 / 3])
        assert_allclose(frame.stretch[2:7], 1e-9 / 3**0.25, rtol=0.2)
    elif by == "fourier":
        assert_allclose(frame.frequencies**2, squares)
    else:
        assert_allclose(np.sort(frame.frequencies) ** 2, np.sort(squares))

    @jax.jit
    def maps(frame, c):
        decode, force = frame.real_maps()
        fields = frame.decode(c)
        return frame.encode(fields), force(frame.invert_structure(decode(c)))

    c = np.random.default_rng(0).normal(size=(2, 13)) * (1 + 2j)
    assert_allclose(maps(frame, c), [c, c], atol=1e-12)

    layout = check_system(problem, [1.0])[0].layout
    form = FrameForm(layout, 13)
    write_archive(tmp_path / "frame.npz", "frame", form.write(frame, Codec(layout.dtype)))
    with open_archive(tmp_path / "frame.npz") as archive:
        jax.tree.map(np.testing.assert_array_equal, form.read(archive, Codec(layout.dtype)), frame)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_chain_in_absolute_positions_keeps_its_equilibrium(tmp_path):
    j = np.arange(1, 33)
    wave = np.sin(np.pi * j / 33)

    def energy(q, p, s):
        springs = jnp.diff(q, prepend=0.0, append=33 * s["spacing"])
        return (p @ p + springs @ springs) / 2

    problem = drb.Problem(energy, lambda s: (s["spacing"] * j + 0.01 * wave, jnp.zeros(32)))
    params = {"spacing": np.array([1.0, 1.5, 0.0])}
    problem = drb.balance(problem, params, "modes")
    drb.solve(problem, params, [0, 20], rank=2, dt=1).save(tmp_path / "chain.npz")
    solution = drb.load(tmp_path / "chain.npz")
    assert solution.frame.off_centre
    q, _ = solution.lift()
    expected = 0.01 * wave * np.cos(40 * np.sin(np.pi / 66))
    assert_allclose(q - np.outer(params["spacing"], j), [expected] * 3, atol=1e-7)


MASS, GM, AU = 5.97e24, 1.327e20, 1.496e11


def planet(q, p, s):
    return p @ p / (2 * MASS) - GM * MASS / jnp.linalg.norm(q)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_earth_in_si_units():
    speeds = np.linspace(2.7e4, 3e4, 8)
    problem = drb.Problem(planet, lambda v: (jnp.array([AU, 0]), jnp.array([0, MASS * v])))
    problem = drb.balance(problem, speeds, "scale")
    q, _ = drb.solve(problem, speeds, [0, 3e7], rank=2, dt=86_400).lift()

    def velocity(t, y):
        return [*y[2:], *(-GM / AU**3 * y[:2] / np.linalg.norm(y[:2]) ** 3)]

    orbit = solve_ivp(velocity, (0, 3e7), [1, 0, 0, speeds[0] / AU], rtol=1e-11, atol=1e-18)
    assert_allclose(orbit.y[:2, -1], [0.46730, 0.77513], atol=1e-5)
    assert_allclose(q[0] / AU, orbit.y[:2, -1], atol=2e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_ring_of_planets_is_not_scaled_at_their_sun():
    def initial(angle):
        outward = jnp.array([jnp.cos(angle), jnp.sin(angle), 0])
        return AU * outward, MASS * 3e4 * jnp.cross(jnp.array([0.0, 0, 1]), outward)

    angles = 2 * np.pi * np.arange(6) / 6
    stretch = drb.balance(drb.Problem(planet, initial), angles, "scale").frame.stretch
    assert 1 / 3 < (AU / stretch) / (MASS * 3e4 * stretch) < 3


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("potential", "start", "squared_stretch"),
    [
        (lambda q: 8 * q, (2.0, 0.0), 1 / 2),  # The force over the height stands in for a spring.
        (lambda q: -8 * q**2, (0.0, 0.0), 1 / 4),
        (lambda q: 0 * q, (3.0, 6.0), 1 / 2),
        (lambda q: q**4, (0.0, 5.0), 1),
    ],
    ids=["falling", "on a hilltop", "free", "quartic"],
)
@pytest.mark.slow
def test_scale_always_finds_a_factor(potential, start, squared_stretch):
    problem = drb.Problem(lambda q, p, s: p**2 / 2 + potential(q), lambda s: start)
    assert_allclose(drb.balance(problem, [0.0], "scale").frame.stretch ** 2, squared_stretch)


@pytest.mark.optimised
@pytest.mark.parametrize(("dtype", "widest"), [("float32", 1e25), ("float64", 1e200)])
@pytest.mark.parametrize(
    "by", ["scale", *(pytest.param(by, marks=pytest.mark.slow) for by in ("fourier", "modes"))]
)
def test_units_across_the_range_of_floating_point(by, dtype, widest):
    def energy(q, p, unit):
        q, p = q / unit, p * unit
        return jnp.sum(p**2 / 2 + jnp.cosh(q) + (jnp.roll(q, 1) - q) ** 2)

    start = np.array([0.3, 0.5, 0.1], dtype)
    problem = drb.Problem(energy, lambda unit: (start * unit, 0 * start))
    found = []
    for unit in np.array([1, widest, 1 / widest, widest**0.3], dtype):
        frame = drb.balance(problem, unit[None], by).frame
        (q, _) = frame.synthesize(jnp.eye(3, dtype=np.result_type(dtype, 1j)))
        found.append(np.linalg.svd(np.asarray(q, complex) / unit, compute_uv=False))
    assert_allclose(found[1:], [found[0]] * 3, rtol=300 * np.finfo(dtype).eps ** 0.9)


def spectral(points, half_width):
    x = np.linspace(-half_width, half_width, points, endpoint=False)
    return x, 2 * np.pi * np.fft.fftfreq(points, x[1] - x[0])


@pytest.mark.optimised
@pytest.mark.slow
def test_modes_with_a_transform_in_the_energy():
    x, k = spectral(32, 8)
    start = np.exp(-((x - 0.5) ** 2) / 2)

    def energy(q, p, s):
        slope = jnp.fft.ifft(1j * k * jnp.fft.fft(q + 1j * p))
        return jnp.sum(slope.real**2 + slope.imag**2 + x**2 * (q**2 + p**2)) / 4

    problem = drb.balance(drb.Problem(energy, lambda a: (a * start, 0 * x)), [1.0], "modes")
    q, _ = drb.solve(problem, [1.0], [0, 1], rank=1, dt=0.1).lift()
    kinetic = np.fft.ifft(k[:, None] ** 2 * np.fft.fft(np.eye(32), axis=0), axis=0)
    expected = expm(-0.5j * (kinetic + np.diag(x**2))) @ start
    assert_allclose(expected[16].real, 0.871026, atol=1e-6)
    assert_allclose(q[0], expected.real, atol=1e-9)


@pytest.mark.optimised
@pytest.mark.parametrize("by", ["fourier", "modes", "scale"])
@pytest.mark.slow
def test_transforms_of_any_kind_on_a_plane(by):
    def energy(q, p, s):
        smooth = jnp.fft.irfft2(jnp.fft.rfft2(q), q.shape)
        return jnp.sum(9 * smooth**2 + jnp.abs(jnp.fft.fft(p, axis=0, norm="ortho")) ** 2) / 2

    problem = drb.Problem(energy, lambda a: (jnp.full((4, 6), a), jnp.zeros((4, 6))))
    frame = drb.balance(problem, [1.0, 2.0], by).frame
    assert_allclose(frame.stretch**-2 if by == "scale" else frame.frequencies, 3)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("square", "dtype"),
    [
        (lambda z: jnp.sum(jnp.abs(z) ** 2), "float64"),
        pytest.param(lambda z: jnp.sum(jnp.abs(z) ** 2), "float32", marks=pytest.mark.slow),
        pytest.param(lambda z: jnp.linalg.norm(z) ** 2, "float64", marks=pytest.mark.slow),
    ],
)
def test_a_square_written_with_a_kink(square, dtype):
    x, _ = spectral(128, 10)
    start = (1 / np.cosh(x)).astype(dtype)

    def energy(q, p, s):
        psi = jax.lax.complex(q, p)
        return square((jnp.roll(psi, -1) - psi) * (128 / 20)) / 4

    problem = drb.Problem(energy, lambda a: (a * start, 0 * start))
    omega = drb.balance(problem, np.ones(1, dtype)).frame.frequencies
    assert_allclose(np.ptp(omega), 2 * (128 / 20) ** 2, rtol=1e-5)
    assert_allclose(omega.max(), 81.9, atol=0.3)
