"""Input that is refused, with a message that names the cause and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oscillators import POINTS, PROBLEM, SAMPLES, TS, energy, ensemble, initial

import dynrb_jax as drb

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
