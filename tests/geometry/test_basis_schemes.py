"""The basis schemes, against dense versions and SciPy's solution of a nonlinear flow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geometry.test_geometry import (
    N,
    assert_close,
    dense_cayley,
    dense_retract,
    dense_upsilon,
    manifold_distance,
    normal,
    random_frame,
    real_form,
)
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet
from scipy.special import bernoulli, factorial

from benchmarks import basis_step
from dynrb_jax.geometry import (
    EULER,
    HEUN3,
    MIDPOINT,
    RK4,
    MuntheKaas,
    Tableau,
    Tangent,
    complex_basis,
    real_basis,
)
from dynrb_jax.geometry.algebra import Skew, dexp_inverse

SCHEMES = {"tangent": Tangent(), "cayley": MuntheKaas("cayley"), "exp": MuntheKaas("exp")}
every_scheme = pytest.mark.parametrize("name", SCHEMES)
every_tableau = pytest.mark.parametrize(
    "tableau", [EULER, MIDPOINT, HEUN3, RK4], ids=lambda tableau: f"order{tableau.order}"
)

START = random_frame(np.random.default_rng(1))[0]
COUPLING = normal(np.random.default_rng(2), N, N) / 6
COUPLING = COUPLING + COUPLING.conj().T


def field(U):
    """A Hartree flow. It is nonlinear, and UᴴF is not zero."""
    density = (U * U.conj()).sum(axis=1, keepdims=True)
    return -1j * (COUPLING @ U + 3 * density * U)


@functools.cache
def stepper(name, tableau):
    return jax.jit(lambda Q, dt: SCHEMES[name].step(field, Q, dt, tableau))


def integrate(name, tableau, dt, steps):
    U = START
    for _ in range(steps):
        U = stepper(name, tableau)(U, dt)
    return np.asarray(U)


def dense_tangent_slope(Q, V, U, order):
    """Invert the retraction's differential by least squares on a spanning set of tangents."""
    units = np.eye(Q.size).reshape(-1, *Q.shape)
    tangents = [X - Q @ (Q.conj().T @ X + X.conj().T @ Q) / 2 for X in (*units, *(1j * units))]
    inverse = np.linalg.inv(np.eye(N) - dense_upsilon(Q, V) / 2)
    images = [inverse @ dense_upsilon(Q, T) @ inverse.conj().T @ U for T in tangents]
    matrix = np.stack([image.ravel().view(float) for image in images], axis=1)
    weights = np.linalg.lstsq(matrix, field(U).ravel().view(float), rcond=1e-10)[0]
    return np.tensordot(weights, tangents, 1)


def dense_lie_field(U):
    F = field(U)
    return (np.eye(N) - U @ U.conj().T) @ F @ U.conj().T - U @ F.conj().T


def dense_cayley_slope(Q, Omega, U, order):
    return (np.eye(N) - Omega / 2) @ dense_lie_field(U) @ (np.eye(N) + Omega / 2)


def dense_exp_slope(Q, Omega, U, order):
    slope, term = 0, dense_lie_field(U)
    for k, number in enumerate(bernoulli(max(order - 2, 0))):
        slope = slope + number / factorial(k) * term
        term = Omega @ term - term @ Omega
    return slope


def dense_step(name, tableau, Q, dt):
    shape, point, slope = {
        "tangent": (Q.shape, lambda V: dense_retract(Q, V), dense_tangent_slope),
        "cayley": ((N, N), lambda Omega: dense_cayley(Omega) @ Q, dense_cayley_slope),
        "exp": ((N, N), lambda Omega: expm(Omega) @ Q, dense_exp_slope),
    }[name]
    slopes = np.zeros((len(tableau.b), *shape), complex)
    for i, row in enumerate(tableau.a):
        offset = dt * np.tensordot(row, slopes, 1)
        slopes[i] = slope(Q, offset, point(offset), tableau.order)
    return point(dt * np.tensordot(tableau.b, slopes, 1))


@pytest.fixture(scope="module")
def exact():
    def flat_field(_, u):
        return field(u.reshape(START.shape)).ravel()

    solution = solve_ivp(flat_field, (0, 1), START.ravel(), "DOP853", rtol=1e-13, atol=1e-14)
    return solution.y[:, -1].reshape(START.shape)


@every_scheme
@every_tableau
def test_a_step_equals_its_dense_version(name, tableau):
    assert_close(integrate(name, tableau, 0.2, 1), dense_step(name, tableau, START, 0.2))


@every_scheme
@every_tableau
def test_order(name, tableau, exact):
    errors = [np.linalg.norm(integrate(name, tableau, 1 / n, n) - exact) for n in (40, 80, 160)]
    assert_close(-np.diff(np.log2(errors)), tableau.order, 0.25)


@every_scheme
@every_tableau
def test_coarse_steps_stay_on_the_manifold(name, tableau):
    assert manifold_distance(real_form(integrate(name, tableau, 0.3, 50))) < 1e-12


def test_the_two_algorithms_agree_under_euler():
    assert_close(integrate("tangent", EULER, 0.1, 10), integrate("cayley", EULER, 0.1, 10))


@every_scheme
def test_real_columns_take_the_same_step(name):
    def real_field(U):
        return real_basis(field(complex_basis(U)))

    step = jax.jit(lambda Q: SCHEMES[name].step(real_field, Q, 0.2))
    assert_close(step(real_form(START)), real_form(integrate(name, MIDPOINT, 0.2, 1)))


