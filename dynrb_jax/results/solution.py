"""The result of a run: factors at the saved times, and what can be computed from them."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..coordinates import Frame
from ..core.archive import write_archive
from ..core.status import Status
from ..core.values import Numbers, check_index, is_integer
from ..problem.checks import check_system, trace_observable
from ..problem.problem import Problem
from ..solver.state import State, describe, describe_size
from . import queries
from .plan import Plan
from .quantiles import check_levels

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
    a batch of solutions from `vmap`, every result has the batch on its first axis. A sample that
    has `failed` is NaN from then on, and so are `mean`, `variance` and `quantile` if it has weight.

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
        """The rank in use at each time. On the reduced route only `tol` makes it vary."""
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
    def quantile(self, level: Numbers, index: int = -1) -> Any:
        """The weighted quantile over the samples at each grid point; of |ψ|² for a complex state.

        With equal weights it is `numpy.quantile`, and a weight of zero leaves a sample out. It
        sorts the samples at a few grid points at a time, so memory stays bounded.

        Args:
            level: A number in [0, 1]; 0.5 gives the median. A list adds a first axis of levels.
            index: Which of the saved times.
        """
        return queries.quantile(self.states, self.frame, self._checked(index), check_levels(level))

    @_for_each_member
    def observe(self, f: Callable, index: int | slice | Sequence[int] | ArrayLike = -1) -> PyTree:
        """`f(q, p, params)` of every sample; or `f(psi, params)`, or `f(u, params)`.

        The samples are lifted a few at a time, so memory stays bounded, under `jax.grad` too.

        Args:
            f: A function of one sample, in `jax.numpy`. It gets no time. Its `params` is None if
                the solution was loaded without them.
            index: Which of the saved times: one, or a slice or a list. `slice(None)` is all.

        Returns:
            What `f` returns, which may be any pytree, with the samples on a new first axis. A slice
            or a list puts an axis of times before it. A sample that has failed gives NaN, except
            in integers and Booleans, which cannot hold it.
        """
        times = self._checked(index, several=True)
        program = trace_observable(f, self.states.layout, self.frame.field_count, self.params)
        return queries.observe(self.states, self.frame, times, program, self.params)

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
        from .files import solution_entries  # It imports this module.

        write_archive(path, "solution", solution_entries(self))

    def _checked(self, index: Any, several: bool = False) -> Int[Array, "*times"]:
        if not (is_integer(index) or (several and _picks_several(index))):
            kinds = "an integer, a slice or a list of integers" if several else "one integer"
            raise TypeError(f"`index` counts the saved times, so must be {kinds}, not {index!r}.")
        return check_index(index, len(self.ts), "index")

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array) or describe(self.status) == "…":
            return f"Solution({describe_size(self.states)})"
        ts = np.asarray(self.ts)
        span = f"{len(ts)} times from {describe(ts[0])} to {describe(ts[-1])}"
        return f"Solution({span}, {describe_size(self.states)}, {Status(int(self.status)).name})"


def _picks_several(index: Any) -> bool:
    if isinstance(index, slice):
        return all(end is None or is_integer(end) for end in (index.start, index.stop, index.step))
    if isinstance(index, list | tuple | range):
        return all(map(is_integer, index))
    return getattr(index, "ndim", None) == 1 and jnp.issubdtype(index.dtype, jnp.integer)
