"""The result of a run: factors at the saved times, and what can be computed from them."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..core.archive import write_archive
from ..core.chunks import chunk_size, map_chunks
from ..core.linalg import dot
from ..core.rows import Fields, lift_rows
from ..core.status import Status
from ..core.values import check_index, is_integer
from ..system.frames import Frame
from ..system.problem import Problem
from ..system.system import System
from .files import Record, record_entries
from .state import State, at_index, describe, describe_size, shown_coordinates

Query = TypeVar("Query", bound=Callable)


def _for_each_member(method: Query) -> Query:
    """Map a method over the leading axes that `vmap` gives a solution, lest they pass for time."""

    @functools.wraps(method)
    def mapped(solution: "Solution", *args: Any, **kwargs: Any) -> Any:
        if solution.ts.ndim == 1:
            return method(solution, *args, **kwargs)
        return eqx.filter_vmap(lambda member: mapped(member, *args, **kwargs))(solution)

    return cast(Query, mapped)


class Solution(eqx.Module):
    """The ensemble at the saved times, in factored form. It never holds the lifted ensemble.

    `index` counts the saved times, and defaults to the last. Whatever is lifted is in the user's
    coordinates, and is `(q, p)` or, for `Problem.poisson`, the one array u. For a batch of
    solutions from `vmap`, every result has the batch on its first axis.

    Attributes:
        status: A `Status` code for the whole run.
        problem: The problem; None if the solution was loaded without it.
        params: The samples' parameters, as arrays; None if loaded without them.
        start_error: From a surrogate only: the part of each sample's initial data that the basis
            misses, relative to its norm.
        unfitted: From a surrogate only: which samples are unlike those that it was fitted on.
        evaluator: The name of the evaluator that ran.
        sampling_error: From the sampled evaluator only: its check of itself.
        error: After `rtol` only: the measured error, in the sense of `rtol`.
        plan: After `rtol` or `plan` only: the `Plan` that ran.
    """

    states: State
    status: Int[Array, ""]
    longest_step: Float[Array, ""]
    frame: Frame
    problem: Problem | None
    params: PyTree
    start_error: Float[Array, " samples"] | None = None
    unfitted: Bool[Array, " samples"] | None = None
    evaluator: str | None = eqx.field(default=None, static=True)
    sampling_error: Float[Array, ""] | None = None
    error: Float[Array, ""] | None = None
    plan: Any = None
    # The last time less the first, free of their round-off. A version 1 file has none.
    duration: Float[Array, ""] | None = None

    @property
    def ts(self) -> Float[Array, " times"]:
        """The saved times."""
        return self.states.t

    @property
    def basis(self) -> Float[Array, "times 2*pairs 2*rank"]:
        """The orthosymplectic basis at each time, in the problem's own coordinates."""
        return self.states.basis

    @property
    def coefficients(self) -> Float[Array, "times samples 2*rank"]:
        """The samples' coefficients in that basis. Those beyond `ranks` are zero."""
        return self.states.coefficients

    @property
    def ranks(self) -> Int[Array, " times"]:
        """The rank in use at each time; constant unless `tol` was given."""
        return self.states.active

    @property
    def weights(self) -> Float[Array, " samples"]:
        """The weights of the samples."""
        return self.states.weights

    @_for_each_member
    def state(self, index: int = -1) -> State:
        """The `State` at a saved time, to go on from."""
        if not is_integer(index):
            raise TypeError(
                f"`index` must be one integer, which counts the saved times, not {index!r}."
            )
        return at_index(self.states, check_index(index, len(self.ts), "index"))

    @_for_each_member
    def lift(self, index: int = -1, samples: ArrayLike | slice | None = None) -> Any:
        """The states of the `samples`, by default all, with the sample on the first axis."""
        state = self.state(index)
        x = shown_coordinates(state).T
        if samples is not None:
            picked = check_index(samples, state.count, "samples")
            x = x.at[picked].get(mode="fill", fill_value=jnp.nan)
        return state.layout.unflatten(lift_rows(x, self._directions(state)))

    @_for_each_member
    def lift_basis(self, index: int = -1) -> Any:
        """The 2n basis vectors as states, with the vector on the first axis."""
        state = self.state(index)
        moving = tuple(field[: 2 * len(state.modes)] for field in self._directions(state))
        return state.layout.unflatten(moving)

    @_for_each_member
    def mean(self, index: int = -1) -> Any:
        """The weighted mean over the samples, at a cost of N + P."""
        state = self.state(index)
        mean = dot(shown_coordinates(state), state.weights / state.weights.sum())
        return state.layout.unflatten(lift_rows(mean, self._directions(state)))

    @_for_each_member
    def variance(self, index: int = -1) -> Any:
        """The weighted variance over the samples, with no correction for bias."""
        state = self.state(index)
        x, weights = shown_coordinates(state), state.weights / state.weights.sum()
        centred = x - dot(x, weights)[:, None]
        covariance = dot(centred * weights, centred.T)
        variances = ((dot(covariance, u) * u).sum(axis=0) for u in self._directions(state))
        fields = tuple(jnp.maximum(v, 0) for v in variances)
        layout = state.layout
        return layout.split(jnp.add(*fields)) if layout.is_complex else layout.unflatten(fields)

    @_for_each_member
    def energy(self) -> Float[Array, "times samples"]:
        """H for each sample at each time. The reduced flow conserves only the weighted sum."""
        if self.problem is None or self.params is None:
            raise ValueError(
                "`energy` needs H and the parameters. Use `load(path, problem, params)`."
            )
        return _energies(self)

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution to one .npz file, atomically. `load` reads it back."""
        write_archive(path, "solution", record_entries(record_of(self)))

    def _directions(self, state: State) -> Fields:
        return self.frame.frozen(state.layout.dtype).directions(state.modes)

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array) or describe(self.status) == "…":
            return f"Solution({describe_size(self.states)})"
        span = f"{len(self.ts)} times from {describe(self.ts[0])} to {describe(self.ts[-1])}"
        return f"Solution({span}, {describe_size(self.states)}, {Status(int(self.status)).name})"


def record_of(solution: Solution) -> Record:
    return Record(*(getattr(solution, name) for name in Record._fields))


@eqx.filter_jit
def _energies(solution: Solution) -> Float[Array, "times samples"]:
    assert solution.problem is not None
    system = System(solution.problem, solution.states.layout)

    def at_time(index: Array) -> Array:
        state = at_index(solution.states, index)
        basis = solution._directions(state)

        def on_chunk(chunk: tuple, _: Array) -> tuple:
            return jax.vmap(system.energy)(lift_rows(chunk[0], basis), chunk[1]), None

        samples = (shown_coordinates(state).T, solution.params)
        return map_chunks(on_chunk, samples, chunk_size(system.sample_bytes))[0]

    return jax.lax.map(at_time, jnp.arange(len(solution.ts)))
