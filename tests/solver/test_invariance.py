"""What must not matter: units, origins, the order of the samples, and the way H is written.

Each run must agree with SciPy's solution in plain units, or say that it cannot. Units and origins
are parameters, so that all the cases of a test share one compilation. The invariances that hold
for any data come last, on a few shapes.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oscillators
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from dynrb_jax import Status

SAMPLES, POINTS, STEPS, END = 6, 3, 200, 2.0
METHOD = drb.ProjectedRK(order=2)
RANDOM = np.random.default_rng(14)
# The first sample is at rest, and so shows no check anything.
AMPLITUDES = np.linspace(0, 1, SAMPLES)[:, None]
Q, P = AMPLITUDES * RANDOM.uniform(-1, 1, (2, SAMPLES, POINTS))
K = RANDOM.uniform(1, 2, SAMPLES)
# The steps err by 1e-4. A run that keeps just half its digits may add more in float32.
AGREED = {np.float32: 2e-2, np.float64: 1e-3}
WIDEST = {np.float32: 37, np.float64: 307}
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Units(NamedTuple):
    """The powers of ten of the units of q, p and time; and the origins, in those units."""

    q: int = 0
    p: int = 0
    t: int = 0
    origin: float = 0.0
    epoch: float = 0.0


def restoring(x, k):
    return -k * x - x**2 / 4 + (np.roll(x, 1, -1) + np.roll(x, -1, -1) - 2 * x) / 2


@functools.cache
def truth(moving=1, drag=0.0, push=0.0):
    """[q, p] at the end, for a ring of three anharmonic springs."""

    def velocity(t, y):
        x, v = y.reshape(2, SAMPLES, POINTS)
        return np.ravel([v, restoring(x, K[:, None]) - drag * v + push * np.sin(t)])

    y = solve_ivp(velocity, (0, END), np.ravel([Q, moving * P]), rtol=1e-10, atol=1e-12).y
    return y[:, -1].reshape(2, SAMPLES, POINTS)


def potential(x, k):
    return jnp.sum(k * x**2 / 2 + x**3 / 12 + (x - jnp.roll(x, 1)) ** 2 / 4)


def energy(q, p, s):
    x, v = (q - s["origin"]) * s["per_q"], p * s["per_p"]
    return s["energy"] * (jnp.sum(v**2) / 2 + potential(x, s["k"]))


def initial(s):
    return s["q"], s["p"]


RING = drb.Problem(energy, initial)


def ensemble(units, dtype, moving=1):
    a, b = 10.0**units.q, 10.0**units.p
    values = {"q": a * (Q + units.origin), "p": b * P * moving, "k": K}
    shared = {"origin": a * units.origin, "per_q": 1 / a, "per_p": 1 / b}
    shared["energy"] = 10.0 ** (units.q + units.p - units.t)
    values |= {name: np.full(SAMPLES, value) for name, value in shared.items()}
    return {name: value.astype(dtype) for name, value in values.items()}


def times(units):
    unit = 10.0**units.t
    return {"ts": unit * (units.epoch + np.array([0, END])), "dt": unit * END / STEPS}


def run(problem, params, units, **options):
    options = {"rank": POINTS, "method": METHOD, "throw": False} | times(units) | options
    return drb.solve(problem, params, **options)


def plain(state, units):
    q, p = np.array(state, float)
    return np.array([q / 10.0**units.q - units.origin, p / 10.0**units.p])


def random_units(dtype, count):
    """Units in which H and its gradient are numbers of this type, half of them with q like p."""
    random, widest, found = np.random.default_rng(0), WIDEST[dtype], []
    while len(found) < count:
        q, p, t = random.integers(-widest, widest + 1, 3).tolist()
        if len(found) % 2:
            p = q + int(random.integers(-widest // 20 - 4, widest // 20 + 5))
        if max(map(abs, (p, q + p - t, q - t, p - t))) <= widest:
            found.append(Units(q, p, t))
    return found


def check(solution, units, dtype, expected, *, must_agree=False):
    """Return whether the run agreed. If not, it must have said so."""
    if solution.status != Status.OK:
        assert not must_agree, (units, Status(int(solution.status)))
        return False
    error = np.abs(plain(solution.lift(), units) - expected).max()
    assert error < AGREED[dtype], units
    return True


def is_roomy(units, dtype):
    q, p, t = units[:3]
    return max(map(abs, (q, p, t, q + p - t, q - t, p - t))) <= WIDEST[dtype] - 7


@pytest.mark.optimised
@DTYPES
@pytest.mark.parametrize("moving", [0, 1])
def test_units_in_raw_coordinates(dtype, moving):
    agreed = []
    for units in [Units(), Units(1, 0, -1), Units(0, 2, 5), *random_units(dtype, 100)]:
        solution = run(RING, ensemble(units, dtype, moving), units)
        alike = abs(units.q - units.p) <= 2 and is_roomy(units, dtype)
        agreed.append(check(solution, units, dtype, truth(moving), must_agree=alike))
    assert 10 < sum(agreed) < 90


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("by", ["fourier", "scale"])
def test_units_in_balanced_coordinates(dtype, by):
    for units in random_units(dtype, 60):
        params = ensemble(units, dtype)
        # The Hessian, which `balance` reads, must be in range too.
        hessian = abs(units.q - units.p) + abs(units.t)
        ordinary = is_roomy(units, dtype) and hessian <= WIDEST[dtype] - 7
        try:
            problem = drb.balance(RING, params, by)
        except ValueError:
            assert not ordinary, units
        else:
            check(run(problem, params, units), units, dtype, truth(), must_agree=ordinary)


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("by", [None, "fourier"])
def test_the_origin_of_q(dtype, by):
    digits = np.finfo(dtype).precision
    for power, moving in itertools.product(np.arange(0, digits - 0.9, 0.5), (0, 1)):
        units = Units(origin=10**power)
        params = ensemble(units, dtype, moving)
        near = power <= digits / 2 - 1
        try:
            problem = RING if by is None else drb.balance(RING, params, by)
        except ValueError:
            assert not near, units
        else:
            check(run(problem, params, units), units, dtype, truth(moving), must_agree=near)


@DTYPES
def test_an_equilibrium_is_no_alarm(dtype):
    for origin in (0, 1, 1e3, 1e20):
        params = ensemble(Units(origin=origin), dtype, moving=0)
        params["q"] = np.full_like(params["q"], origin)
        params["per_q"] /= max(origin, 1)
        params["per_p"] /= max(origin, 1)
        params["energy"] *= min(max(origin, 1) ** 2, 1e30)
        solution = run(RING, params, Units())
        assert solution.status == Status.OK, origin
        assert np.abs(solution.lift()[0] - origin).max() <= 1e-4 * origin


@DTYPES
def test_the_order_of_the_samples(dtype):
    for units in (Units(), Units(0, 12), Units(origin=1e5), Units(-30, -30, -30)):
        params = ensemble(units, dtype)
        first = run(RING, params, units)
        for order in (np.arange(SAMPLES)[::-1], RANDOM.permutation(SAMPLES)):
            other = run(RING, {name: x[order] for name, x in params.items()}, units)
            assert (other.status == Status.OK) == (first.status == Status.OK)
            check(other, units, dtype, truth()[:, order])


@DTYPES
def test_the_variance_in_any_units(dtype):
    half = WIDEST[dtype] // 2 - 2
    weights = np.array([1, 2, 0, 1, 3, 1], dtype)
    gap = np.finfo(dtype).precision // 2
    for units in (Units(), Units(half, half), Units(-half, -half), Units(0, gap), Units(gap, 0)):
        solution = run(RING, ensemble(units, dtype), units, weights=weights)
        states = np.array(solution.lift(), float)
        mean = np.average(states, 1, weights, keepdims=True)
        expected = np.average((states - mean) ** 2, 1, weights)
        np.testing.assert_allclose(solution.variance(), expected, rtol=2e-3)


def test_a_small_sample_that_is_unstable():
    params, statuses = ensemble(Units(), float), set()
    for size, end in itertools.product((1e-2, 1e-5), (0.03, 0.05)):
        # Only this sample is too stiff for the step, and it ends no larger than the others.
        params["k"][0], params["q"][0] = 1e5, size
        solution = run(RING, params, Units(), ts=[0, end])
        grew = np.abs(solution.lift()[0][0]).max() > 0.01
        assert solution.status == Status.BLOW_UP or not grew
        statuses.add(int(solution.status))
    assert Status.BLOW_UP in statuses


@pytest.mark.slow
def test_an_orbit_that_returns_to_a_saddle_is_no_instability():
    well = drb.Problem(lambda q, p, _: (p**2 - q**2 + q**4 / 2) / 2, lambda q: (q, 0 * q))
    for dt in (0.1, 0.03):
        solution = drb.solve(well, [1e-6], np.linspace(0, 40, 81), rank=1, dt=dt, method=METHOD)
        assert np.abs(solution.lift()[0]) < 1.5


def shared_energy(q, p, s, t):
    """The ring, with the part `s["share"]` of each term in H and the rest in the force."""
    x, v = q * s["per_q"], p * s["per_p"]
    terms = jnp.stack([jnp.sum(v**2) / 2, potential(x, s["k"])])
    return s["energy"] * (s["share"] @ terms - s["push"] * jnp.sin(clock(s, t)) * x.sum())


def shared_force(q, p, s, t):
    x, v, rest = q * s["per_q"], p * s["per_p"], 1 - s["share"]
    dv = -rest[1] * jax.grad(potential)(x, s["k"]) - s["drag"] * v
    return s["energy"] * s["per_p"] * rest[0] * v, s["energy"] * s["per_q"] * dv


def clock(s, t):
    return t * s["per_t"] - s["epoch"]


SHARED = drb.Problem(shared_energy, initial, time_dependent=True, force=shared_force)
SHARES = [(1, 1), (1, 0), (0, 1), (0, 0), (0.5, 0.5)]


def shared_ensemble(units, dtype, share, drag=0.0, push=0.0):
    shared = {"share": share, "drag": drag, "push": push, "per_t": 10.0**-units.t}
    extra = {name: np.array([x] * SAMPLES, dtype) for name, x in shared.items()}
    return ensemble(units, dtype) | extra | {"epoch": np.full(SAMPLES, units.epoch)}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_term_may_be_in_the_energy_or_in_the_force(dtype):
    for units, share in zip([Units()] * 5 + random_units(dtype, 60), itertools.cycle(SHARES)):
        solution = run(SHARED, shared_ensemble(units, dtype, share, 0.3, 2.0), units)
        alike = abs(units.q - units.p) <= 2 and is_roomy(units, dtype)
        check(solution, units, dtype, truth(1, 0.3, 2.0), must_agree=alike)


def test_an_instability_is_found_in_the_energy_or_in_the_force():
    cases = (Units(), Units(-15, -15), Units(10, 12, 20))
    for units, share, back in itertools.product(cases, SHARES, (1, -1)):
        params = shared_ensemble(units, np.float32, share)
        params["k"] *= 1e5
        solution = run(SHARED, params, units, ts=[0, back * 0.03 * 10.0**units.t])
        assert solution.status == Status.BLOW_UP, (units, share, back)


def test_the_origin_of_time():
    for power in range(17):
        units = Units(epoch=10.0**power)
        solution = run(SHARED, shared_ensemble(units, np.float32, (1, 1), 0.3, 2.0), units)
        check(solution, units, np.float32, truth(1, 0.3, 2.0), must_agree=power <= 9)


def test_a_start_from_rest_in_unlike_units():
    def end(units):
        params = shared_ensemble(units, np.float32, (1, 1), push=1.0)
        return run(SHARED, params | {"q": 0 * params["q"], "p": 0 * params["p"]}, units)

    reference = end(Units())
    assert reference.status == Status.OK
    for gap in range(-12, 13):
        units = Units(0, gap)
        check(end(units), units, np.float32, np.array(reference.lift()), must_agree=abs(gap) <= 2)


def written_in_leaves(q, p, s):
    """The ring with its first point as a leaf, in which q is `s["gear"]` times larger."""
    x = jnp.append(q["one"] / s["gear"], q["rest"])
    return energy(x, jnp.append(p["one"] * s["gear"], p["rest"]), s)


def start_in_leaves(s):
    q, p = initial(s)
    return {"one": q[0] * s["gear"], "rest": q[1:]}, {"one": p[0] / s["gear"], "rest": p[1:]}


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "scale"])
def test_leaves_in_unlike_units(by):
    raw = drb.Problem(written_in_leaves, start_in_leaves)
    for power in range(-14, 15):
        gear = np.float32(10.0**power)
        params = ensemble(Units(), np.float32) | {"gear": np.full(SAMPLES, gear)}
        solution = run(raw if by is None else drb.balance(raw, params, by), params, Units())
        assert solution.status == Status.OK or (by is None and abs(power) > 1), power
        if solution.status == Status.OK:
            q, p = jax.device_get(solution.lift())
            state = [np.c_[q["one"] / gear, q["rest"]], np.c_[p["one"] * gear, p["rest"]]]
            assert np.abs(state - truth()).max() < AGREED[np.float32], power


@pytest.mark.slow
def test_a_leaf_with_little_of_the_action():
    pair = drb.Problem(
        lambda q, p, _: (q["a"] ** 2 + p["a"] ** 2) / 2 + q["b"] ** 2 + p["b"] ** 2,
        lambda s: ({"a": s[0], "b": s[1]}, {"a": 0.0, "b": 0.0}),
    )
    for power in range(30):
        params = np.array([[1, 1], [0.5, -1]]) * [1, 10.0**-power]
        solution = run(drb.balance(pair, params, "fourier"), params, Units(), rank=2)
        assert solution.status == Status.OK or power > 6
        if solution.status == Status.OK:
            np.testing.assert_allclose(solution.lift()[0]["b"], params[:, 1] * np.cos(4), rtol=1e-3)


@pytest.mark.slow
@DTYPES
def test_the_ring_as_a_complex_state(dtype):
    # With ψ = q + ip, the flow iψ̇ = ∂H/∂ψ̄ is that of H/2.
    problem = drb.Problem.complex(
        lambda psi, s: 2 * energy(psi.real, psi.imag, s), lambda s: s["q"] + 1j * s["p"]
    )
    for units in (Units(q, q, t) for q, _, t, *_ in random_units(dtype, 60)):
        if abs(2 * units.q - units.t) < WIDEST[dtype]:
            solution = run(problem, ensemble(units, dtype), units)
            assert solution.status == Status.OK or not is_roomy(units, dtype), units
            psi = np.asarray(solution.lift())
            error = np.abs(plain([psi.real, psi.imag], units) - truth()).max()
            assert error < AGREED[dtype] or solution.status != Status.OK, units


@pytest.mark.slow
@pytest.mark.parametrize("evaluator", ["polynomial", "sampled"])
def test_units_and_origins_under_each_evaluator(evaluator):
    """A surrogate's new samples are the fitted ones, in another order."""

    class Ring(eqx.Module):
        shared: dict

        def __call__(self, q, p, s):
            return energy(q, p, self.shared | s)

    weights = np.random.default_rng(0).dirichlet(np.ones(SAMPLES), 60)
    shifts = [Units(origin=10**power) for power in np.arange(0, 5, 0.5)]
    powers = itertools.product((-30, -15, -5, 0, 5, 15, 30), (-5, 0, 5))
    for units in [*shifts, *(Units(q, q, q + t) for q, t in powers)]:
        values = ensemble(units, np.float32)
        own = {name: values.pop(name) for name in ("q", "p", "k")}
        problem = drb.Problem(Ring({k: jnp.array(x[0]) for k, x in values.items()}), initial, 3)
        more = {k: np.concatenate([x, (weights @ x).astype(x.dtype)]) for k, x in own.items()}
        ordinary = abs(units.q) <= 5 and units.origin <= 10
        options = {"rank": POINTS, "method": METHOD, "evaluator": evaluator, "throw": False}
        try:
            surrogate = drb.fit(problem, more, **times(units), **options)
        except ValueError:
            assert not ordinary, units
            continue
        solution = surrogate({name: x[::-1] for name, x in own.items()}, throw=False)
        if check(solution, units, np.float32, truth()[:, ::-1], must_agree=ordinary):
            assert (solution.start_error[:-1] < 1e-3).all(), units


