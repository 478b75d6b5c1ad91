"""Reading the degree: on each form of problem, and on generated energies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import through_a_cell
from jax.experimental import sparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import dynrb_jax as drb
from dynrb_jax.evaluators.lifted import Lifted
from dynrb_jax.evaluators.monomials import find_monomials
from dynrb_jax.evaluators.polynomial import Polynomial
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.degree import check_degree, leaves_that_enter
from dynrb_jax.problem.graphs import Function, gradient_of
from dynrb_jax.tracing.terms import UNKNOWN

SIZE = 4
RANDOM = np.random.default_rng(0)
PARAMS = {"a": RANDOM.normal(size=(5, SIZE)), "g": RANDOM.normal(size=5)}
MATRIX = np.eye(SIZE) + RANDOM.uniform(0, 0.2, (SIZE, SIZE))


def start(s):
    return s["a"], s["a"]


def system_of(energy, degree=None, **forms):
    return check_system(drb.Problem(energy, start, degree, **forms), PARAMS)


def stiff(psi, s, t):
    return jnp.sum(jnp.cos(t) * (psi * psi.conj()).real + s["g"] * psi.real**4)


def two_leaves(q, p, s):
    return q["x"] ** 2 * jnp.sum(q["y"]) + s["g"] * p["x"] * p["y"][1]


FORMS = {
    "driven and damped": drb.Problem(
        lambda q, p, s, t: jax.lax.cond(t > 0, lambda: jnp.exp(t) * q @ p, lambda: q @ q),
        start,
        degree=3,
        time_dependent=True,
        force=lambda q, p, s, t: (jnp.sin(t) + 0 * q, -s["g"] * p * q),
    ),
    "complex": drb.Problem.complex(stiff, lambda s: s["a"], degree=4, time_dependent=True),
    "complex, with abs": drb.Problem.complex(
        lambda psi, s: jnp.sum(jnp.abs(jnp.fft.fft(psi)) ** 2 + s["g"] * jnp.abs(psi) ** 4.0),
        lambda s: s["a"],
        degree=4,
        force=lambda psi, s: -(jnp.abs(psi) ** 2) * psi,
    ),
    "a wall made by a fill value": drb.Problem(
        lambda q, p, s: s["g"] * jnp.sum((AFFINE[1](q) - p) ** 2), start, degree=2
    ),
    "sparse, solved and normed": drb.Problem(
        lambda q, p, s: (
            p @ jnp.linalg.solve(MATRIX, p) + q @ (SPARSE @ q) + jnp.linalg.norm(q) ** 2
        ),
        start,
        degree=2,
    ),
    "polyval": drb.Problem(
        lambda q, p, s: jnp.polyval(s["g"] * MATRIX[0], q) @ p, start, degree=SIZE
    ),
    "pytree": drb.Problem(two_leaves, lambda s: ({"x": s["g"], "y": s["a"][1:]},) * 2, degree=3),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_products_of_the_lifted_evaluator(form):
    system, params = check_system(FORMS[form], PARAMS)
    assert gradient_of(system, params).degree == system.degree
    basis, x, v = tuple(RANDOM.normal(size=(2, 2, SIZE))), *RANDOM.normal(size=(2, 2, 5))

    @jax.jit
    def both(basis, x, v, t):
        monomials = find_monomials(system, params, 2)
        evaluators = (Polynomial(system, params, monomials), Lifted(system, params))
        return [evaluator.products(basis, x, v, t)[:2] for evaluator in evaluators]

    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), *both(basis, x, v, 0.7))


def test_a_force_counts_towards_the_degree_and_the_leaves_that_enter():
    system, params = system_of(
        lambda q, p, s: p @ p + s["a"][0], 2, force=lambda q, p, s: (0 * q, -s["g"] * p**3)
    )
    assert gradient_of(system, params).degree == 4
    assert leaves_that_enter(system, params) == (False, True)
    with pytest.raises(ValueError, match="degree=2.*`force`"):
        check_degree(system, params)


@pytest.mark.parametrize(
    "energy",
    [
        lambda q, p, s: jnp.sum((0.3 * q**2 + p) ** 2 - 0.09 * q**4),
        lambda q, p, s: jnp.sum((np.eye(2)[0] @ jnp.stack([p, q**2])) ** 3),
        lambda q, p, s: jnp.sum(jnp.stack([p, q**2])[0] ** 3),
        lambda q, p, s: jnp.sum(q**3 * (jnp.sin(p) ** 2 + jnp.cos(p) ** 2)),
    ],
    ids=["terms cancel", "a matrix picks a row", "a row of a stack", "an identity"],
)
def test_a_true_degree_is_accepted_and_one_less_is_refused(energy):
    check_degree(*system_of(energy, 3))
    with pytest.raises(ValueError, match="degree=2"):
        check_degree(*system_of(energy, 2))


def test_a_degree_that_was_true_for_a_coefficient_of_zero_is_tested_again():
    def quartic(c):
        energy = Partial(lambda c, q, p, s: p @ p + jnp.sum(q**2 + c * q**4), jnp.full(SIZE, c))
        return check_system(drb.Problem(energy, start, degree=2), PARAMS)

    check_degree(*quartic(0.0))
    with pytest.raises(ValueError, match="degree=2"):
        check_degree(*quartic(1.0))


def test_a_cosine_behind_a_mutable_array_is_refused():
    with pytest.raises(ValueError, match="degree=2"):
        check_degree(*system_of(lambda q, p, s: jnp.sum(through_a_cell(jnp.cos(q))), 2))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_misreading_is_caught_by_the_run(monkeypatch):
    monkeypatch.setattr(Function, "terms", frozenset({(1, 0, 0)}))
    problem = drb.Problem(lambda q, p, s: p @ p + jnp.sum(q**2 + q), start, degree=2)
    with pytest.warns(UserWarning, match="polynomial"):
        drb.solve(problem, PARAMS, [0, 0.1], rank=2, dt=0.05, evaluator="polynomial")


def test_the_degree_is_read_while_a_coefficient_is_traced():
    def vet(k):
        system, params = system_of(lambda q, p, s: p @ p + k * jnp.linalg.norm(q) ** 4, 4)
        assert gradient_of(system, params).degree == 4

    jax.eval_shape(vet, 2.0)


SPARSE = sparse.BCOO.fromdense(np.triu(MATRIX))
AFFINE = [
    lambda x: jnp.roll(x, 1) - 2 * x,
    lambda x: jnp.take(x, np.arange(SIZE) + 1, mode="fill", fill_value=0.7),
    lambda x: jnp.pad(x[1:], (0, 1), constant_values=0.5),
    lambda x: x.at[0].set(1.0),
    lambda x: x.at[np.array([1, 1])].add(x[2:]),
    lambda x: jnp.where(np.arange(SIZE) > 1, x, 0.3),
    lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * np.arange(3)),
    lambda x: jnp.convolve(x, np.array([1.0, -1, 0.5]), "same"),
    lambda x: jnp.linalg.solve(MATRIX, x),
    lambda x: SPARSE @ x,
    jnp.cumsum,
    jax.jit(lambda x: x[::-1] / 3 + 1),
    jax.checkpoint(lambda x: x - x.mean()),
]
NOT_POLYNOMIAL = [
    jnp.sin,
    jnp.abs,
    jnp.sort,
    jax.nn.softplus,
    lambda x: through_a_cell(jnp.cos(x)),
    lambda x: x.at[0].multiply(jnp.tanh(x[1])),
    lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: -x),
    lambda x: jnp.linalg.solve(MATRIX + jnp.outer(x, x), x),
]


def generate(random, depth, spoiled):
    """A random vector function of (q, p, g), and a bound on its degree in q and p."""
    if depth == 0:
        index, spoil = random.integers(2), random.choice(NOT_POLYNOMIAL)
        return (lambda *x: spoil(x[index]) if spoiled else x[index]), 1
    (f, m), (h, n) = generate(random, depth - 1, spoiled), generate(random, depth - 1, False)
    affine = random.choice(AFFINE)
    return [
        (lambda *x: affine(f(*x)) + h(*x), max(m, n)),
        (lambda *x: affine(f(*x)) - x[2] * h(*x), max(m, n)),
        (lambda *x: affine(f(*x)) * h(*x), m + n),
    ][random.integers(3)]


def generated(seed, spoiled):
    f, degree = generate(np.random.default_rng(seed), 2, spoiled)
    return (lambda q, p, s: jnp.sum(f(q, p, s["g"]) * (q + MATRIX[0]))), degree + 1


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))]
)
def test_the_terms_of_a_generated_polynomial_span_its_gradient(seed):
    energy, degree = generated(seed, spoiled=False)
    system, params = system_of(energy)
    assert gradient_of(system, params).degree <= degree
    # Along a ray, ∇H(xu, g) must be a combination of the monomials xⁱgʲ that were read.
    (q, p), (x, g) = RANDOM.normal(size=(2, SIZE)), RANDOM.uniform(-1, 1, (2, 60))
    gradient = jax.jit(jax.vmap(jax.grad(energy, (0, 1))))
    values = np.hstack(gradient(np.outer(x, q), np.outer(x, p), {"g": g}))
    monomials = np.transpose([x**i * g**j for i, _, j in gradient_of(system, params).terms])
    fitted = monomials @ np.linalg.lstsq(monomials, values)[0]
    assert_allclose(fitted, values, atol=1e-10 * np.abs(values).max())


@pytest.mark.slow
def test_no_generated_energy_with_another_function_is_read_as_a_polynomial():
    for seed in range(24):
        assert gradient_of(*system_of(generated(seed, spoiled=True)[0])).degree > UNKNOWN


def test_a_long_product_is_read():
    def energy(q, p, s):
        return p @ p + jnp.sum(math.prod([1.001] * 1200, start=jnp.abs(q)) ** 2)

    system, params = system_of(energy, 2)
    assert gradient_of(system, params).degree == 2
