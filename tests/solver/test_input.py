"""Input that is refused with its cause and remedy, and unusual input that gets the right value."""

import collections
import dataclasses
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oscillators import (
    CHEAP,
    METHODS,
    POINTS,
    PROBLEM,
    SAMPLES,
    TS,
    energy,
    ensemble,
    harmonic,
    initial,
    run,
)

import dynrb_jax as drb
from dynrb_jax.geometry import manifold_distance
from dynrb_jax.problem.checks import check_system
from dynrb_jax.solver.checks import check_times

PARAMS = ensemble()
GOOD = {"problem": PROBLEM, "params": PARAMS, "ts": TS, "rank": POINTS, "dt": 0.1}


def spoiled(name, value, sample=3):
    params = ensemble()
    params[name][sample] = value
    return params


def starting(start):
    return drb.Problem(energy, start)


def with_energy(hamiltonian):
    return drb.Problem(hamiltonian, initial)


REFUSED = [
    *(("rank", rank, ValueError, "from 1 to 3.*pairs") for rank in (0, -1, 4)),
    *(("rank", rank, TypeError, "integer.*pairs") for rank in (2.0, "2", True, [2])),
    *(("dt", dt, ValueError, "positive.*falling `ts`") for dt in (0, -1, np.nan, np.inf, [1, 2])),
    *(("dt", dt, TypeError, "`dt` must be given as real") for dt in ("0.1", 1j)),
    *(("dt", dt, ValueError, r"limit is 1e\+08. Raise `dt`") for dt in (1e-9, 5e-324)),
    *(("ts", ts, ValueError, "one or more times") for ts in ([], 1.0, [[0, 1]])),
    *(("ts", ts, ValueError, "finite") for ts in ([0, np.nan], [0, np.inf])),
    *(("ts", ts, TypeError, "`ts` must be given as real") for ts in (None, [0, [1, 2]], PARAMS)),
    ("ts", [0, 2, 1], ValueError, "monotone.*Sort"),
    ("ts", [-1e308, 1e308], ValueError, "limit is"),
    *(("params", p, ValueError, "empty") for p in ({}, [], None, np.zeros((0, 2)))),
    ("params", PARAMS | {"k": [1, 2]}, ValueError, r"different lengths.*'k'\]\": 2"),
    ("params", [{"k": 1}, {"k": 2}], ValueError, "one array for each parameter"),
    ("params", PARAMS | {"k": "stiff"}, TypeError, "array of numbers"),
    ("params", [[1, 2], [3]], TypeError, "rectangular"),
    ("params", np.ma.masked_equal([1, 2], 2), TypeError, "masked"),
    ("params", spoiled("q", np.nan), ValueError, "not finite in sample 3"),
    ("params", spoiled("p", -np.inf, 0), ValueError, "not finite in sample 0"),
    ("params", spoiled("k", np.nan, 4), ValueError, "not finite in sample 4"),
    *(
        ("weights", weights, ValueError, "non-negative, and not all zero")
        for weights in ([1, 1, -1, 1, 1], [0] * 5, [1, np.nan, 1, 1, 1], [np.inf] * 5)
    ),
    *(
        ("weights", weights, ValueError, "5 real numbers")
        for weights in ([1, 1], 1.0, np.ones((SAMPLES, 1)), [1j] * 5)
    ),
    ("problem", energy, TypeError, "must be a `Problem`"),
    ("problem", starting(lambda s: (s["q"], 0.0)), ValueError, "same shape.*zeros_like"),
    ("problem", starting(lambda s: (1j * s["q"], s["p"])), TypeError, "Problem.complex"),
    ("problem", starting(lambda s: s["q"]), TypeError, "pair"),
    ("problem", starting(lambda s: (s["q"], None)), TypeError, "arrays of numbers"),
    ("problem", starting(lambda s: (s["q"][:0],) * 2), ValueError, "empty state"),
    ("problem", starting(lambda s: (np.sin(s["q"]),) * 2), TypeError, "must use `jax.numpy`"),
    ("problem", with_energy(lambda q, p: 0), TypeError, r"hamiltonian\(q, p, params\)"),
    ("problem", with_energy(lambda q, p, s: q * p), TypeError, "real scalar.*Sum"),
    ("problem", with_energy(lambda q, p, s: 1j * q @ p), TypeError, "real scalar.*real part"),
    ("problem", with_energy(lambda q, p, s: None), TypeError, "real scalar"),
    *(("method", m, TypeError, "an instance such as") for m in ("rk4", drb.ProjectedRK)),
    *(("evaluator", e, ValueError, "one of") for e in ("fast", False, np.ones(2))),
    *(("tol", tol, ValueError, "`tol` must be one positive") for tol in (0, -1, np.nan)),
    ("mesh", 2, TypeError, "Mesh"),
]