@pytest.mark.slow
def test_tol_and_what_a_step_misses_in_any_units():
    def measure(units):
        params = ensemble(units, np.float32)
        problem = drb.balance(RING, params, "scale")
        # The field in the larger unit decides the rank.
        tol = 10.0 ** max(units.q, units.p)
        runs = [run(problem, params, units, rank=2, tol=x * tol) for x in (1e-3, 10)]
        state = drb.init(problem, params, rank=2)
        info = drb.step(problem, params, state, times(units)["dt"], METHOD)[1]
        return [int(x.status) for x in runs], int(info.status), float(info.missed)

    statuses, _, missed = measure(Units())
    assert statuses == [Status.RANK_CEILING, Status.OK]
    assert missed > 0.01
    for units in (Units(-28, -28, -28), Units(28, 28, 28), Units(-21, 21), Units(21, -21)):
        assert measure(units) == (statuses, Status.OK, pytest.approx(missed, rel=1e-2)), units


@pytest.mark.slow
def test_a_surrogate_names_what_is_wrong_with_a_new_sample():
    def hamiltonian(q, p, s):
        return p**2 / 2 + (s["z"].real + s["on"] + jnp.sqrt(s["k"])) * q**2 / 2

    problem = drb.Problem(hamiltonian, lambda s: (1.0, 0.0))
    params = {"z": np.array([1 + 1j, 2 + 0j]), "on": np.zeros(2, bool), "k": np.array([0.0, 1.0])}
    surrogate = drb.fit(problem, params, [0, 1], rank=1, dt=0.1, method=METHOD)
    assert surrogate(params).status == Status.OK
    for change in ({"z": np.array([1.5, 9 + 1j])}, {"on": np.array([False, True])}):
        assert surrogate(params | change, throw=False).unfitted.tolist() == [False, True]
    with pytest.raises(ValueError, match="force at the start is not finite in sample 1"):
        surrogate(params | {"k": np.array([1, -0.1])})


