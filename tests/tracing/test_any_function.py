"""For energies and starts built at random, what we evaluate is the user's own function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import COEFFICIENTS, LINEAR, OTHERS, POINTWISE, SIZE, X
from numpy.testing import assert_allclose

import dynrb_jax as drb
from dynrb_jax.evaluators.sampled.options import count_features
from dynrb_jax.evaluators.sampled.readings import at_sites, real_rows
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.graphs import chart_gradient, chart_start
from dynrb_jax.tracing.graph import evaluate
from dynrb_jax.tracing.islands import Unreadable

# Each pointwise function is in one case of every round.
CASES = 12
G = np.array([0.8, 1.3])


def generated(seed):
    """A random function of a vector and g, and the names of its parts."""
    names = np.random.default_rng(seed // CASES).permutation(list(POINTWISE))[seed % CASES :: CASES]
    random = np.random.default_rng(seed)
    linear = list(LINEAR)[seed % len(LINEAR)]
    coefficient = list(COEFFICIENTS)[seed % len(COEFFICIENTS)]
    weights = random.normal(size=len(names))

    def function(q, g):
        x = 0.9 * jnp.tanh(POINTWISE[names[0]](0.9 * jnp.tanh(q), g))
        x = 0.9 * jnp.sin(LINEAR[linear](x, g) + X)
        terms = (w * POINTWISE[name](x, g) for w, name in zip(weights[1:], names[1:], strict=True))
        return COEFFICIENTS[coefficient](g) * sum(terms)

    return function, f"{linear}, {coefficient}, {', '.join(names)}"


def problem_of(function, is_complex):
    """The problem, and H and the start as functions of two real fields."""

    def energy(q, p, g):
        return jnp.sum(jnp.sin(function(q + X * p, g)) + p**2)

    def start(g):
        return function(g * X, g), X**2 / g

    if not is_complex:
        return drb.Problem(energy, start), energy, start

    def of_psi(psi, g):
        return energy(psi.real, psi.imag, g) + jnp.mean(abs(jnp.fft.fft(psi)) ** 2 * X**2)

    problem = drb.Problem.complex(of_psi, lambda g: jax.lax.complex(*start(g)))
    return problem, lambda q, p, g: of_psi(q + 1j * p, g) / 2, start


def assert_affine_between_islands(chart, message):
    """Over random samples, all taps and results are affine in the inputs and earlier outputs."""

    def flat(arrays):
        return jnp.concatenate([jnp.zeros(0), *real_rows([jnp.ravel(x) for x in arrays], float)])

    def rows(fields, g):
        known = chart.inputs(fields, g, 0.0)
        given = [*fields, g, 1.0, *evaluate(chart.loose, known)]
        pairs = []
        for island in chart.islands:
            pairs.append((flat(given), flat(evaluate(island.taps, known))))
            edge, sites = island.taps + island.own + island.shared, np.arange(island.size)[::-1]
            whole = zip(edge, evaluate(edge, known), strict=True)
            given += evaluate(island.outputs, {x: at_sites(x, y, island, sites) for x, y in whole})
        return *pairs, (flat(given), flat(evaluate(chart.results, known)))

    random, count = np.random.default_rng(0), 2 * (2 * SIZE + count_features(chart, SIZE))
    fields, g = random.normal(size=(2, count, SIZE)) / 2, random.uniform(0.5, 1.5, count)
    for given, results in jax.device_get(jax.jit(jax.vmap(rows))(tuple(fields), g)):
        given = given / np.maximum(np.abs(given).max(axis=0), 1)
        assert_same(given @ np.linalg.lstsq(given, results)[0], results, message)


def with_derivative(function, g):
    """For each sample: a function's results, and the derivative by g of a random sum of them."""

    def total(g):
        results = jnp.stack(function(g))
        return jnp.sum(results * np.random.default_rng(0).normal(size=results.shape)), results

    return jax.vmap(jax.grad(total, has_aux=True))(g)


def assert_same(found, expected, message):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(b).all(), message
        assert_allclose(a, b, atol=1e-9 * np.abs(b).max(initial=0), err_msg=message)


@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x >= 2)) for x in range(CASES)]
)
def test_a_generated_problem_is_evaluated_as_it_is_written(seed):
    function, names = generated(seed)
    problem, energy, start = problem_of(function, seed % 2)
    system, params = check_system(problem, G)
    charts = chart_gradient(system, params), chart_start(system, params)
    fields = tuple(np.random.default_rng(seed).normal(size=(2, SIZE)) / 2)

    def ours(g):
        gradient = evaluate(charts[0].results, charts[0].inputs(fields, g, 0.0))
        return *gradient, *evaluate(charts[1].results, charts[1].inputs((), g, 0.0))

    def theirs(g):
        return *jax.grad(energy, (0, 1))(*fields, g), *start(g)

    def plain(g):
        energies = system.energy(fields, g, 0.0), (1 + seed % 2) * energy(*fields, g)
        return energies, jnp.stack([*system.gradient(fields, g, 0.0), *system.initial(g)])

    assert_affine_between_islands(charts[0], names)
    found, expected = jax.jit(lambda g: [with_derivative(f, g) for f in (ours, theirs)])(G)
    assert_same(found, expected, names)
    energies, results = jax.jit(plain)(G[0])
    assert_same(*energies, names)
    assert_same(tuple(np.asarray(results)), tuple(np.asarray(expected[1])[0]), names)


def unless_large(branch):
    return lambda q, g: jax.lax.cond(g > 9, lambda: branch(q, g), lambda: g * q)


EASY_TO_MISREAD = {
    "a root in a branch, of a literal": lambda q, g: jax.lax.cond(
        False, lambda: g * q * jnp.sqrt(-1.0), lambda: g * q
    ),
    "a root in a branch, of an array": unless_large(lambda q, g: g * jnp.sqrt(X) * q),
    "an overflow in a branch": unless_large(lambda q, g: ((1e90 * q) ** 4 * g) ** 2),
    "a hash": lambda q, g: q + X * COEFFICIENTS["hash"](g),
    "a broadcast that transposes": lambda q, g: (
        q * jax.lax.broadcast_in_dim(X.reshape(6, 11), (11, 6), (1, 0)).reshape(6, 11).ravel()
    ),
    "a root over itself": POINTWISE["own divisor"],
}


@pytest.mark.parametrize("name", EASY_TO_MISREAD)
def test_a_rare_form_is_evaluated_as_it_is_written(name):
    problem, energy, _ = problem_of(EASY_TO_MISREAD[name], False)
    chart, fields = chart_gradient(*check_system(problem, G)), (np.sin(5 * X), X / 2)

    def ours(g):
        return evaluate(chart.results, chart.inputs(fields, g, 0.0))

    def theirs(g):
        return jax.grad(energy, (0, 1))(*fields, g)

    assert_same(*jax.jit(lambda g: [with_derivative(f, g) for f in (ours, theirs)])(G), name)
    assert_affine_between_islands(chart, name)


@pytest.mark.parametrize(("function", "operation"), OTHERS, ids=[x for _, x in OTHERS])
def test_what_is_not_understood_is_named_and_stays_whole(function, operation):
    problem, energy, _ = problem_of(function, False)
    system, params = check_system(problem, G)
    with pytest.raises(Unreadable, match=operation):
        chart_gradient(system, params)

    def both(q, p, g):
        return system.gradient((q, p), g, 0.0), jax.grad(energy, (0, 1))(q, p, g)

    assert_same(*jax.jit(both)(np.sin(5 * X), X / 2, G[0]), operation)
