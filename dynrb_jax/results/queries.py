"""What a `Solution` computes from its factors. Each is one program, whatever the saved time."""

from collections.abc import Callable
from typing import Any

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
    x, basis = _factors(states, frame, index)
    return states.layout.unflatten(lift_rows(dot(_shares(states), x), basis))


@_quick
def variance(states: State, frame: Frame, index: Index) -> Any:
    (x, basis), shares, layout = _factors(states, frame, index), _shares(states), states.layout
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


@jax.jit
def observe(states: State, frame: Frame, index: Index, f: Program, params: PyTree) -> PyTree:
    x, basis = _factors(states, frame, index)

    def on_chunk(chunk: tuple, _: Array) -> tuple:
        return jax.vmap(f)(*states.layout.parts(lift_rows(chunk[0], basis)), chunk[1]), None

    return map_chunks(on_chunk, (x, params), _chunk_size(basis))[0]


@jax.jit
def moments(states: State, frame: Frame, index: Index, f: Program) -> tuple[Array, Array]:
    """The weighted mean and variance of a real array `f(*parts)`, with no sample's value kept."""
    (x, basis), shares = _factors(states, frame, index), _shares(states)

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
    def at_time(index: Index) -> Array:
        x, basis = _factors(states, frame, index)

        def on_chunk(chunk: tuple, _: Array) -> tuple:
            energy = jax.vmap(system.energy, (0, 0, None))
            return energy(lift_rows(chunk[0], basis), chunk[1], states.t[index]), None

        return map_chunks(on_chunk, (x, params), _chunk_size(basis))[0]

    return jax.lax.map(at_time, jnp.arange(len(states.t)))


def _factors(states: State, frame: Frame, index: Index) -> tuple[Rows, Fields]:
    """Each sample's coordinates, and the directions that they multiply."""
    state = at_index(states, index)
    return shown_coordinates(state).T, frame.frozen(state.layout.dtype).directions(state.modes)


def _shares(states: State) -> Float[Array, " samples"]:
    return states.weights / states.weights.sum()


def _chunk_size(basis: Fields) -> int:
    return chunk_size(sum(field.shape[1] * field.dtype.itemsize for field in basis))