class Case(NamedTuple):
    method: str
    samples: int
    shape: tuple
    rank: int
    dtype: str

    def __str__(self):
        return "-".join(map(str, self))

    @property
    def round_off(self):
        return {"float64": 1e-10, "float32": 1e-3}[self.dtype]

    def draw(self, rng, data_rank=None):
        """Anharmonic samples. Full-rank data has singular values well apart from each other."""
        size = int(np.prod(self.shape))
        data_rank = data_rank or min(size, self.samples)
        left, right = (unitary(rng, n)[:data_rank] for n in (self.samples, size))
        c = ((left.T * 0.6 ** np.arange(data_rank)) @ right).reshape(-1, *self.shape)
        params = {name: rng.uniform(0.5, 1.5, self.samples) for name in oscillators.ensemble()}
        params |= {"q": c.real, "p": c.imag, "f": np.zeros(self.samples)}
        return {name: value.astype(self.dtype) for name, value in params.items()}

    def solve(self, params, **options):
        return oscillators.run(
            params, oscillators.TS / 2, oscillators.METHODS[self.method], rank=self.rank, **options
        )

    def lift(self, params, **options):
        return np.array(self.solve(params, **options).lift())


def unitary(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))[0]


def pick(params, samples):
    return {name: value[samples] for name, value in params.items()}


