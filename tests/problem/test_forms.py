"""Driven, damped, complex and pytree problems, through the whole product."""

import collections
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forms import FORMS, PARAMS, TS, Fields, X, by_scipy, density, rows
from jax.sharding import Mesh
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dynrb_jax as drb
from dynrb_jax.problem.checks import check_system

METHOD, DT, CLOSE = drb.ProjectedRK(order=2), 1e-3, 1e-5
NEW = {"a": np.array([0.7, 0.9]), "g": np.array([0.45, 0.3])}

slow = pytest.mark.slow
each_form = pytest.mark.parametrize(
    "name", ["fields", "complex", pytest.param("poisson", marks=slow)]
)
two_forms = pytest.mark.parametrize("name", ["fields", "complex"])


def run(name, params=PARAMS, ts=TS, function=drb.solve, **options):
    problem, rank, _ = FORMS[name]
    options = {"rank": rank, "dt": DT, "method": METHOD, "evaluator": "lifted"} | options
    return function(options.pop("problem", problem), params, ts, **options)


solved = functools.cache(run)


@functools.cache
def exact(name):
    return by_scipy(FORMS[name])


def parts(name, state):
    return state if name == "fields" else (state,)


# Closed forms

OSCILLATOR = drb.Problem(
    lambda q, p, s, t: (p**2 + q**2) / 2 - s["push"] * q * jnp.cos(t),
    lambda s: (1.0, 0.0),
    time_dependent=True,
    force=lambda q, p, s, t: (0, -2 * s["damping"] * p),
)


def oscillate(end, push=0.0, damping=0.0):
    params = {"push": [push], "damping": damping}
    solution = drb.solve(OSCILLATOR, params, [0, end], rank=1, dt=1e-3, method=METHOD)
    assert solution.status == drb.Status.OK
    return solution.lift()[0][0]


def test_an_oscillator_at_resonance_grows_linearly():
    assert_allclose(oscillate(50, push=3.0), np.cos(50) + 1.5 * 50 * np.sin(50), atol=2e-3)


def test_a_damped_oscillator_decays():
    w = np.sqrt(1 - 0.1**2)
    expected = np.exp(-1) * (np.cos(10 * w) + 0.1 / w * np.sin(10 * w))
    assert_allclose(oscillate(10, damping=0.1), expected, atol=1e-6)


@slow
def test_a_soliton_turns_at_half_its_squared_amplitude():
    x, k = np.linspace(-16, 16, 128, endpoint=False), 2 * np.pi * np.fft.fftfreq(128, 0.25)

    def energy(psi, a):
        return jnp.sum(density(jnp.fft.ifft(k * jnp.fft.fft(psi))) - density(psi) ** 2) / 2

    a = np.linspace(0.9, 1.1, 12)
    problem = drb.balance(drb.Problem.complex(energy, lambda a: a / jnp.cosh(a * x)), a)
    psi = drb.solve(problem, a, [0, 2], rank=6, dt=0.02).lift()
    a = a[:, None]
    assert_allclose(psi, a / np.cosh(a * x) * np.exp(1j * a**2), atol=2e-5)


# Each form against SciPy


@each_form
def test_solve(name):
    lifted = solved(name).lift()
    assert_allclose(rows(lifted), exact(name), atol=CLOSE)
    start = jax.vmap(FORMS[name].problem.initial)(PARAMS)
    assert jax.tree.structure(lifted) == jax.tree.structure(start)
    assert jax.tree.map(np.shape, lifted) == jax.tree.map(np.shape, start)


@each_form
def test_moments_energy_and_observables(name):
    solution, states = solved(name), exact(name)
    as_row = functools.partial(jax.tree.map, lambda x: x[None])
    assert_allclose(rows(as_row(solution.mean()))[0], states.mean(axis=0), atol=CLOSE)
    variance = rows(as_row(solution.variance()))[0]
    assert np.isrealobj(variance)
    assert_allclose(variance, states.var(axis=0), atol=CLOSE)
    energy = jax.jit(lambda x, t: jax.vmap(lambda x: FORMS[name].problem.hamiltonian(*x, t))(x))
    expected = [energy((*parts(name, solution.lift(i)), PARAMS), t) for i, t in enumerate(TS)]
    assert_allclose(solution.energy(), expected, atol=1e-12)
    observed = solution.observe(lambda *args: {"state": args[:-1], "g": args[-1]["g"]})
    assert_allclose(rows(observed["state"]), states, atol=CLOSE)
    assert_array_equal(observed["g"], PARAMS["g"])
    traces = solution.observe(lambda *args: args[:-1], [2, 0])
    assert_allclose(rows(jax.tree.map(lambda x: x[0], traces)), states, atol=CLOSE)
    quartiles = np.quantile(density(states) if name == "complex" else states, [0.25, 0.75], axis=0)
    assert_allclose(rows(solution.quantile([0.25, 0.75])), quartiles, atol=CLOSE)


