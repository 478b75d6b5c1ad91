"""The sampled evaluator against the lifted one, on which new samples ride with weight zero."""

import functools

import energies
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import dynrb_jax as drb
from dynrb_jax.evaluators.choice import applicable
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.problem import with_frame

slow = pytest.mark.slow

TS = [0.0, 0.5, 1.0]
RUN = {"rank": 5, "dt": 0.025, "method": drb.ProjectedRK(order=2)}
STEERING, NEW = energies.samples(60, 0), energies.samples(30, 1)
MANY = energies.samples(203, 2)


def joined(*trees):
    return jax.tree.map(lambda *x: jnp.concatenate(x), *trees)


def lifted_riders(problem, steering, new, ts=TS, **options):
    """The lifted states of the new samples at the last time."""
    old, both = len(jax.tree.leaves(steering)[0]), joined(steering, new)
    weights = np.arange(len(jax.tree.leaves(both)[0])) < old
    solution = drb.solve(problem, both, ts, weights=weights, evaluator="lifted", **RUN | options)
    return solution.lift(samples=slice(old, None))


def distance(found, expected):
    """The largest error of a field, over that field's spread."""
    pairs = zip(*(map(np.asarray, jax.tree.leaves(x)) for x in (found, expected)), strict=True)
    return np.max([np.linalg.norm(a - b) / np.linalg.norm(b - b.mean(axis=0)) for a, b in pairs])


@functools.cache
def problem():
    return energies.wave(energies.stencil)


@functools.cache
def surrogate():
    return drb.fit(problem(), STEERING, TS, evaluator="sampled", **RUN)


@pytest.mark.optimised
def test_new_samples_are_those_of_the_lifted_path():
    found = surrogate()(NEW)
    assert (found.evaluator, found.status) == ("sampled", drb.Status.OK)
    assert distance(found.lift(), lifted_riders(problem(), STEERING, NEW)) < 1e-4
    assert 0 < found.sampling_error < 1e-4


def test_the_start_and_its_error_come_from_the_sites():
    found = surrogate()(NEW)
    q = NEW["a"][:, None] * np.exp(-np.outer(NEW["w"], energies.X**2))
    error = np.linalg.norm(np.hstack(found.lift(0)) - np.hstack([q, 0 * q]), axis=1)
    assert surrogate().predictor.starter is not None
    assert 1 / 3 < np.median(found.start_error * np.linalg.norm(q, axis=1) / error) < 3


def test_every_parameter_has_its_range():
    far = NEW | {"xi": NEW["xi"] + (np.arange(30) == 7)[:, None]}
    with pytest.warns(UserWarning, match="not fitted"):
        assert np.flatnonzero(surrogate()(far).unfitted).tolist() == [7]


def test_gradients_by_new_samples():
    def loss(g):
        return jnp.sum(surrogate()(NEW | {"g": g}).lift()[0] ** 2)

    def lifted(g):
        return np.sum(lifted_riders(problem(), STEERING, NEW | {"g": g})[0] ** 2, axis=1)

    expected = (lifted(NEW["g"] + 1e-4) - lifted(NEW["g"] - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(NEW["g"]), expected, rtol=1e-3)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("sampled") / "surrogate.npz"
    surrogate().save(path)
    return path


def test_a_saved_surrogate_predicts_the_same(saved):
    found, expected = drb.load(saved, problem())(NEW), surrogate()(NEW)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-10)
    assert (found.evaluator, found.sampling_error) == ("sampled", expected.sampling_error)


def test_another_energy_is_refused_on_loading(saved):
    with pytest.raises(ValueError, match="another problem"):
        drb.load(saved, energies.wave(lambda q, s: 1.001 * energies.stencil(q, s)))


@slow
def test_the_same_energy_with_other_islands_opens(saved):
    def rewritten(q, s):
        return energies.elastic(q) + s["g"] * jnp.sum(2 * jnp.sin(q / 2) ** 2)

    found = drb.load(saved, energies.wave(rewritten))(NEW)
    assert distance(found.lift(), surrogate()(NEW).lift()) < 1e-3


@slow
def test_too_few_sites_warn_in_solve():
    with pytest.warns(UserWarning, match="Raise `sites` and `probes`"):
        found = drb.solve(
            energies.wave(energies.sparse_matrix), MANY, TS, evaluator=drb.Sampled(1, 40), **RUN
        )
    assert found.status == drb.Status.UNDERSAMPLED == 103
    assert found.sampling_error > 0.01