@pytest.mark.parametrize("function", [drb.solve, drb.fit])
@pytest.mark.parametrize(("name", "value", "error", "message"), REFUSED)
def test_refusals(function, name, value, error, message):
    with pytest.raises(error, match=message):
        function(**GOOD | {name: value})


def test_rank_is_limited_by_the_samples_too():
    with pytest.raises(ValueError, match="from 1 to 2"):
        drb.solve(**GOOD | {"params": jax.tree.map(lambda x: x[:2], PARAMS)})


@pytest.mark.parametrize("name", ["ts", "dt", "rank"])
def test_what_shapes_the_program_must_be_concrete(name):
    with pytest.raises(TypeError, match=f"`{name}` must be a concrete"):
        jax.jit(lambda value: drb.solve(**GOOD | {name: value}))(GOOD[name])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1.0, initial), TypeError, "`hamiltonian` must be callable"),
        ((energy, (1, 0)), TypeError, "`initial` must be callable"),
        ((energy, initial, 2.5), TypeError, "`degree` must be an integer"),
        ((energy, initial, 0), ValueError, "at least 1"),
    ],
)
def test_bad_problems(arguments, error, message):
    with pytest.raises(error, match=message):
        drb.Problem(*arguments)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "`rank` must be an integer"),
        ({"rank": 1, "t": np.nan}, ValueError, "`t` must be finite"),
        ({"rank": 1, "t": "0"}, TypeError, "`t` must be given as real"),
        ({"basis": np.eye(6)[:, :3]}, ValueError, r"shape \(6, 2·rank\)"),
        ({"basis": np.eye(6), "rank": 2}, ValueError, r"shape \(6, 2·rank\)"),
        ({"basis": np.eye(6), "rank": 3.0}, TypeError, "`rank` must be an integer"),
        ({"basis": np.eye(6)[:, :2]}, ValueError, "orthosymplectic.*complex_svd"),
        ({"basis": np.eye(6) * np.nan}, ValueError, "orthosymplectic"),
        ({"basis": np.eye(6) + 0j}, TypeError, "must be real"),
    ],
)
def test_bad_starts(options, error, message):
    with pytest.raises(error, match=message):
        drb.init(PROBLEM, PARAMS, **options)


def test_a_state_must_fit_the_call():
    state = drb.init(PROBLEM, PARAMS, rank=POINTS)
    with pytest.raises(ValueError, match="`start` has rank 3"):
        drb.solve(**GOOD | {"rank": 2}, start=state)
    with pytest.raises(TypeError, match="Expected a `State`"):
        drb.solve(**GOOD, start=(PARAMS["q"], PARAMS["p"]))
    with pytest.raises(ValueError, match="has 4 samples, but the state has 5"):
        drb.step(PROBLEM, jax.tree.map(lambda x: x[:4], PARAMS), state, 0.1)
    with pytest.raises(ValueError, match="float32 fields"):
        drb.step(PROBLEM, ensemble(np.float32), state, 0.1)
    with pytest.raises(ValueError, match="stack.*jax.vmap"):
        drb.lift(PROBLEM, jax.tree.map(lambda x: jnp.stack([x, x]), state))
    for dt in (0, np.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="`dt` must be"):
            drb.step(PROBLEM, PARAMS, state, dt)


