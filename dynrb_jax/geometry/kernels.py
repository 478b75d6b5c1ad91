"""The manifold's kernels. Each is linear in N, and none forms an N × N matrix.

`cayley_apply`, `retract` and `inverse_tangent` take real 2N × 2n or complex N × n columns alike.
The others take real matrices.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..core.linalg import full_precision
from ..core.values import is_integer
from .derivatives import leading_rows
from .forms import (
    Columns,
    adjoint,
    check_real_basis,
    complex_basis,
    complex_columns,
    real_basis,
    real_columns,
)

Factor = Inexact[Array, "rows k"]


@full_precision
def cayley_apply(left: Factor, right: Factor, y: Columns) -> Columns:
    """Apply the Cayley transform of Ω = left rightᴴ to the columns `y`, in O(N k²).

    With cay(Ω) = (I − Ω/2)⁻¹ (I + Ω/2), the Woodbury identity gives

        cay(αβᴴ) y = y + α (I − βᴴα/2)⁻¹ βᴴ y

    (Pagliantini 2021). The N × k factors α and β need not have full rank.
    """
    check_same_shape(left=left, right=right)
    _check_matrices(y=y)
    if y.shape[0] != left.shape[0]:
        raise ValueError(f"y must have the factors' {left.shape[0]} rows, but has shape {y.shape}.")
    gram = adjoint(right) @ left
    core = _identity_like(gram) - gram / 2
    return y + left @ jnp.linalg.solve(core, adjoint(right) @ y)


@full_precision
def retract(Q: Columns, V: Columns) -> Columns:
    """Move from the basis Q along the tangent vector V to another basis, in O(N n²).

        R = cay(ΘQᴴ − QΘᴴ) Q,    Θ = V − Q (QᴴV) / 2

    (Pagliantini 2021). V may be any tangent vector, not only a horizontal one.
    """
    check_same_shape(Q=Q, V=V)
    Theta = generator(Q, V)
    return cayley_apply(jnp.hstack([Theta, -Q]), jnp.hstack([Q, Theta]), Q)


@full_precision
def inverse_tangent(Q: Columns, V: Columns, W: Columns) -> Columns:
    """The tangent Ṽ at Q for which d/dt retract(Q, V + tṼ) = W at t = 0, in O(N n²).

    W is tangent at R = retract(Q, V). With Θ as in `retract` and Υ = ΘQᴴ − QΘᴴ,

        T₂ = (2I − Υ) W (QᴴR + I)⁻¹
        T₁ = −(QᴴT₂ + T₂ᴴQ + (RᴴQ + I)⁻¹ (R + Q)ᴴ T₂) / 2
        Θ̃ = Q T₁ + T₂,    Ṽ = Θ̃ − Q Θ̃ᴴ Q

    (Pagliantini 2021, last appendix, with the sign of T₂ᴴQ corrected). Ṽ is in general not
    horizontal, even where V and W are.
    """
    check_same_shape(Q=Q, V=V, W=W)
    return inverse_tangent_at(Q, V, retract(Q, V), W)


@full_precision
def inverse_tangent_at(Q: Columns, V: Columns, R: Columns, W: Columns) -> Columns:
    """`inverse_tangent`, for a caller that already has R = retract(Q, V)."""
    Theta = generator(Q, V)
    overlap = adjoint(Q) @ R
    # Near 2I, so the explicit inverse is safe, and it turns a solve with N rows into a product.
    inverse = jnp.linalg.inv(overlap + _identity_like(overlap))
    T2 = (2 * W - Theta @ (adjoint(Q) @ W) + Q @ (adjoint(Theta) @ W)) @ inverse
    QT2 = adjoint(Q) @ T2
    T1 = -(QT2 + adjoint(QT2) + adjoint(inverse) @ (adjoint(R) @ T2 + QT2)) / 2
    # Θ̃ − QΘ̃ᴴQ, multiplied out with QᴴQ = I.
    return T2 + Q @ (T1 - adjoint(T1) - adjoint(QT2))


@full_precision
def generator(Q: Columns, V: Columns) -> Columns:
    """Θ = V − Q (QᴴV) / 2, for which (ΘQᴴ − QΘᴴ) Q = V whenever V is tangent at Q."""
    return V - Q @ (adjoint(Q) @ V / 2)


@full_precision
def complex_svd(snapshots: Float[Array, "rows P"], rank: int) -> Float[Array, "rows columns"]:
    """The orthosymplectic 2N × 2n basis that fits the snapshots best, with n = `rank`.

    Each of the P columns of `snapshots` is a state [q; p]. The basis is the real form of the n
    leading left singular vectors of q + ip, and minimises ‖X − UUᵀX‖ in the Frobenius norm
    (the initial basis of Pagliantini 2021). Non-finite data is refused, unless it is traced.

    The derivative is that of the span, so it is right for any function of UUᵀ. It stays finite
    where singular values repeat or vanish. Second derivatives are exact only if there are at least
    N snapshots, or none of the singular values vanishes.
    """
    _check_matrices(snapshots=snapshots)
    _check_real(snapshots=snapshots)
    rows, samples = snapshots.shape
    if rows % 2:
        raise ValueError(
            f"snapshots must have an even number of rows, q above p, but has {rows}. "
            "Each column is one snapshot."
        )
    limit = min(rows // 2, samples)
    if not is_integer(rank) or not 1 <= rank <= limit:
        raise ValueError(
            f"rank must be an integer from 1 to {limit}, the smaller of N = {rows // 2} and the "
            f"{samples} snapshots, but is {rank!r}. The basis has twice as many columns."
        )
    if not isinstance(snapshots, jax.core.Tracer) and not np.isfinite(snapshots).all():
        raise ValueError("snapshots must be finite, but holds NaN or infinity.")
    return real_basis(leading_rows(complex_columns(snapshots).T, int(rank)).T)


@full_precision
def project_tangent(
    U: Float[Array, "rows columns"], Z: Float[Array, "P columns"], X: Float[Array, "rows P"]
) -> Float[Array, "rows P"]:
    """Project X on the tangent space of the reduced manifold at U Zᵀ, in O(N n P).

        Π X = UUᵀX + (I − UUᵀ)(X Z + J X Z Jᵀ) S⁻¹ Zᵀ,    S = ZᵀZ + Jᵀ ZᵀZ J

    (Pagliantini 2021, with the sign in S corrected). Π is both orthogonal and symplectic.

    Forming S would square the condition number of Z. In the complex forms W of U, x of X and z
    of Zᵀ, and with the QR factorisation zᴴ = E T, the triangular factors of S cancel:

        Π x = WWᴴx + (I − WWᴴ) x E Eᴴ
    """
    _check_matrices(U=U, Z=Z, X=X)
    _check_real(Z=Z, X=X)
    W = complex_basis(U)
    if Z.shape[1] != U.shape[1] or X.shape != (U.shape[0], Z.shape[0]):
        raise ValueError(
            "U, Z and X must have shapes (2N, 2n), (P, 2n) and (2N, P), "
            f"but have shapes {U.shape}, {Z.shape} and {X.shape}."
        )
    if Z.shape[0] < W.shape[1]:
        raise ValueError(
            f"Z must have at least n = {W.shape[1]} rows, one for each sample, "
            f"but has {Z.shape[0]}: S would be singular."
        )
    x = complex_columns(X)
    E, _ = jnp.linalg.qr(adjoint(complex_columns(Z.T)))
    inside = adjoint(W) @ x
    outside = x @ E - W @ (inside @ E)
    return real_columns(W @ inside + outside @ adjoint(E))


@full_precision
def manifold_distance(U: Float[Array, "rows columns"]) -> Float[Array, ""]:
    """How far U is from orthosymplectic: the largest entry of |UᵀU − I| and |UᵀJU − J|."""
    _check_matrices(U=U)
    check_real_basis(U)
    q, p = jnp.split(U, 2)
    gram, cross = q.T @ q + p.T @ p, q.T @ p
    upper = jnp.eye(U.shape[1], k=U.shape[1] // 2, dtype=gram.dtype)
    orthogonality = gram - _identity_like(gram)
    symplecticity = (cross - cross.T) - (upper - upper.T)
    return jnp.maximum(jnp.abs(orthogonality).max(), jnp.abs(symplecticity).max())


def check_same_shape(**matrices: Array) -> None:
    """Refuse arrays that are not matrices of one shape."""
    _check_matrices(**matrices)
    if len({matrix.shape for matrix in matrices.values()}) > 1:
        shapes = ", ".join(f"{name} has {matrix.shape}" for name, matrix in matrices.items())
        raise ValueError(f"The shapes must be equal, but {shapes}.")


def _check_matrices(**matrices: Array) -> None:
    for name, matrix in matrices.items():
        if not hasattr(matrix, "shape"):
            raise TypeError(f"{name} must be an array, but is a {type(matrix).__name__}.")
        if len(matrix.shape) != 2:
            raise ValueError(
                f"{name} must be a matrix, but has shape {matrix.shape}. Use jax.vmap for a batch."
            )


def _check_real(**matrices: Array) -> None:
    for name, matrix in matrices.items():
        if jnp.iscomplexobj(matrix):
            raise ValueError(f"{name} must be real, but has dtype {matrix.dtype}.")


def _identity_like(A: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    return jnp.eye(A.shape[0], dtype=A.dtype)