@pytest.mark.parametrize("method", [drb.PartitionedRK(), drb.EnergyConserving(), drb.FixedBasis()])
def test_other_methods_refuse_it(method):
    for run in (drb.solve, drb.fit):
        with pytest.raises(ValueError, match="needs `ProjectedRK`"):
            run(problem(), STEERING, TS, evaluator="sampled", **RUN | {"method": method})


@pytest.mark.parametrize(
    "options", [{"sites": 0}, {"probes": -1}, {"sites": 2.5}, {"probes": True}]
)
def test_bad_numbers_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        drb.Sampled(**options)


@slow
def test_a_million_samples_of_the_lattice_take_under_2_gb_and_no_work_on_the_grid():
    ranges = {"a": (0.95, 1.05), "w": (1.4, 1.5), "g": (1.8, 2.2), "lam": (0, 0.3)}
    ranges |= {"kappa": (0.48, 0.52), "d": (9.5, 10.5), "tau": (1.4, 1.6)}
    params = drb.models.random_parameters(140, **ranges)

    @functools.cache
    def shapes_of_fit(points):
        def fitted(params):
            lattice = drb.models.lattice(points)
            return drb.fit(
                lattice, params, [0, 20], rank=16, dt=20 / 900, evaluator=drb.Sampled(24)
            )

        shapes = jax.eval_shape(fitted, params)
        return eqx.tree_at(lambda s: s.predictor.starter.passed, shapes, None)

    def compiled(points, count):
        new = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count,), x.dtype), params)
        return jax.jit(lambda s, new: s(new, throw=False)).lower(shapes_of_fit(points), new)

    memory = compiled(128, 10**6).compile().memory_analysis()
    assert sum(getattr(memory, f"{x}_size_in_bytes") for x in ("argument", "output", "temp")) < 2e9

    def work_of_50_more(points):
        few, more = (compiled(points, count).cost_analysis()["flops"] for count in (50, 100))
        return more - few

    assert work_of_50_more(128) == pytest.approx(work_of_50_more(32), rel=0.05)


@slow
@pytest.mark.parametrize("potential", energies.RUN_WHOLE)
def test_energies_of_many_builds(potential):
    wide = potential is energies.wide_coefficient
    steering, new = energies.samples(80, 0, wide), energies.samples(30, 1, wide)
    found = drb.fit(energies.wave(potential), steering, TS, evaluator="sampled", **RUN)(new)
    assert (found.evaluator, found.status) == ("sampled", drb.Status.OK)
    assert distance(found.lift(), lifted_riders(energies.wave(potential), steering, new)) < 3e-3


@slow
def test_too_few_probes_warn():
    params = drb.models.random_parameters(60, a=(0.9, 1.1), w=(0.9, 1.1), g=(0.9, 1.1))
    pulses = drb.balance(drb.models.schrodinger(256), params, by="fourier")
    with pytest.warns(UserWarning, match="failed its own test"):
        drb.solve(pulses, params, [0, 12], rank=8, dt=0.1, evaluator=drb.Sampled(probes=9))


@slow
def test_what_cannot_be_fitted_is_named_and_lifted():
    ranked = energies.wave(energies.ranked)
    with pytest.warns(UserWarning, match="`sort`"):
        found = jax.eval_shape(lambda: drb.solve(ranked, MANY, TS, evaluator="sampled", **RUN))
    assert found.evaluator == "lifted"


@pytest.mark.parametrize(
    ("potential", "offered"), [(energies.stencil, True), (energies.ranked, False)]
)
def test_it_is_offered_to_the_tuner_only_if_it_applies(potential, offered):
    system, params = check_system(energies.unbalanced(potential), MANY)
    assert isinstance(applicable(drb.Sampled(), system, params, 5), str) != offered


@slow
def test_a_load_is_lifted():
    steering, new = energies.samples(20, 0, wide=True), energies.samples(5, 1, wide=True)
    loaded = energies.wave(energies.load)
    with pytest.warns(UserWarning, match="a wide parameter .* The lifted one runs"):
        found = drb.fit(loaded, steering, TS, evaluator="sampled", **RUN)(new)
    assert (found.evaluator, found.sampling_error) == ("lifted", None)
    assert distance(found.lift(), lifted_riders(loaded, steering, new)) < 1e-8


def ripples(s):
    return 0.3 * jnp.sin(np.pi * energies.X / 6) * s["a"] + 0.1 * energies.bump(s)


