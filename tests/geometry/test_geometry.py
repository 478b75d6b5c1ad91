"""The manifold's kernels, against dense formulas, finite differences and pyMOR."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from dynrb_jax import geometry

N, RANK, SAMPLES = 7, 2, 5

cayley_apply = jax.jit(geometry.cayley_apply)
retract = jax.jit(geometry.retract)
inverse_tangent = jax.jit(geometry.inverse_tangent)
project_tangent = jax.jit(geometry.project_tangent)
complex_svd = jax.jit(geometry.complex_svd, static_argnums=1)
manifold_distance = jax.jit(geometry.manifold_distance)


def assert_close(actual, expected, tolerance=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def poisson(n):
    return np.kron([[0, 1], [-1, 0]], np.eye(n))


def real_form(W):
    return np.block([[W.real, -W.imag], [W.imag, W.real]])


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_frame(rng, rows=N):
    """A complex basis and two tangent vectors at it, neither of them horizontal."""
    Q = np.linalg.qr(normal(rng, rows, RANK))[0]
    X = normal(rng, 2, rows, RANK) / np.sqrt(rows)
    return Q, *(x - Q @ (Q.conj().T @ x + x.conj().T @ Q) / 2 for x in X)


def dense_cayley(Omega):
    identity = np.eye(len(Omega))
    return np.linalg.solve(identity - Omega / 2, identity + Omega / 2)


def dense_upsilon(Q, V):
    return V @ Q.conj().T - Q @ V.conj().T + Q @ V.conj().T @ Q @ Q.conj().T


def dense_retract(Q, V):
    return dense_cayley(dense_upsilon(Q, V)) @ Q


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["real", "complex"])
def frame(request, rng):
    frame = random_frame(rng)
    return tuple(map(real_form, frame)) if request.param == "real" else frame


@pytest.fixture
def reduced(rng):
    """A reduced state U Zᵀ and a matrix X to project there."""
    U = real_form(random_frame(rng)[0])
    return U, rng.normal(size=(SAMPLES, 2 * RANK)), rng.normal(size=(2 * N, SAMPLES))


def test_forms_convert_batches_both_ways(rng):
    W = normal(rng, 3, 2, N, RANK)
    U = jax.jit(geometry.real_basis)(W)
    assert_close(U[2, 1], real_form(W[2, 1]), 0)
    assert_close(jax.jit(geometry.complex_basis)(U), W, 0)


@pytest.mark.parametrize("scale", [0.0, 0.3])
def test_cayley_apply_is_the_dense_transform(rng, scale):
    left, right, y = scale * normal(rng, N, 3), normal(rng, N, 3), normal(rng, N, 2)
    assert_close(cayley_apply(left, right, y), dense_cayley(left @ right.conj().T) @ y)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_retract_is_the_dense_formula(frame, scale):
    Q, V, _ = frame
    assert_close(retract(Q, scale * V), dense_retract(Q, scale * V))


def test_a_long_retraction_stays_on_the_manifold(rng):
    Q, V, _ = map(real_form, random_frame(rng))
    R = np.asarray(retract(Q, 30 * V))
    assert_close(R.T @ R, np.eye(2 * RANK))
    assert_close(R.T @ poisson(N) @ R, poisson(RANK))


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_inverse_tangent_undoes_the_dense_differential(frame, scale):
    Q, V, direction = frame
    V = scale * V
    half, identity = dense_upsilon(Q, V) / 2, np.eye(len(Q))
    dcay = (
        np.linalg.inv(identity - half)
        @ dense_upsilon(Q, direction)
        @ np.linalg.inv(identity + half)
    )
    assert_close(inverse_tangent(Q, V, dcay @ dense_retract(Q, V)), direction)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_inverse_tangent_undoes_a_finite_difference(frame, scale):
    Q, V, direction = frame
    ahead, behind = (np.asarray(retract(Q, scale * V + h * direction)) for h in (1e-5, -1e-5))
    assert_close(inverse_tangent(Q, scale * V, (ahead - behind) / 2e-5), direction, 1e-8)


def test_projection_is_the_dense_formula(reduced):
    U, Z, X = reduced
    J, Jn = poisson(N), poisson(RANK)
    S = Z.T @ Z + Jn.T @ Z.T @ Z @ Jn
    outside = (np.eye(2 * N) - U @ U.T) @ (X @ Z + J @ X @ Z @ Jn.T) @ np.linalg.inv(S) @ Z.T
    assert_close(project_tangent(U, Z, X), U @ U.T @ X + outside)


def test_projection_is_orthogonal_and_symplectic(rng, reduced):
    U, Z, X = reduced
    # More random tangent vectors than the space has dimensions, so that they span it.
    tangents = np.stack(
        [
            real_form(normal(rng, N, RANK)) @ Z.T + U @ rng.normal(size=Z.T.shape)
            for _ in range(X.size)
        ]
    )
    residual = X - np.asarray(project_tangent(U, Z, X))
    assert np.linalg.norm(residual) > 1
    assert_close(np.einsum("ij,kij->k", residual, tangents), 0)
    assert_close(np.einsum("ij,kij->k", residual, poisson(N) @ tangents), 0)
    assert_close(jax.vmap(project_tangent, (None, None, 0))(U, Z, tangents), tangents)


def test_projection_does_not_square_the_condition_number(rng, reduced):
    U, Z, X = reduced
    # Mixing the modes leaves the tangent space as it is, and gives S a condition number of 1e14.
    rotation = np.linalg.qr(normal(rng, RANK, RANK))[0]
    mixing = real_form(rotation @ np.diag([1, 1e-7]) @ rotation.conj().T)
    assert_close(project_tangent(U, Z @ mixing, X), project_tangent(U, Z, X), 1e-7)


def test_complex_svd_is_orthosymplectic_and_optimal(reduced):
    X = reduced[2]
    U = np.asarray(complex_svd(X, RANK))
    assert_close(U.T @ U, np.eye(2 * RANK))
    assert_close(U.T @ poisson(N) @ U, poisson(RANK))
    tail = scipy.linalg.svdvals(X[:N] + 1j * X[N:])[RANK:]
    assert_close(np.linalg.norm(X - U @ U.T @ X), np.linalg.norm(tail))


def test_complex_svd_completes_deficient_data():
    assert manifold_distance(complex_svd(np.ones((2 * N, SAMPLES)), RANK)) < 1e-12


def test_complex_svd_spans_the_same_space_as_pymor(reduced):
    from pymor.algorithms.symplectic import psd_complex_svd
    from pymor.vectorarrays.block import BlockVectorSpace
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    X = reduced[2]
    space = BlockVectorSpace([NumpyVectorSpace(N)] * 2)
    theirs = psd_complex_svd(space.from_numpy(X), 2 * RANK).to_array().to_numpy()
    ours = np.asarray(complex_svd(X, RANK))
    assert_close(ours @ ours.T, theirs @ theirs.T)


def test_manifold_distance_sees_either_defect(reduced):
    U = reduced[0]
    assert manifold_distance(U) < 1e-14
    # Swapping q for p keeps orthogonality, and stretching q against p keeps symplecticity.
    assert_close(manifold_distance(np.roll(U, RANK, axis=1)), 2)
    assert_close(manifold_distance(U * np.repeat([2, 1 / 2], RANK)), 3)


def test_kernels_run_where_a_square_matrix_would_not_fit(rng):
    @jax.jit
    def defects(Q, V, direction, X):
        R, W = jax.jvp(lambda V: retract(Q, V), (V,), (direction,))
        U = complex_svd(X, RANK)
        state = U @ (U.T @ X)
        return (
            manifold_distance(geometry.real_basis(R)),
            jnp.linalg.norm(inverse_tangent(Q, V, W) - direction),
            manifold_distance(U),
            jnp.abs(project_tangent(U, X.T @ U, state) - state).max(),
        )

    assert_close(defects(*random_frame(rng, 200_000), rng.normal(size=(400_000, 3))), 0, 1e-11)


def every_kernel(Q, V, Z, X):
    """Each kernel's result, in a form that does not depend on the phases of singular vectors."""
    U, fitted = geometry.real_basis(Q), geometry.complex_svd(X, RANK)
    return (
        geometry.retract(Q, V),
        geometry.inverse_tangent(Q, V, V),
        geometry.project_tangent(U, Z, X),
        jnp.sum(fitted**2, axis=1),
        geometry.manifold_distance(2 * U),
    )


