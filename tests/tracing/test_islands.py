"""What is read from a jaxpr, and the rule that one stage fits to it."""

import energies
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import POINTWISE

import dynrb_jax as drb
from dynrb_jax.evaluators.sampled.probes import pick_probes
from dynrb_jax.evaluators.sampled.regression import regress
from dynrb_jax.evaluators.sampled.rule import apply_rule, constants_of, fit_rule
from dynrb_jax.evaluators.sampled.sites import choose_sites
from dynrb_jax.evaluators.sampled.survey import Probes, survey
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.graphs import chart_gradient
from dynrb_jax.tracing.graph import evaluate
from dynrb_jax.tracing.islands import Unreadable


def charted(potential, count=3):
    params = energies.samples(count, 0, wide=True)
    system, params = check_system(energies.unbalanced(potential), params)
    return system, params, chart_gradient(system, params)


def outline(chart):
    """For each island: its level, its shape, and its real taps and outputs."""
    return [(i.level, i.shape, sum(x.parts for x in i.taps), i.width) for i in chart.islands]


LINE = (energies.N,)


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        (energies.stencil, [(1, LINE, 1, 1)]),
        (energies.index_table, [(1, LINE, 1, 1)]),
        (energies.convolution, [(1, LINE, 1, 2), (2, LINE, 3, 1)]),
        (energies.nested_sums, [(1, LINE, 1, 1), (2, (), 1, 1), (3, LINE, 2, 1)]),
        (energies.linear, []),
    ],
)
def test_islands(potential, expected):
    assert outline(charted(potential)[2]) == expected


def test_nonlinear_terms_make_one_output_whatever_lies_between_them():
    def potential(q, s):
        return jnp.sum(jnp.cos(2 * q)) + energies.elastic(q) + jnp.sum(jnp.exp(-q / 3))

    assert outline(charted(potential)[2]) == [(1, LINE, 1, 1)]


def test_squared_moduli_are_linear_in_the_gradient():
    def potential(q, s):
        spectrum = abs(jnp.fft.fft(q))
        powers = (spectrum / 9) ** 2 + 3 * spectrum * spectrum + jnp.square(spectrum[::-1])
        return jnp.sum(powers + jnp.power(spectrum, 2.0) + q**2.0) + jnp.linalg.norm(q) ** 2

    assert outline(charted(potential)[2]) == []


@pytest.mark.parametrize("name", ["select", "piecewise", "polyval", "interp", "erf", "sinc"])
def test_a_compound_pointwise_function_is_one_island(name):
    chart = charted(lambda q, s: jnp.sum(POINTWISE[name](q, s["g"]) ** 2))[2]
    assert outline(chart) == [(1, LINE, 1, 1)]


def test_a_load_cannot_be_sampled():
    with pytest.raises(Unreadable, match="wide parameter"):
        charted(energies.load)


@pytest.mark.parametrize("potential", energies.FITTED)
def test_the_graph_computes_the_gradient(potential):
    _, params, chart = charted(potential)
    sample = jax.tree.map(lambda x: np.asarray(x)[0], params)
    q, p = np.random.default_rng(0).normal(size=(2, energies.N)) / 20

    @jax.jit
    def both(q, p, sample):
        return evaluate(chart.results, chart.inputs((q, p), sample, 0.0)), jax.grad(potential)(
            q, sample
        )

    found, expected = both(q, p, sample)
    np.testing.assert_allclose(found, [expected, p], atol=1e-11)


