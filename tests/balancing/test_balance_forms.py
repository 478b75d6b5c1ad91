"""`balance` on driven, damped, complex and pytree problems, and its choice of scheme."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynrb_jax as drb
from dynrb_jax.balancing import refit_frame
from dynrb_jax.coordinates.files import frame_entries, read_frame
from dynrb_jax.core.archive import open_archive, write_archive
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

    later = np.roll(psi, 3, axis=1) * np.exp(1j * X)
    system, params = check_system(problem, CLOUDS)
    refitted = refit_frame(
        system, frame, (later.real * unit, later.imag / unit), params, np.ones(3)
    )
    assert_allclose(refitted.frequencies, least_remainder(later, CLOUDS["g"]))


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
        # The free mass makes `balance` raise the others, by less than the slowest of them.
        raised = np.sort(frame.frequencies) - np.sqrt(np.sort(squares))
        assert ((raised[1:] > 0) & (raised[1:] < 1)).all()

    @jax.jit
    def maps(frame, c):
        decode, force = frame.real_maps()
        fields = frame.decode(c)
        return frame.encode(fields), force(frame.invert_structure(decode(c)))

    c = np.random.default_rng(0).normal(size=(2, 13)) * (1 + 2j)
    assert_allclose(maps(frame, c), [c, c], atol=1e-12)

    layout = check_system(problem, [1.0])[0].layout
    write_archive(tmp_path / "frame.npz", "frame", frame_entries(frame, layout.dtype))
    with open_archive(tmp_path / "frame.npz") as archive:
        jax.tree.map(np.testing.assert_array_equal, read_frame(archive, layout, 13), frame)