@each_form
def test_saved_resumed_and_run_backward(name, tmp_path):
    solution, path = solved(name), tmp_path / "run.npz"
    solution.save(path)
    alone, whole = drb.load(path), drb.load(path, FORMS[name].problem, PARAMS)
    assert eqx.tree_equal(whole.lift(), solution.lift())
    assert_array_equal(whole.energy(), solution.energy())
    assert_array_equal(rows(alone.lift()), rows(solution.lift()))
    assert (alone.evaluator, alone.error, alone.sampling_error) == ("lifted", None, None)
    onward = run(name, ts=(0.75, 0.875, 1.0), start=alone.state(1))
    assert jax.tree.structure(onward.lift()) == jax.tree.structure(solution.lift())
    assert_allclose(rows(onward.lift()), exact(name), atol=CLOSE)
    back = run(name, ts=TS[::-1], start=whole.state())
    assert_allclose(rows(back.lift()), rows(solution.lift(0)), atol=CLOSE)


@slow
@pytest.mark.parametrize(
    ("name", "evaluator"), [("fields", "lifted"), *((name, "polynomial") for name in FORMS)]
)
def test_fit(name, evaluator, tmp_path):
    surrogate = run(name, function=drb.fit, evaluator=evaluator)
    if evaluator == "polynomial":
        surrogate.save(tmp_path / "fit.npz")
        surrogate = drb.load(tmp_path / "fit.npz", FORMS[name].problem)
    lifted = surrogate(NEW).lift()
    assert jax.tree.structure(lifted) == jax.tree.structure(solved(name).lift())
    assert_allclose(rows(lifted), by_scipy(FORMS[name], NEW), atol=CLOSE)


@slow
@two_forms
def test_steps(name):
    problem, rank, _ = FORMS[name]
    state = drb.init(problem, PARAMS, rank=rank, t=TS[0])
    state, infos = jax.lax.scan(
        lambda state, dt: drb.step(problem, PARAMS, state, dt, METHOD), state, np.full(500, DT)
    )
    assert not infos.status.any()
    assert_allclose(rows(drb.lift(problem, state)), exact(name), atol=CLOSE)


@slow
@two_forms
def test_gradient_of_an_observable(name):
    def squares(*args):
        return sum(jnp.sum(density(x)) for x in jax.tree.leaves(args[:-1]))

    def shifted(h):
        return {"a": PARAMS["a"] + h, "g": PARAMS["g"] - 2 * h}

    found = jax.grad(lambda h: run(name, shifted(h)).observe(squares).sum())(0.0)
    up, down = (np.sum(density(by_scipy(FORMS[name], shifted(h)))) for h in (1e-5, -1e-5))
    assert_allclose(found, (up - down) / 2e-5, rtol=1e-4)


@slow
@each_form
def test_balanced_on_a_mesh(name):
    by = {"fields": "scale", "complex": "fourier", "poisson": "modes"}[name]
    problem = drb.balance(FORMS[name].problem, PARAMS, by, t=TS[0])
    solution = run(name, problem=problem, mesh=Mesh(jax.devices()[:3], "samples"))
    assert_allclose(rows(solution.observe(lambda *args: args[:-1])), exact(name), atol=CLOSE)


@slow
@each_form
def test_the_full_model_and_the_estimate_of_the_error(name):
    problem = FORMS[name].problem
    full = drb.baselines.full_model(problem, PARAMS, TS, dt=0.01)
    assert_allclose(rows(jax.tree.map(lambda x: x[-1], full)), exact(name), atol=1e-7)
    coarse = run(name, dt=0.05)
    error = np.linalg.norm(rows(coarse.lift()) - exact(name))
    assert_allclose(drb.estimate_error(problem, PARAMS, coarse), error, rtol=0.1)


@slow
def test_a_global_basis_of_several_fields():
    problem, rank, _ = FORMS["fields"]
    problem = eqx.tree_at(lambda p: p.force, problem, None, is_leaf=lambda x: x is None)
    basis = drb.baselines.global_basis(problem, PARAMS, TS, rank=rank, dt=DT)
    reduced = drb.baselines.global_model(problem, PARAMS, TS, basis=basis, dt=DT)
    full = drb.baselines.full_model(problem, PARAMS, TS, dt=0.01)
    assert_allclose(rows(reduced.lift()), rows(jax.tree.map(lambda x: x[-1], full)), atol=CLOSE)


@slow
@two_forms
def test_float32_stays_float32_beside_a_time_in_float64(name):
    def initial(sample):
        start = FORMS[name].problem.initial(sample)
        single = jnp.complex64 if name == "complex" else jnp.float32
        return jax.tree.map(lambda x: jnp.asarray(x, single), start)

    solution = run(name, problem=eqx.tree_at(lambda p: p.initial, FORMS[name].problem, initial))
    assert {x.real.dtype for x in jax.tree.leaves((solution.lift(), solution.energy()))} == {
        np.dtype(np.float32)
    }
    assert_allclose(rows(solution.lift()), exact(name), atol=2e-4)


# Pictures