def test_bad_indices():
    solution = drb.solve(**GOOD | {"ts": [2], "method": drb.ProjectedRK(order=2)})
    for index in (0.0, True, None, slice(1), [0]):
        with pytest.raises(TypeError, match="counts the saved times"):
            solution.lift(index)
    with pytest.raises(IndexError, match="`index` must pick among 1"):
        solution.mean(1)
    for samples in (SAMPLES, [0, -6], [True, False], [0.5]):
        with pytest.raises(IndexError, match="`samples` must pick among 5"):
            solution.lift(samples=samples)


each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
ONE_ROW = np.array([1.0, -0.5, 0.25])
SCALAR = drb.Problem(lambda q, p, w: (p**2 + w**2 * q**2) / 2, lambda w: (1, 0))


def test_one_scalar_oscillator_follows_the_cosine():
    solution = drb.solve(SCALAR, [2], [0, 1], rank=1, dt=0.01)
    assert solution.lift()[0].shape == (1,)
    assert_allclose(solution.lift(), [[np.cos(2)], [-2 * np.sin(2)]], atol=1e-8)


def test_the_papers_method_is_implicit_midpoint_on_one_oscillator():
    solution = drb.solve(SCALAR, [2], [0, 1], rank=1, dt=0.1, method=drb.PartitionedRK())
    assert_allclose(solution.lift()[0], np.cos(20 * np.arctan(0.1)), atol=1e-13)


def test_h_may_leave_out_q():
    q, p = ensemble()["q"], ensemble()["p"]
    problem = drb.Problem(lambda q, p, s: p @ p / 2, lambda s: s, degree=2)
    solution = drb.solve(
        problem, (q, p), [0, 1], rank=POINTS, dt=0.5, method=CHEAP, evaluator="polynomial"
    )
    assert_allclose(solution.lift(), [q + p, p], atol=1e-13)


def test_h_may_be_a_python_number():
    q, p = ensemble()["q"], ensemble()["p"]
    problem = drb.Problem(lambda q, p, s: 3, lambda s: s, degree=2)
    solution = drb.solve(problem, (q, p), [0, 1], rank=POINTS, dt=0.5, method=CHEAP)
    assert_allclose(solution.lift(), [q, p], atol=1e-13)
    assert_array_equal(solution.energy(), 3)


@each_method
@pytest.mark.parametrize(
    "changes",
    [{}, {"k": 0}, {"m": 0}, {"q": 0, "p": 0}, {"q": ONE_ROW, "p": 0}, {"q": 1, "p": 0, "k": 1}],
    ids=["plain", "free", "no p", "zero", "shared start", "repeated"],
)
def test_full_rank_is_the_full_model(method, changes):
    params = ensemble(**changes)
    assert_allclose(run(params, method=method).lift(), harmonic(params, 1), atol=1e-4)


@each_method
def test_an_equilibrium_stays(method):
    solution = run(ensemble(q=1, p=0, k=1, f=1), method=method)
    assert_allclose(solution.lift(), np.ones((2, SAMPLES, POINTS)) * [[[1]], [[0]]], atol=1e-12)


@each_method
@pytest.mark.parametrize(
    "weights",
    [[0, 1, 1, 1, 1], [1e-30, 1e-12, 1, 1, 1], [0, 0, 0, 0, 1], [0, 1e-300, 0, 1, 2], [1e200] * 5],
    ids=str,
)
def test_at_full_rank_no_weight_changes_a_sample(method, weights):
    params = ensemble()
    solution = run(params, method=method, weights=weights)
    assert_allclose(solution.lift(), harmonic(params, 1), atol=1e-4)
    assert_allclose(solution.mean(), np.average(solution.lift(), 1, weights), atol=1e-12)


@pytest.mark.parametrize("weights", [[0, 0, 0, 1, 1], [0, 0, 0, 0, 1]], ids=str)
def test_weighted_samples_within_the_rank_are_exact(weights):
    params, steering = ensemble(), np.flatnonzero(weights)
    solution = run(params, rank=2, weights=weights)
    assert_allclose(solution.lift(samples=steering), harmonic(params, 1)[:, steering], atol=1e-4)
    assert np.isfinite(solution.lift()).all()