def condensate():
    """Complex, driven and lossy, with a nonlocal term and a moving trap."""

    def hamiltonian(psi, s, t):
        density = jnp.abs(psi) ** 2
        smoothed = jnp.fft.ifft(np.exp(-(energies.K**2)) * jnp.fft.fft(density)).real
        trap = (energies.X - s["xi"][0] * jnp.sin(3 * t)) ** 2 / 4 * jnp.tanh(t / s["g"])
        kinetic = jnp.mean(energies.K**2 * jnp.abs(jnp.fft.fft(psi)) ** 2) / 2
        return kinetic + jnp.sum(density * (trap + s["g"] * smoothed / 2))

    def loss(psi, s, t):
        return -0.1 * (psi.real**2 + psi.imag**2) * psi

    return drb.Problem.complex(hamiltonian, energies.bump, time_dependent=True, force=loss)


def two_grids():
    """Fields of two shapes, with a start that is drawn from a key."""

    def hamiltonian(q, p, s):
        coupling = s["g"] * jnp.sum(jnp.sin(q["fine"][::8]) * q["coarse"].ravel())
        kinetic = jnp.sum(p["fine"] ** 2) + jnp.sum(p["coarse"] ** 2)
        return (kinetic + jnp.sum(q["coarse"] ** 2)) / 2 + energies.elastic(q["fine"]) + coupling

    def initial(s):
        height = 1 + 0.1 * jax.random.uniform(jax.random.key(s["seed"]))
        q = {"fine": height * energies.bump(s), "coarse": jnp.full((3, 4), s["a"])}
        return q, jax.tree.map(jnp.zeros_like, q)

    return drb.Problem(hamiltonian, initial)