@pytest.mark.parametrize(
    ("name", "field", "view"),
    [
        ("fields", None, lambda y: y[:, :3]),
        ("fields", "p.string", lambda y: y[:, 4:7]),
        ("fields", "p['string']", lambda y: y[:, 4:7]),
        ("complex", None, density),
        ("complex", "imag", np.imag),
    ],
)
def test_a_plot_shows_the_chosen_field(name, field, view):
    values = view(exact(name))
    for draw, expected in ((drb.plot.mean, values.mean(0)), (drb.plot.spread, values.std(0))):
        (line,) = draw(solved(name), field=field, ax=Figure().subplots()).lines
        assert_allclose(line.get_ydata(), expected, atol=CLOSE)
    assert len(drb.plot.basis(solved(name), field=field, ax=Figure().subplots()).lines) == 8


def test_a_plot_lists_the_fields():
    with pytest.raises(ValueError, match="q.string.*p.bead"):
        drb.plot.mean(solved("fields"), field="q.str")


# Containers and files


class Pair(eqx.Module):
    second: jax.Array
    first: jax.Array


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda a, b: {"z": a, "y": [None, (b,)]}, lambda x: (x["z"], x["y"][1][0])),
        (lambda a, b: collections.OrderedDict(z=a, y=b), lambda x: (x["z"], x["y"])),
        (lambda a, b: [a, b], tuple),
        (Fields, lambda x: (x.string, x.bead)),
        (Pair, lambda x: (x.second, x.first)),
    ],
    ids=["nested", "ordered", "ragged list", "named tuple", "module"],
)
@slow
def test_containers_come_back_without_the_problem(make, read, tmp_path):
    problem = drb.Problem.complex(lambda psi, a: 0.0, lambda a: make(a * X, 1j * a))
    drb.solve(problem, [2.0], [0], rank=1, dt=1).save(tmp_path / "run.npz")
    first, second = read(drb.load(tmp_path / "run.npz").lift())
    assert_allclose(np.append(first, second), [*(2 * X), 2j], atol=1e-14)


def test_a_list_that_converts_to_one_array_stays_one():
    problem = drb.Problem(lambda q, p, a: jnp.sum(q * p), lambda a: ([X, a * X], np.zeros((2, 3))))
    assert check_system(problem, [1.0])[0].layout.shapes == ((2, 3),)


def test_a_file_refuses_a_problem_of_another_form(tmp_path):
    solved("complex").save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="complex128 fields.*is real"):
        drb.load(tmp_path / "run.npz", drb.Problem(jnp.vdot, lambda s: (X, X)))


@slow
def test_a_surrogate_refuses_another_force_or_drive(tmp_path):
    given, path = FORMS["fields"].problem, tmp_path / "fit.npz"
    run("fields", function=drb.fit, evaluator="polynomial").save(path)

    def pulsed(q, p, s, t):
        return given.hamiltonian(q, p, s, t) + q.bead * (abs(t - 0.8) < 0.005)

    def load(hamiltonian=given.hamiltonian, **changes):
        options = {"time_dependent": True, "force": given.force} | changes
        return drb.load(path, drb.Problem(hamiltonian, given.initial, 3, **options))

    with pytest.raises(ValueError, match="at later times"):
        load(pulsed)
    with pytest.raises(ValueError, match="had a `force`"):
        load(force=None)
    with pytest.raises(ValueError, match="`force` gives other values"):
        load(force=lambda q, p, s, t: (q, p))
    with pytest.raises(ValueError, match="had `time_dependent=True`"):
        load(lambda q, p, s: q.bead, time_dependent=False, force=None)


# Refusals


def plain(hamiltonian=lambda q, p, s: 0.0, start=(X, X), **options):
    return drb.Problem(hamiltonian, lambda s: start, **options)


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        (plain(lambda q, p, s, t: 0.0), TypeError, "number of arguments.*time_dependent=True"),
        (plain(time_dependent=True), TypeError, r"hamiltonian\(q, p, params, t\).*time last"),
        (drb.Problem.complex(lambda q, p, s: 0.0, lambda s: X), TypeError, r"\(psi, params\)"),
        (plain(force=lambda q, p: (q, p)), TypeError, r"`force` takes.*force\(q, p, params\)"),
        (plain(force=lambda q, p, s: -p), TypeError, r"pair \(dq, dp\)"),
        (plain(force=lambda q, p, s: (0, p[1:])), ValueError, r"dp.*\(3,\).*\(2,\)"),
        (plain(force=lambda q, p, s: ({"u": q}, p)), ValueError, "dq with the structure"),
        (plain(force=lambda q, p, s: (1j * q, p)), TypeError, "complex dq"),
        (plain(start=({"u": X}, {"v": X})), ValueError, "same structure.*'u'.*'v'"),
        (plain(start=({"u": X}, {"u": X[1:]})), ValueError, r"q\['u'\] and p\['u'\].*shape"),
        (plain(start=1j * X), TypeError, "Problem.complex"),
    ],
)
def test_a_wrong_form_is_named(problem, error, message):
    with pytest.raises(error, match=message):
        drb.init(problem, PARAMS, rank=1)
