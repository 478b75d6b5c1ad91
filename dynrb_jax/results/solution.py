"""The result of a run: factors at the saved times, and what can be computed from them."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..coordinates import Frame
from ..core.archive import write_archive
from ..core.status import Status
from ..core.values import check_index, is_integer
from ..problem.checks import check_system, trace_observable
from ..problem.problem import Problem
from ..solver.state import State, describe, describe_size
from . import queries
from .files import Record, record_entries
from .plan import Plan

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
    coordinates, and has the form that `initial` returns: `(q, p)`, ψ or u, in their containers. For
    a batch of solutions from `vmap`, every result has the batch on its first axis.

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
        route: `"full"`, `"interpolated"` or `"reduced"`. It is the last for settings by hand.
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
    plan: Plan | None = None
    # The last time less the first, free of their round-off. A version 1 file has none.
    duration: Float[Array, ""] | None = None
    # False if the run is known to have begun at `initial`, and not at a state that it was given.
    resumed: bool = eqx.field(default=True, static=True)
    route: str = eqx.field(default="reduced", static=True)
    # What `solved` shows; None if no sample's result is its own full solve.
    own_solves: Bool[Array, " samples"] | None = None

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

    @property
    def solved(self) -> Bool[Array, " samples"]:
        """For each sample, whether its result is its own full solve."""
        return jnp.zeros(self.weights.shape, bool) if self.own_solves is None else self.own_solves

    @property
    def failed(self) -> Bool[Array, " samples"]:
        """For each sample, whether it is NaN at the last time: it collapsed, or escaped."""
        return jnp.isnan(self.states.amplitudes[..., -1, 0, : self.states.count])

    @_for_each_member
    def state(self, index: int = -1) -> State:
        """The `State` at a saved time, to go on from."""
        return queries.state(self.states, self._checked(index))

    @_for_each_member
    def lift(self, index: int = -1, samples: ArrayLike | slice | None = None) -> Any:
        """The states of the `samples`, by default all, with the sample on the first axis."""
        picked = None if samples is None else check_index(samples, self.states.count, "samples")
        return queries.lift(self.states, self.frame, self._checked(index), picked)

    @_for_each_member
    def lift_basis(self, index: int = -1) -> Any:
        """The 2n basis vectors as states, with the vector on the first axis."""
        return queries.lift_basis(self.states, self.frame, self._checked(index))

    @_for_each_member
    def mean(self, index: int = -1) -> Any:
        """The weighted mean over the samples, at a cost of N + P."""
        return queries.mean(self.states, self.frame, self._checked(index))

    @_for_each_member
    def variance(self, index: int = -1) -> Any:
        """The weighted variance over the samples, with no correction for bias.

        For a complex state it is the mean of |ψ − mean|².
        """
        return queries.variance(self.states, self.frame, self._checked(index))

    @_for_each_member
    def observe(self, f: Callable, index: int = -1) -> PyTree:
        """`f(q, p, params)` of every sample; or `f(psi, params)`, or `f(u, params)`.

        The samples are lifted a few at a time, so memory stays bounded, under `jax.grad` too.

        Args:
            f: A function of one sample, in `jax.numpy`. It gets no time. Its `params` is None if
                the solution was loaded without them.
            index: Which of the saved times.

        Returns:
            What `f` returns, which may be any pytree, with the samples on a new first axis.
        """
        program = trace_observable(f, self.states.layout, self.frame.field_count, self.params)
        return queries.observe(self.states, self.frame, self._checked(index), program, self.params)

    @_for_each_member
    def energy(self) -> Float[Array, "times samples"]:
        """H for each sample at each saved time, which a driven H is given.

        Without a drive or a force, the reduced flow conserves the weighted sum, but not each H.
        """
        if self.problem is None or self.params is None:
            raise ValueError(
                "`energy` needs H and the parameters. Use `load(path, problem, params)`."
            )
        system, params = check_system(self.problem, self.params, self.states.layout.dtype)
        return queries.energies(self.states, self.frame, system, params)

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution to one .npz file, atomically. `load` reads it back."""
        write_archive(path, "solution", record_entries(record_of(self)))

    def _checked(self, index: int) -> Int[Array, ""]:
        if not is_integer(index):
            raise TypeError(
                f"`index` must be one integer, which counts the saved times, not {index!r}."
            )
        return check_index(index, len(self.ts), "index")

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array) or describe(self.status) == "…":
            return f"Solution({describe_size(self.states)})"
        ts = np.asarray(self.ts)
        span = f"{len(ts)} times from {describe(ts[0])} to {describe(ts[-1])}"
        return f"Solution({span}, {describe_size(self.states)}, {Status(int(self.status)).name})"


def record_of(solution: Solution) -> Record:
    return Record(*(getattr(solution, name) for name in Record._fields))
