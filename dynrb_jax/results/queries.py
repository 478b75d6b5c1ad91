"""What a `Solution` computes from its factors. Each is one program, whatever the saved time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..coordinates import Frame
from ..core.chunks import chunk_size, map_chunks
from ..core.compiling import jit_for
from ..core.linalg import dot, finite_part, unit_of
from ..core.rows import Fields, lift_rows
from ..problem.system import System
from ..solver.state import State, at_index, shown_coordinates
from ..tracing.programs import Program
from .quantiles import Points, quantiles

Index = Int[Array, ""]
Rows = Float[Array, "samples directions"]


def _quick(query: Callable) -> Callable:
    """Compile a query that is mostly a matrix product, which optimising would not speed up."""

    def call(states: State, *arguments: Any) -> Any:
        return jit_for(states.count * states.layout.size, query)(states, *arguments)

    return call


@_quick
def state(states: State, index: Index) -> State:
    return at_index(states, index)


@_quick
def lift(states: State, frame: Frame, index: Index, samples: Int[Array, "..."] | None) -> Any:
    x, basis = _factors(states, frame, index)
    if samples is not None:
        x = x.at[samples].get(mode="fill", fill_value=jnp.nan)
    return states.layout.unflatten(lift_rows(x, basis))


@_quick
def lift_basis(states: State, frame: Frame, index: Index) -> Any:
    _, basis = _factors(states, frame, index)
    return states.layout.unflatten(tuple(field[: 2 * states.modes.shape[1]] for field in basis))


@_quick
def mean(states: State, frame: Frame, index: Index) -> Any:
    x, basis, shares = _weighted_factors(states, frame, index)
    return states.layout.unflatten(lift_rows(dot(shares, x), basis))


@_quick
def variance(states: State, frame: Frame, index: Index) -> Any:
    (x, basis, shares), layout = _weighted_factors(states, frame, index), states.layout
    centred = x - dot(shares, x)
    unit = unit_of(jnp.where(shares[:, None] > 0, centred, 0))
    centred /= unit
    # On the principal axes no large terms cancel, so a small field keeps its digits.
    rough = jax.lax.stop_gradient(finite_part(dot(centred.T * shares, centred)))
    axes = jnp.linalg.eigh(rough)[1]
    centred, basis = dot(centred, axes), tuple(unit * dot(axes.T, u) for u in basis)
    covariance = dot(centred.T * shares, centred)
    fields = tuple(jnp.maximum((dot(covariance, u) * u).sum(axis=0), 0) for u in basis)
    return layout.split(jnp.add(*fields)) if layout.is_complex else layout.unflatten(fields)


def quantile(states: State, frame: Frame, index: Index, level: Float[Array, "*levels"]) -> Any:
    layout = states.layout
    x, shares, points = _by_point(states, frame, index)
    found = quantiles(x, shares, points, level.reshape(-1)).reshape(*level.shape, -1, layout.size)
    fields = tuple(found[..., i, :] for i in range(found.shape[-2]))
    return jax.device_put(layout.split(*fields) if layout.is_complex else layout.unflatten(fields))


@_quick
def _by_point(states: State, frame: Frame, index: Index) -> tuple[Rows, Array, Points]:
    x, basis, shares = _weighted_factors(states, frame, index)
    parts = jnp.stack(basis) if states.layout.is_complex else jnp.hstack(basis)[None]
    return x, shares, parts.transpose(2, 0, 1)


@jax.jit
def observe(
    states: State, frame: Frame, index: Int[Array, "*times"], f: Program, params: PyTree
) -> PyTree:
    def of_sample(fields: Fields, sample: PyTree, t: Array) -> PyTree:
        return f(*states.layout.parts(fields), sample)

    at_time = functools.partial(_each_sample, of_sample, states, frame, params)
    return jax.lax.map(at_time, index) if index.ndim else at_time(index)


@jax.jit
def moments(states: State, frame: Frame, index: Index, f: Program) -> tuple[Array, Array]:
    """The weighted mean and variance of a real array `f(*parts)`, with no sample's value kept."""
    x, basis, shares = _weighted_factors(states, frame, index)

    def average(centre: Array | float, power: int) -> Array:
        def on_chunk(chunk: tuple, genuine: Array) -> tuple:
            values = jax.vmap(f)(*states.layout.parts(lift_rows(chunk[0], basis))) - centre
            return None, jnp.tensordot(chunk[1] * genuine, values**power, 1, precision="highest")

        return map_chunks(on_chunk, (x, shares), _chunk_size(basis))[1]

    centre = average(0.0, 1)
    return centre, average(centre, 2)


@jax.jit
def energies(
    states: State, frame: Frame, system: System, params: PyTree
) -> Float[Array, "times samples"]:
    at_time = functools.partial(_each_sample, system.energy, states, frame, params)
    return jax.lax.map(at_time, jnp.arange(len(states.t)))


def _each_sample(f: Callable, states: State, frame: Frame, params: PyTree, index: Index) -> PyTree:
    """`f(fields, sample, t)` of every sample, lifted a few at a time."""
    (x, basis), t = _factors(states, frame, index), states.t[index]

    def of_sample(row: Array, sample: PyTree) -> PyTree:
        fields = lift_rows(row, basis)
        # A comparison inside `f` would turn a failed sample into an ordinary number.
        failed = jnp.isnan(fields[0][0])
        return jax.tree.map(
            lambda y: jnp.where(failed, jnp.nan, y) if eqx.is_inexact_array(y) else y,
            f(fields, sample, t),
        )

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        return jax.vmap(of_sample)(*chunk), None

    return map_chunks(on_chunk, (x, params), _chunk_size(basis))[0]


def _factors(states: State, frame: Frame, index: Index) -> tuple[Rows, Fields]:
    """Each sample's coordinates, and the directions that they multiply."""
    state = at_index(states, index)
    return shown_coordinates(state).T, frame.frozen(state.layout.dtype).directions(state.modes)


def _weighted_factors(states: State, frame: Frame, index: Index) -> tuple[Rows, Fields, Array]:
    """With each sample's share of the weight. One that has none is left out, even if it failed."""
    (x, basis), shares = _factors(states, frame, index), states.weights / states.weights.sum()
    return jnp.where((shares[:, None] == 0) & ~jnp.isfinite(x), 0, x), basis, shares


def _chunk_size(basis: Fields) -> int:
    return chunk_size(sum(field.shape[1] * field.dtype.itemsize for field in basis))