CASES = [
    Case("projected", 5, (3,), 2, "float64"),
    Case("projected", 5, (3,), 2, "float32"),
    Case("partitioned", 7, (2, 4), 3, "float64"),
    Case("conserving", 5, (3,), 2, "float64"),
]
each_case = pytest.mark.parametrize("case", CASES, ids=str)
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=8, phases=[Phase.generate]
)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@each_case
@seeded
@given(rng=generators, data_rank=st.integers(1, 3), weightless=st.integers(0, 4))
def test_the_manifold_is_kept(case, rng, data_rank, weightless):
    weights = rng.uniform(0.1, 1, case.samples) * (np.arange(case.samples) >= weightless)
    bases = np.array(case.solve(case.draw(rng, data_rank), weights=weights).basis, float)
    j_full, j_reduced = (np.kron([[0, 1], [-1, 0]], np.eye(n // 2)) for n in bases.shape[1:])
    for u in bases:
        assert_allclose(u.T @ u, np.eye(2 * case.rank), atol=50 * np.finfo(case.dtype).eps)
        assert_allclose(u.T @ j_full @ u, j_reduced, atol=50 * np.finfo(case.dtype).eps)


@each_case
@seeded
@given(rng=generators)
def test_the_order_of_the_samples_does_not_matter(case, rng):
    params, order = case.draw(rng), rng.permutation(case.samples)
    weights = rng.uniform(0.5, 1, case.samples)
    shuffled = case.lift(pick(params, order), weights=weights[order])
    assert_allclose(shuffled, case.lift(params, weights=weights)[:, order], atol=case.round_off)


@pytest.mark.slow
@each_case
@seeded
@given(rng=generators)
def test_only_the_span_of_the_basis_matters(case, rng):
    params, turn = case.draw(rng), unitary(rng, case.rank)
    basis = np.array(drb.init(oscillators.PROBLEM, params, rank=case.rank).basis)
    turned = basis @ np.block([[turn.real, -turn.imag], [turn.imag, turn.real]]).astype(case.dtype)
    found = case.lift(params, start=drb.init(oscillators.PROBLEM, params, basis=turned))
    assert_allclose(found, case.lift(params), atol=case.round_off)


@pytest.mark.slow
@each_case
@seeded
@given(rng=generators)
def test_a_weight_of_two_is_a_repeated_sample(case, rng):
    # The last sample is either a copy, or weightless: the same shapes, so one compilation.
    params, others = case.draw(rng), np.arange(case.samples - 1)
    twice = rng.choice(others)
    weighted = case.lift(params, weights=[*(1 + (others == twice)), 0])
    repeated = case.lift(pick(params, [*others, twice]))
    assert_allclose(weighted[:, :-1], repeated[:, :-1], atol=case.round_off)


@seeded
@given(rng=generators)
def test_below_full_rank_they_hold_within_the_time_step_error(rng):
    case = CASES[0]
    params, order = case.draw(rng, data_rank=1), rng.permutation(case.samples)
    assert_allclose(case.lift(pick(params, order)), case.lift(params)[:, order], atol=1e-5)
    others = np.arange(case.samples - 1)
    weighted = case.lift(params, weights=[*(1 + (others == 0)), 0])
    assert_allclose(weighted[:, :-1], case.lift(pick(params, [*others, 0]))[:, :-1], atol=1e-5)