def total(*arguments):
    return sum(jnp.sum(jnp.sin(result.real)) for result in every_kernel(*arguments))


def test_gradients_under_vmap_match_finite_differences(rng, reduced):
    Q, V, W = random_frame(rng)
    _, Z, X = reduced
    dZ, dX = rng.normal(size=Z.shape), rng.normal(size=X.shape)

    def along(t):
        return total(Q + t * W, t * V, Z + t * dZ, X + t * dX)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)


def test_single_precision_is_kept_and_multiplied_in_full(rng, reduced):
    Q, V, _ = (x.astype(np.complex64) for x in random_frame(rng))
    _, Z, X = (x.astype(np.float32) for x in reduced)
    with jax.numpy_dtype_promotion("strict"):
        results = jax.eval_shape(every_kernel, Q, V, Z, X)
    assert [result.dtype for result in results] == [np.complex64] * 2 + [np.float32] * 3
    traced = jax.jit(jax.value_and_grad(total, (0, 1, 2, 3))).trace(Q, V, Z, X)
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert jax.config.jax_default_matmul_precision is None


ones = np.ones


@pytest.mark.parametrize(
    ("kernel", "arguments", "message"),
    [
        ("real_basis", (ones(4),), r"shape \(\.\.\., N, n\)"),
        ("complex_basis", (ones((6, 3)),), "both even"),
        ("complex_basis", (ones((6, 2), complex),), "must be real"),
        ("cayley_apply", (ones((6, 2)), ones((6, 3)), ones((6, 1))), r"right has \(6, 3\)"),
        ("cayley_apply", (ones((6, 2)), ones((6, 2)), ones((5, 1))), "factors' 6 rows"),
        ("retract", (ones((6, 2)), ones((6, 1))), r"V has \(6, 1\)"),
        ("retract", (ones((3, 6, 2)), ones((3, 6, 2))), "jax.vmap"),
        ("inverse_tangent", (ones((6, 2)), ones((6, 2)), ones((4, 2))), r"W has \(4, 2\)"),
        ("complex_svd", (ones((6, 4)), 0), "from 1 to 3"),
        ("complex_svd", (ones((6, 4)), 4), "from 1 to 3"),
        ("complex_svd", (ones((6, 2)), 3), "from 1 to 2"),
        ("complex_svd", (ones((6, 4)), 2.0), "must be an integer"),
        ("complex_svd", (ones((5, 4)), 1), "even number of rows"),
        ("complex_svd", (ones((6, 4), complex), 1), "must be real"),
        ("complex_svd", (np.full((6, 4), np.nan), 1), "must be finite"),
        ("complex_svd", (np.full((6, 4), np.inf), 1), "must be finite"),
        ("project_tangent", (ones((6, 2)), ones((2, 5)), ones((6, 5))), r"\(P, 2n\)"),
        ("project_tangent", (ones((6, 4)), ones((1, 4)), ones((6, 1))), "at least n = 2"),
        ("manifold_distance", (ones((5, 2)),), "both even"),
    ],
)
def test_bad_input_gets_a_clear_error(kernel, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(geometry, kernel)(*arguments)