@each_method
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_size_of_the_data_does_not_matter(method, size):
    params = ensemble()
    scaled = ensemble(q=size * params["q"], p=size * params["p"])
    found = np.array(run(scaled, method=method).lift()) / size
    assert_allclose(found, run(params, method=method).lift(), atol=1e-11)


@each_method
def test_time_in_femtoseconds(method):
    params = ensemble()
    fast = run(ensemble(m=1e15, k=1e15 * params["k"]), TS * 1e-15, method)
    assert_allclose(fast.lift(), run(params, method=method).lift(), atol=1e-11)


Pair = collections.namedtuple("Pair", "q p")
ROWS = [[1, 2], [3, 5], [-4, 2**40]]
Q, P = np.array(ROWS).T


@pytest.mark.parametrize(
    ("params", "initial"),
    [
        (ROWS, tuple),
        ([tuple(row) for row in ROWS], tuple),
        (np.array(ROWS), tuple),
        (jnp.array(ROWS), tuple),
        ((Q.tolist(), tuple(P.tolist())), tuple),
        (Pair(Q, list(P)), tuple),
        ({"q": list(jnp.asarray(Q)), "p": P, "unused": range(3)}, lambda s: (s["q"], s["p"])),
    ],
    ids=["lists", "tuples", "numpy", "jax", "columns", "named tuple", "dict"],
)
def test_forms_of_params(params, initial):
    problem = drb.Problem(lambda q, p, s: q**2 + p**2, initial)
    system, params = check_system(problem, params)
    q, p = jax.vmap(system.initial)(params)
    assert all(leaf.dtype == float for leaf in jax.tree.leaves(params))
    assert_array_equal(np.hstack([q, p]), ROWS)


def test_h_may_be_any_callable():
    @dataclasses.dataclass
    class Unhashable:
        stiffness: np.ndarray

        def __call__(self, q, p, s):
            return jnp.sum(p**2 + self.stiffness * q**2) / 2

    q = ensemble()["q"]
    for k in (1.0, 4.0):
        for h in (Unhashable(np.full(POINTS, k)), functools.partial(Unhashable(k))):
            balanced = drb.balance(drb.Problem(h, tuple), (q, q), by="scale")
            assert_allclose(balanced.frame.stretch, k**-0.25)


@pytest.mark.parametrize(
    ("span", "dt", "steps"),
    [(0.3, 0.1, 3), (0.07, 0.01, 7), (1, 0.3, 4), (1, 5, 1), (1e-15, 1e-16, 10), (1.001, 0.1, 11)],
)
@pytest.mark.parametrize("kind", [float, np.float32])
def test_step_counts(span, dt, steps, kind):
    schedule = check_times([kind(0), kind(span)], kind(dt))
    assert schedule.counts.sum() == steps
    assert_allclose((schedule.counts * schedule.dts).sum(), kind(span), rtol=1e-14)
    assert schedule.ts[-1] == kind(span)


@pytest.mark.parametrize(
    "ts", [[0, 0.25, 1], [7, 7.5, 8], [1, 0.5, 0], [0, 0, 1], [2], range(3)], ids=str
)
def test_states_are_saved_at_exactly_ts(ts):
    params = ensemble()
    dt = (abs(ts[-1] - ts[0]) or 1) / 200
    solution = drb.solve(PROBLEM, params, ts, rank=POINTS, dt=dt, method=CHEAP)
    assert_array_equal(solution.ts, ts)
    for index, t in enumerate(ts):
        assert_allclose(solution.lift(index), harmonic(params, t - ts[0]), atol=3e-4)


@each_method
def test_running_back_returns_to_the_start(method):
    params = ensemble(g=0.5)
    there = run(params, method=method)
    back = run(params, TS[::-1], method, start=there.state())
    assert_allclose(back.lift(), [params["q"], params["p"]], atol=1e-5)