def burgers():
    """A Poisson structure whose Casimir, the mean, differs from sample to sample."""
    derivative = 1j * energies.K * (np.arange(energies.N) != energies.N // 2)

    def hamiltonian(u, s):
        return jnp.sum(s["g"] * jnp.cosh(u) + energies.slope(u) ** 2 / 100)

    return drb.Problem.poisson(derivative, hamiltonian, lambda s: ripples(s) + s["w"])


@slow
@pytest.mark.parametrize("form", [condensate, two_grids, burgers])
def test_every_form_fits_saves_and_loads(form, tmp_path):
    steering, new = (x | {"seed": np.arange(len(x["a"]))} for x in (energies.samples(100, 0), NEW))
    balanced = drb.balance(form(), steering, by="fourier")
    drb.fit(balanced, steering, TS, evaluator="sampled", **RUN).save(tmp_path / "form.npz")
    found = drb.load(tmp_path / "form.npz", form())(new)
    assert (found.evaluator, found.status) == ("sampled", drb.Status.OK)
    assert distance(found.lift(), lifted_riders(balanced, steering, new)) < 3e-3


@slow
def test_solve_with_weights_a_tolerance_and_a_way_back_on_a_mesh():
    weights = np.where(np.arange(203) % 5, 1 + MANY["a"], 0)
    options = RUN | {"rank": 7, "tol": 1e-3, "weights": weights}
    mesh = Mesh(jax.devices(), "samples")
    found = drb.solve(problem(), MANY, TS, evaluator="sampled", mesh=mesh, **options)
    expected = drb.solve(problem(), MANY, TS, evaluator="lifted", **RUN | {"rank": 7})
    assert found.states.amplitudes.sharding.shard_shape((3, 7, 204)) == (3, 7, 51)
    assert 0 < found.sampling_error < 1e-3
    assert found.ranks.max() < 7
    assert np.sqrt(np.mean((np.array(found.lift()) - np.array(expected.lift())) ** 2)) < 1e-3
    back = drb.solve(
        problem(), MANY, TS[::-1], evaluator="sampled", start=expected.state(), **RUN | {"rank": 7}
    )
    assert distance(back.lift()[0], expected.lift(0)[0]) < 1e-3


@slow
def test_steps_follow_the_lifted_ones():
    @functools.partial(jax.jit, static_argnums=0)
    def walk(evaluator, state):
        def one(state, _):
            return drb.step(problem(), MANY, state, 0.025, RUN["method"], evaluator)

        state, info = jax.lax.scan(one, state, length=20)
        return drb.lift(problem(), state), info

    start = drb.init(problem(), MANY, rank=6)
    (found, info), (expected, reference) = walk("sampled", start), walk("lifted", start)
    assert not info.status.any()
    assert distance(found, expected) < 1e-3
    assert 1 / 5 < info.missed[-1] / reference.missed[-1] < 5


@slow
def test_a_few_samples_are_all_lifted():
    few = energies.samples(6, 0)
    found, expected = (
        drb.solve(problem(), few, TS, evaluator=x, **RUN) for x in ("sampled", "lifted")
    )
    assert (found.evaluator, found.sampling_error, expected.sampling_error) == ("lifted", 0, None)
    assert distance(found.lift(), expected.lift()) < 1e-8


@slow
def test_gradients_by_the_steering_samples_and_by_a_trainable_energy():
    def loss(evaluator, strengths, shift):
        trained = with_frame(energies.trainable(strengths), problem().frame)
        steering = STEERING | {"w": STEERING["w"] + shift}
        fitted = drb.fit(trained, steering, TS, evaluator=evaluator, **RUN)
        return sum(jnp.mean(jnp.sin(x.lift()[0])) for x in (fitted(NEW), fitted.solution))

    point = (1 + 0.2 * np.cos(energies.X), np.zeros(60))
    found = jax.jit(jax.grad(functools.partial(loss, "sampled"), (0, 1)))(*point)
    lifted = jax.jit(functools.partial(loss, "lifted"))
    for index, gradient in enumerate(found):
        steps = [
            1e-4 * (i == index) * np.exp(np.linspace(0, 1, len(x))) for i, x in enumerate(point)
        ]
        ahead, behind = (lifted(*map(move, point, steps)) for move in (np.add, np.subtract))
        np.testing.assert_allclose(gradient @ steps[index], (ahead - behind) / 2, rtol=1e-3)


@slow
def test_float32_under_vmap_in_any_units():
    def run(unit, steering, new):
        def hamiltonian(q, p, s):
            return (jnp.sum((p / unit) ** 2) / 2 + energies.stencil(q / unit, s)) * unit * unit

        def initial(s):
            q = (unit * energies.bump(s)).astype(np.float32)
            return q, 0 * q

        scaled = with_frame(drb.Problem(hamiltonian, initial), problem().frame)
        found = drb.fit(scaled, steering, TS, evaluator="sampled", **RUN)(new)
        return jax.tree.map(lambda x: x / unit, found.lift()), found.status

    single = jax.tree.map(np.float32, (STEERING, NEW))
    (q, p), status = jax.jit(jax.vmap(run, (0, None, None)))(np.float32([1e-15, 1, 1e15]), *single)
    assert q.dtype == np.float32
    assert not status.any()
    for found in zip(q, p, strict=True):
        assert distance(found, surrogate()(NEW).lift()) < 2e-3


@slow
def test_a_start_that_the_sites_cannot_give_is_computed_in_full():
    def initial(s):
        q = jnp.mean(jnp.sin(300 * s["w"] * energies.X**2)) * np.exp(-(energies.X**2))
        return q, 0 * q

    rough = with_frame(drb.Problem(problem().hamiltonian, initial), problem().frame)
    fitted = drb.fit(rough, STEERING, TS, evaluator="sampled", **RUN)
    assert distance(fitted(NEW, throw=False).lift(0)[0], jax.vmap(initial)(NEW)[0]) < 1e-10


@slow
def test_it_lowers_for_cuda_at_full_precision():
    def run(steering, new):
        options = {"evaluator": drb.Sampled(probes=40), "throw": False}
        return drb.fit(problem(), steering, TS, **options, **RUN)(new, throw=False).coefficients

    text = jax.jit(run).trace(STEERING, NEW).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "lapack" not in text
    assert "callback" not in text


@slow
def test_fit_and_new_samples_on_a_mesh():
    mesh = Mesh(jax.devices(), "samples")
    fitted = drb.fit(problem(), STEERING, TS, evaluator="sampled", mesh=mesh, **RUN)
    assert distance(fitted(NEW).lift(), surrogate()(NEW).lift()) < 1e-5


@slow
@pytest.mark.parametrize("ts", [[0.0], [0.0, 0.0, 1.0]])
def test_one_oscillator_is_enough_to_fit(ts, tmp_path):
    spring = drb.Problem(lambda q, p, s: p**2 / 2 + s * q**2 / 2, lambda s: (s / s, 0 * s))
    options = {"rank": 1, "dt": 0.01, "method": RUN["method"], "evaluator": "sampled"}
    drb.fit(spring, np.array([4.0]), ts, **options).save(tmp_path / "one.npz")
    found = drb.load(tmp_path / "one.npz", spring)(np.array([4.0]))
    np.testing.assert_allclose(found.lift()[0], np.cos(2 * ts[-1]), atol=1e-3)
