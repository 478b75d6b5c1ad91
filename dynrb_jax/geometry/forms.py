"""Conversions between real matrices and their complex form, c = q + ip."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

# A point of the manifold or a tangent vector: real 2N × 2n, or complex N × n.
Columns = Inexact[Array, "rows columns"]


def adjoint(A: Inexact[Array, "*batch a b"]) -> Inexact[Array, "*batch b a"]:
    """The conjugate transpose Aᴴ, over the last two axes."""
    return jnp.conj(jnp.swapaxes(A, -1, -2))


def real_basis(W: Complex[Array, "*batch N n"]) -> Float[Array, "*batch 2*N 2*n"]:
    """The real form [[Re W, −Im W], [Im W, Re W]] of complex columns.

    It is orthosymplectic exactly when WᴴW = I. Tangent vectors convert in the same way.
    """
    if jnp.ndim(W) < 2:
        raise ValueError(f"W must have shape (..., N, n), but has shape {jnp.shape(W)}.")
    return jnp.block([[jnp.real(W), -jnp.imag(W)], [jnp.imag(W), jnp.real(W)]])


def complex_basis(U: Float[Array, "*batch rows columns"]) -> Complex[Array, "*batch N n"]:
    """The complex N × n form of a real 2N × 2n basis: the inverse of `real_basis`.

    Only the first n columns are read, as they determine the others.
    """
    check_real_basis(U)
    return complex_columns(U[..., : U.shape[-1] // 2])


def complex_columns(X: Float[Array, "*batch rows P"]) -> Complex[Array, "*batch N P"]:
    """Turn each column [q; p] into q + ip."""
    q, p = jnp.split(jnp.asarray(X, jnp.result_type(X, 1.0)), 2, axis=-2)
    return jax.lax.complex(q, p)


def real_columns(C: Complex[Array, "*batch N P"]) -> Float[Array, "*batch 2*N P"]:
    """Turn each column q + ip into [q; p]."""
    return jnp.concatenate([C.real, C.imag], axis=-2)


def check_real_basis(U: Array) -> None:
    """Refuse an array that cannot be a batch of real 2N × 2n matrices."""
    if jnp.iscomplexobj(U):
        raise ValueError("U must be real. Convert complex columns with `real_basis`.")
    shape = jnp.shape(U)
    if len(shape) < 2 or shape[-2] % 2 or shape[-1] % 2:
        raise ValueError(f"U must have shape (2N, 2n), both even, but has shape {shape}.")