def test_new_values_need_no_new_compilation(caplog):
    run(ensemble(), weights=np.ones(SAMPLES)).lift()
    with jax.log_compiles():
        run(ensemble(k=3), 2 * TS + 1, weights=[1, 2, 3, 4, 5]).lift()
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


@pytest.mark.slow
def test_a_long_run_stays_on_the_manifold_in_little_memory():
    def last_basis(params, dt):
        return drb.solve(PROBLEM, params, [0, 10], rank=2, dt=dt, method=CHEAP).basis[-1]

    params = ensemble(g=0.5)
    program = jax.jit(last_basis, static_argnums=1).lower(params, 1e-4).compile()
    assert manifold_distance(program(params)) < 1e-12
    assert program.memory_analysis().temp_size_in_bytes < 100_000  # Under a byte a step.


@each_method
@pytest.mark.slow
def test_float32_without_x64(method):
    with jax.enable_x64(False):
        params = ensemble()
        weights = [0, 0, 0, 1, 1]
        solution = drb.solve(
            PROBLEM, params, [0, 10], rank=2, dt=1e-3, method=method, weights=weights
        )
        assert {x.dtype for x in (*solution.lift(), solution.basis)} == {np.dtype("float32")}
        assert manifold_distance(solution.basis[-1]) < 1e-5
        assert_allclose(np.array(solution.lift())[:, 3:], harmonic(params, 10)[:, 3:], atol=5e-3)


@pytest.mark.slow
def test_float32_params_with_x64_stay_float32():
    params = ensemble(np.float32)
    solution = run(params, rank=2, weights=np.ones(SAMPLES))
    results = (*solution.lift(), *solution.mean(), solution.energy(), solution.coefficients)
    assert {x.dtype for x in results} == {np.dtype("float32")}
    assert_allclose(solution.lift(), run(ensemble(), rank=2).lift(), atol=1e-3)


def test_importing_changes_no_setting():
    script = "import jax; a = dict(jax.config.values); import dynrb_jax; b = jax.config.values\n"
    subprocess.run(
        [sys.executable, "-c", script + "assert all(a[k] == b[k] for k in a)"], check=True
    )


@pytest.mark.slow
def test_a_solution_leaves_jit_and_vmap():
    members = [ensemble(k=k) for k in (1, 2, 3)]
    batch = jax.jit(jax.vmap(run))(jax.tree.map(lambda *x: np.stack(x), *members))
    assert "Solution" in repr(batch)
    for query in (
        lambda s: s.lift(),
        lambda s: s.lift(1, samples=[4, 0]),
        lambda s: s.variance(index=1),
        lambda s: s.energy(),
        lambda s: s.state(1).t,
    ):
        expected = jax.tree.map(lambda *x: np.stack(x), *(query(run(m)) for m in members))
        assert_allclose(query(batch), expected, atol=1e-12)


@pytest.mark.parametrize(
    "samples", [-1, [], (3, 1), range(2), slice(1, 4), jnp.array([4, 4]), np.arange(5) > 2], ids=str
)
def test_forms_of_samples(samples):
    solution = run(ensemble())
    picked = list(samples) if isinstance(samples, tuple) else samples
    assert_allclose(solution.lift(samples=samples)[0], np.array(solution.lift()[0])[picked])


def test_a_traced_index_out_of_range_gives_nan():
    solution = run(ensemble())
    pick = jax.jit(lambda index, sample: solution.lift(index, [sample])[0])
    assert_allclose(pick(-2, -1), solution.lift(1)[0][-1:], atol=1e-14)
    assert np.isnan([pick(3, 0), pick(0, SAMPLES)]).all()


@pytest.mark.slow
def test_a_scan_of_steps_is_solve():
    params = ensemble(g=0.5)

    def advance(state, dt):
        return drb.step(PROBLEM, params, state, dt, CHEAP)

    state, infos = jax.lax.scan(advance, drb.init(PROBLEM, params, rank=2), jnp.full(200, 0.005))
    assert not infos.status.any()
    assert_allclose(state.t, 1)
    assert_allclose(drb.lift(PROBLEM, state), run(params, rank=2).lift(), atol=1e-12)