def rule_errors(system, params, basis, x, sites):
    """For each sample, the error of a rule that is fitted to the first 60, over the spread."""

    @jax.jit
    def run(system, params, basis, x):
        chart = chart_gradient(system, params)
        probes = Probes(basis, x, params, jnp.ones(()), np.arange(x.shape[1]) < 60)
        chosen = choose_sites(chart, sites, probes, 0)
        rule = fit_rule(chart, chosen, probes, survey(chart, chosen, probes, basis))
        fields = tuple(x.T @ field for field in basis)
        gradient = jax.vmap(system.gradient, (0, 0, None))(fields, params, 1.0)
        exact = sum(field @ g.T for field, g in zip(basis, gradient, strict=True))
        return apply_rule(chart, rule, x, constants_of(chart, params, x.dtype)), exact

    found, exact = map(np.asarray, run(system, params, basis, x))
    return np.linalg.norm(found - exact, axis=0) / np.linalg.norm(exact.std(axis=1))


def bumps(params, rank=4):
    """A basis for the samples' starts, and their coordinates in it."""
    q = np.asarray(params["a"])[:, None] * np.exp(-np.outer(params["w"], energies.X**2))
    rows = np.linalg.svd(q, full_matrices=False)[2][:rank]
    return (rows, 0 * rows), rows @ q.T


@pytest.mark.parametrize(
    "potential",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x is not energies.convolution))
        for x in energies.FITTED[1:]
        if x not in energies.RUN_WHOLE
    ],
)
def test_a_rule_holds_for_samples_that_it_has_not_seen(potential):
    system, params, _ = charted(potential, 80)
    assert rule_errors(system, params, *bumps(params), 12)[60:].max() < 1e-2


def test_a_singular_mean_and_an_infinite_slope_do_no_harm():
    def hamiltonian(q, p, s):
        return jnp.sum(jnp.abs(p) ** 1.5) - 1 / jnp.linalg.norm(q)

    problem = drb.Problem(hamiltonian, lambda s: (s * jnp.ones(2), jnp.zeros(2)))
    angles = np.append(np.linspace(0, 2 * np.pi, 60, endpoint=False), [0.5, 2.0])
    system, params = check_system(problem, angles)
    x = np.stack([np.cos(angles), np.sin(angles)])
    assert rule_errors(system, params, (np.eye(2), np.zeros((2, 2))), x, 2).max() < 1e-6


def test_regression_and_its_derivatives_match_the_dense_formula():
    random = np.random.default_rng(0)
    targets, features = random.normal(size=(3, 20)), random.normal(size=(5, 20))
    widths = (5, 2, 0)
    allowed = np.arange(5) < np.array(widths)[:, None]

    def dense(targets, features):
        rows = [
            jnp.pad(jnp.linalg.solve(features[:k] @ features[:k].T, features[:k] @ t), (0, 5 - k))
            for t, k in zip(targets, widths, strict=True)
        ]
        return jnp.stack(rows)

    def derivatives(solve):
        def along(s):
            return solve(targets + s * targets[::-1], features + s * features[:, ::-1])

        return jax.jit(lambda s: [along(s), jax.jacrev(along)(s), jax.hessian(along)(s)])(0.0)

    found = derivatives(lambda t, f: regress(t, f, np.zeros(5), allowed))
    np.testing.assert_allclose(found, derivatives(dense), atol=1e-8)


def test_probes_are_the_extremes_and_a_draw_by_weight():
    random = np.random.default_rng(0)
    params, x = random.uniform(size=1000), random.normal(size=(2, 1000))
    weights = np.repeat([0.0, 1.0, 50.0], [200, 400, 400])
    picks = jax.jit(pick_probes, static_argnums=(2, 4))(params, x, 1, weights, 60, weights > 0)
    samples, fitted, held = map(np.asarray, (picks.samples, picks.fitted, picks.held))
    extremes = {200 + f(row[200:]) for row in (params, *x) for f in (np.argmin, np.argmax)}
    assert extremes <= set(samples[fitted])
    assert len(set(samples)) == 60
    assert samples.min() >= 200
    assert (samples >= 600).sum() > 48
    assert sorted(held) == list(np.flatnonzero(~fitted))
    assert len(set(held)) == 6
    np.testing.assert_array_equal(picks.weights, 1)
