"""Full solves as one pure function, for `jit`, `vmap` and `grad`.

The steps are found with no derivative. For a derivative they are taken again, in a scan.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..problem.system import System
from .splittings import Splitting
from .stepping import BATCH, Control, advance, begin, replay


class Solving(eqx.Module):
    """How a plan off the reduced route makes its full solves, and how it factors them."""

    splitting: Splitting
    control: Control
    # The most steps that may be tried in one gap between saved times.
    most: int = eqx.field(static=True)
    # The factors have this rank and these units, and hold ψ as complex numbers or not.
    rank: int = eqx.field(static=True)
    units: Float[Any, " entries"]
    is_complex: bool = eqx.field(static=True)
    rtol: Float[Any, ""]


class Paths(NamedTuple):
    """As in `Solves`."""

    fields: Float[Array, "samples times entries"]
    angles: Float[Array, "samples times"]
    reached: Float[Array, " samples"]


def solve_batch(
    system: System, solving: Solving, ts: Float[Array, " times"], params: PyTree
) -> Paths:
    return _solve((system, params), jax.lax.stop_gradient((solving, ts)))


@eqx.filter_custom_jvp
def _solve(inputs: tuple[System, PyTree], settings: tuple[Solving, Array]) -> Paths:
    return _over_batch(_find, inputs, settings)[0]


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Paths, Paths]:
    inputs, settings = primals
    found, lengths = _over_batch(_find, jax.lax.stop_gradient(inputs), settings)
    _, change = eqx.filter_jvp(
        lambda x: _over_batch(_repeat, x, settings, lengths), (inputs,), tangents[:1]
    )
    parts = (jnp.zeros_like(x) if dx is None else dx for x, dx in zip(found, change, strict=True))
    return found, Paths(*parts)


def _over_batch(function: PyTree, inputs: tuple, settings: tuple, *others: Array) -> PyTree:
    system, params = inputs
    return jax.vmap(functools.partial(function, system, *settings), axis_name=BATCH)(
        params, *others
    )


def _find(system: System, solving: Solving, ts: Array, params: PyTree) -> tuple[Paths, Array]:
    """One sample's path, and its steps in each gap, in blocks."""
    sample, first, start = begin(system, solving.splitting, ts[jnp.array([0, -1])], params)
    side = math.isqrt(solving.most) + 1

    def cross(carry: tuple, gap: Array) -> tuple:
        now, reached = carry
        now = _at_new_gap(now)
        after, fields, lengths = advance(
            system, solving.splitting, solving.control, gap, side**2, sample, now
        )
        failed = after.failed | (after.elapsed < jnp.abs(gap[1]))
        reached = jnp.where(now.failed, reached, gap[0] + jnp.sign(gap[1]) * after.elapsed)
        # The derivative stops short of a collapse, lest its NaN reach the other samples.
        lengths = jnp.where(failed, 0, lengths).reshape(side, side)
        saved = (jnp.where(failed, jnp.nan, jnp.hstack(fields)), after.angle, lengths)
        return (after._replace(failed=failed), reached), saved

    saved: tuple[Array, Array, Array]
    (_, reached), saved = jax.lax.scan(cross, (first, ts[0]), _gaps(ts))
    return _paths(start, *saved[:2], reached), saved[2]


def _repeat(system: System, solving: Solving, ts: Array, params: PyTree, lengths: Array) -> Paths:
    sample, first, start = begin(system, solving.splitting, ts[jnp.array([0, -1])], params)

    @jax.checkpoint
    def cross(now: PyTree, steps: tuple[Array, Array]) -> tuple:
        now, fields = replay(system, solving.splitting, *steps, sample, _at_new_gap(now))
        return now, (jnp.hstack(fields), now.angle)

    _, (rows, angles) = jax.lax.scan(cross, first, (_gaps(ts), lengths))
    return _paths(start, rows, angles, ts[0])


def _gaps(ts: Float[Array, " times"]) -> Float[Array, "times-1 2"]:
    return jnp.stack([ts[:-1], jnp.diff(ts)], axis=1)


def _at_new_gap(progress: PyTree) -> PyTree:
    return progress._replace(elapsed=jnp.zeros_like(progress.elapsed))


def _paths(start: tuple, rows: Array, angles: Array, reached: Array) -> Paths:
    return Paths(jnp.vstack([jnp.hstack(start), rows]), jnp.pad(angles, (1, 0)), reached)
