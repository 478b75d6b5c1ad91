"""Ridge regression on nested sets of features, which may be nearly collinear."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.linalg import dot

# The weight of the rows that keep the fit regular, beside features of unit length.
_RIDGE = 1e-7

Weights = Float[Array, "targets features"]


def regress(
    targets: Float[Array, "targets probes"],
    features: Float[Array, "features probes"],
    noise: Float[Array, " features"],
    allowed: Bool[np.ndarray, "targets features"],
) -> Weights:
    """Fit each target to its `allowed` features, which are the leading ones.

    A feature's ridge is at least its round-off, so one that is nothing else gets no weight.
    """
    weights, active = jnp.zeros(allowed.shape, targets.dtype), allowed.any(axis=1)
    if not active.any():
        return weights
    limits, fixed = jnp.finfo(features.dtype), jax.lax.stop_gradient(features)
    size = jnp.maximum(jnp.abs(fixed).max(axis=1), noise)
    usable = size > limits.tiny / limits.eps
    unit = jnp.where(usable, 1 / size, 0)
    squares = ((fixed * unit[:, None]) ** 2).sum(axis=1)
    ridge = jnp.sqrt(_RIDGE**2 * squares + features.shape[1] * (noise * unit) ** 2 + ~usable)
    found, _ = _solve(targets[active], features * unit[:, None], ridge, allowed[active])
    return weights.at[active].set(found * unit)


@jax.custom_jvp
def _solve(
    targets: Array, features: Array, ridge: Array, allowed: Array
) -> tuple[Weights, Float[Array, "features features"]]:
    """The weights, and L⁻¹ for [features, diag(ridge)] = LQ, by modified Gram-Schmidt.

    The targets are swept with the features, which makes it as stable as Householder's QR (Björck,
    1967). The ridge's columns record what was subtracted. LAPACK is no quicker at this size, and
    starts threads that fight XLA's.
    """
    count, probes = features.shape
    rows = jnp.block([[features, jnp.diag(ridge)], [targets, jnp.zeros_like(allowed, ridge.dtype)]])
    later = np.triu(np.ones((count, count), bool), 1)

    def sweep(rows: Array, pivot: tuple) -> tuple:
        index, affected = pivot
        overlaps = (rows * rows[index]).sum(axis=1)
        shares = jnp.where(affected, overlaps / overlaps[index], 0)
        return rows - shares[:, None] * rows[index], None

    rows, _ = jax.lax.scan(sweep, rows, (np.arange(count), jnp.hstack([later, allowed.T])))
    record = rows[:, probes:] / ridge
    return -record[count:], record[:count] / jnp.linalg.norm(rows[:count], axis=1, keepdims=True)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    """From the normal equations W L Lᵀ = T Aᵀ, for targets T and features A."""
    (t, a, _, allowed), (dt, da, *_) = primals, tangents
    w, inverse = _solve(*primals)
    q, dq = dot(inverse, a), dot(inverse, da)
    dw = dot(allowed * (dot(dt - dot(w, da), q.T) + dot(t - dot(w, a), dq.T)), inverse)
    change = dot(dq, q.T)
    lower = jnp.tril(change + change.T, -1) + change * jnp.eye(len(a), dtype=a.dtype)
    return (w, inverse), (dw, -dot(lower, inverse))