@pytest.mark.parametrize("order", [5, 6, 8])
def test_the_dexp_series_serves_higher_orders(order):
    def dense(element):
        product = np.asarray(element.A) @ np.asarray(element.B).conj().T
        return product - product.conj().T

    A, B, C, D = normal(np.random.default_rng(3), 4, N, 2) / 4
    series = jax.jit(dexp_inverse, static_argnums=2)
    errors = []
    for h in (0.1, 0.05):
        Omega, L = Skew(h * A, B), Skew(C, D)
        group, velocity = expm_frechet(dense(Omega), dense(series(Omega, L, order)))
        errors.append(np.linalg.norm(velocity @ group.conj().T - dense(L)))
    # Ω and L are unrelated here. Within a step they nearly commute, which gains one more power.
    assert np.log2(errors[0] / errors[1]) > order - 1.25


@pytest.mark.slow
@every_scheme
def test_gradients_under_vmap_match_finite_differences(name):
    def loss(dt):
        return jnp.sum(SCHEMES[name].step(field, START, dt).real ** 3)

    # At dt = 0 every offset vanishes, and the factors lose rank.
    dts = np.add.outer([0, 0.2], [-1e-6, 0, 1e-6]).ravel()
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(loss)))(dts))
    assert_allclose(slopes[1::3], (values[2::3] - values[::3]) / 2e-6, rtol=1e-6)


@every_scheme
def test_single_precision_is_kept_and_multiplied_in_full(name):
    scheme = SCHEMES[name]

    # The three methods are called directly, as a partitioned integrator does.
    def stages(Q, dt):
        first = scheme.slope(Q, None, Q, 1j * Q, 4)
        offset = scheme.combine([dt / 2], [first])
        U = scheme.point(Q, offset)
        second = scheme.slope(Q, offset, U, 1j * U, 4)
        return scheme.point(Q, scheme.combine([dt / 2, dt / 2], [first, second]))

    with jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(stages).trace(START.astype(np.complex64), np.float64(0.1))
    lowered = traced.lower(lowering_platforms=("cuda",))
    assert lowered.out_info.dtype == np.complex64
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_the_tangent_scheme_does_the_same_work_in_each_stage():
    def operations(stages):
        chain = Tableau(np.eye(stages, k=-1) / 2, np.eye(stages)[-1], order=1)
        return len(jax.make_jaxpr(lambda dt: Tangent().step(field, START, dt, chain))(0.1).eqns)

    assert operations(4) - operations(3) == operations(3) - operations(2)


@every_scheme
def test_zero_weights_give_the_origin(name):
    scheme = SCHEMES[name]
    slope = scheme.slope(START, None, START, field(START), 2)
    assert scheme.point(START, scheme.combine([0.0], [slope])) is START


def test_a_tableau_is_a_hashable_value():
    tableau = Tableau(np.array([[0, 0], [0.5, 0]]), [0, 1], order=2)
    assert tableau == MIDPOINT
    assert hash(tableau) == hash(MIDPOINT)
    assert RK4.c == (0, 0.5, 0.5, 1)


@pytest.mark.parametrize(
    ("a", "b", "order", "message"),
    [
        ([[0.5]], [1], 2, r"not explicit: a\[0\]\[0\]"),
        ([[0, 1], [0, 0]], [0.5, 0.5], 1, r"not explicit: a\[0\]\[1\]"),
        ([[], [0.5]], [0, 1], 2, "square table"),
        ([[0]], [0, 1], 1, "must have shapes"),
        ([[0, 0], [np.nan, 0]], [0, 1], 1, "finite"),
        ([[0]], [0.9], 1, "sums to 0.9"),
        ([[0]], [1], 0, "positive integer"),
        (MIDPOINT.a, MIDPOINT.b, 3, "condition of order 3"),
        (RK4.a, RK4.b, 5, "condition of order 5"),
    ],
)
def test_a_bad_tableau_gets_a_clear_error(a, b, order, message):
    with pytest.raises(ValueError, match=message):
        Tableau(a, b, order)


def test_bad_arguments_get_clear_errors():
    with pytest.raises(ValueError, match="'cayley' or 'exp'"):
        MuntheKaas("qr")
    with pytest.raises(ValueError, match=r"field\(U\) has \(7, 1\)"):
        Tangent().step(lambda U: U[:, :1], START, 0.1)
    with pytest.raises(ValueError, match="real scalar"):
        Tangent().step(field, START, np.ones(2))
    with pytest.raises(TypeError, match="must be a Tableau"):
        Tangent().step(field, START, 0.1, "rk4")
    with pytest.raises(ValueError, match="2 weights for 1 slopes"):
        Tangent().combine([0.5, 0.5], [START])


def operations(scheme, points, stages):
    """XLA's count, for the tableau that the benchmark times."""
    tableau = basis_step.chain(stages)
    step = jax.jit(lambda Q: scheme.step(lambda U: -1j * U, Q, 0.01, tableau))
    return step.lower(jax.ShapeDtypeStruct((points, 2), complex)).cost_analysis()["flops"]


@every_scheme
def test_the_work_is_linear_in_the_grid(name):
    scheme = SCHEMES[name]
    assert 95 < operations(scheme, 1_000_000, 2) / operations(scheme, 10_000, 2) <= 100


def test_the_work_of_the_tangent_scheme_is_linear_in_the_stages():
    few, more, most = (operations(Tangent(), 10_000, stages) for stages in (2, 7, 12))
    assert most - more == pytest.approx(more - few, rel=0.01)
