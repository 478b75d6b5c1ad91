"""Factors of full solves under a trace, where no basis can grow: a sketch in one pass.

With Y the solves at one time, a row for each sample, keep only W = ΩY and S = YΨ for random Ω and
Ψ. Then Y ≈ S (QΨ)⁺ Q, where Q has orthonormal rows that span W (Tropp, Yurtsever, Udell and
Cevher, 2017). Both sums are linear in Y, so the derivative needs no more memory than they do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..core import devices
from ..core.chunks import count_samples, map_chunks, pad_samples
from ..core.linalg import dot, full_precision, gram, length, mix, noise, total
from ..core.rows import project_rows
from ..geometry.derivatives import leading_rows, orthonormalize
from ..problem.system import System
from .solver import batch_size
from .traced import Solving, solve_batch

# W has twice the rank's rows and these few more, and S twice as many columns as that. The error is
# then about twice that of the best basis before the rank is cut, and close to it after.
_EXTRA = 4
# The random sums of each sample that test the factors.
_TESTS = 16


class Sketched(NamedTuple):
    modes: Complex[Array, "times rank pairs"]
    # The amplitudes, and then the Casimirs.
    values: Complex[Array, "samples times rank+casimirs"]
    angles: Float[Array, "samples times"]
    reached: Float[Array, " samples"]
    started: Bool[Array, " samples"]
    # What the factors miss of each sample, in the norm of `rtol`.
    missed: Float[Array, "samples times"]


@full_precision
def sketch(
    system: System,
    solving: Solving,
    ts: Float[Array, " times"],
    params: PyTree,
    weights: Float[Array, " samples"],
    mesh: devices.Devices,
) -> Sketched:
    """Solve the samples. Those of more than the mean weight count for more in the basis."""
    count, dtype, entries = count_samples(params), system.layout.dtype, len(solving.units)
    rank, width = min(solving.rank, count, entries), min(2 * solving.rank + _EXTRA, count, entries)
    roots = jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(weights / weights.mean()), 1))[:, None]
    omega = roots * _random(count, width, dtype, seed=0)
    psi = _random(entries, min(2 * width + 1, entries), dtype, seed=1)
    tests = noise((entries, _TESTS), dtype, seed=2) * (3 / _TESTS) ** 0.5
    units = jax.lax.stop_gradient(solving.units).astype(dtype)

    def on_device(axis: str | None, shared: tuple, samples: tuple) -> tuple:
        system, solving, ts, units, right = shared

        def on_chunk(chunk: tuple, genuine: Array) -> tuple:
            paths = solve_batch(system, solving, ts, chunk[0])
            start = tuple(jnp.split(paths.fields[:, 0], system.frame.field_count, axis=1))
            finite = jnp.isfinite(paths.fields).all(axis=2)
            y = jnp.where(finite[..., None], paths.fields, 0)
            y = (jax.lax.complex(*jnp.split(y, 2, axis=2)) if solving.is_complex else y) / units
            each = (dot(y, right), project_rows(start, system.frame.kernel(start)), finite)
            return (*each, *paths[1:]), jnp.einsum("sk,ste->tke", chunk[1] * genuine[:, None], y)

        each, w = map_chunks(on_chunk, samples, batch_size(system, count))
        return each, total(w, axis)

    stored = devices.padded_count(count, mesh)
    samples = (pad_samples(params, stored), jnp.pad(omega, ((0, stored - count), (0, 0))))
    run = devices.on_each_device(on_device, mesh, (None, 0), (0, None))
    each, w = run((system, solving, ts, units, jnp.hstack([tests, psi])), samples)
    sums, casimirs, finite, angles, reached = jax.tree.map(lambda x: x[:count], each)

    def factor(at_one_time: tuple) -> tuple:
        w, sums = (x.astype(jnp.result_type(dtype, 1j)) for x in at_one_time)
        _, q = orthonormalize(w, None, None)
        r, seen = orthonormalize(dot(q, psi), None, None)
        z = dot(gram(sums[:, _TESTS:], seen), jnp.linalg.inv(r))
        axes = leading_rows(roots * z, rank)
        z, q = gram(z, axes), mix(axes, q)
        missed = length(jax.lax.stop_gradient(sums[:, :_TESTS] - dot(z, dot(q, tests))))
        r, modes = _in_frame(system, q * units, solving.is_complex)
        return modes, dot(z, r), missed

    modes, z, missed = jax.lax.map(factor, (w, sums.swapaxes(0, 1)))
    values = jnp.dstack([z.swapaxes(0, 1), jnp.repeat(casimirs[:, None], len(ts), axis=1)])
    # The samples may move farther than those that gave the units.
    moved = jnp.linalg.norm(jax.lax.stop_gradient(sums - sums[:, :1])[..., :_TESTS], axis=2)
    missed = missed.T / jnp.maximum(moved.max(axis=1, keepdims=True), 1)
    values = jnp.where(finite[..., None], values, jnp.nan)
    return Sketched(modes, values, angles, reached, finite[:, 0], missed)


def _random(rows: int, columns: int, dtype: jnp.dtype, seed: int) -> Float[Array, "rows columns"]:
    """A square one would only mix, and might lose digits."""
    return jnp.eye(rows, dtype=dtype) if rows == columns else noise((rows, columns), dtype, seed)


def _in_frame(system: System, rows: Complex[Array, "k entries"], is_complex: bool) -> tuple:
    """Factor the rows' coordinates as R times orthonormal modes."""
    parts = (rows, 0 * rows) if is_complex else jnp.split(rows, system.frame.field_count, axis=1)
    c = system.frame.encode(tuple(parts))
    if len(c) >= system.pairs:
        return c, jnp.eye(system.pairs, dtype=c.dtype)
    return orthonormalize(c, None, None)
