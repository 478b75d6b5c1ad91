"""What a dynamical basis must beat: the full model, and one global basis for all times."""

from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .core.chunks import count_samples
from .core.values import Numbers
from .geometry.forms import real_columns
from .geometry.kernels import complex_svd
from .methods.fixed import FixedBasis
from .problem.checks import check_system
from .problem.problem import Problem
from .results.solution import Solution
from .solve import solve
from .solver.checks import check_rank, check_times
from .solver.full import full_model
from .solver.stepping import init

__all__ = ["full_model", "global_basis", "global_model"]


def global_basis(
    problem: Problem, params: PyTree, ts: Numbers, *, rank: int, dt: float, **options: Any
) -> Float[Array, "2*pairs 2*rank"]:
    """The complex-SVD basis of full-order snapshots (Peng and Mohseni, 2016).

    Args:
        problem: The system. The basis is orthosymplectic in its own coordinates.
        params: The training samples.
        ts: The times of the snapshots.
        rank: n, the number of canonical pairs.
        dt: The full model's step.
        **options: Passed to `full_model`. The method is `"midpoint"` unless given.
    """
    system, params = check_system(problem, params)
    rank = check_rank(rank, system.pairs, count_samples(params) * len(check_times(ts, dt).ts))
    snapshots = full_model(problem, params, ts, dt=dt, **{"method": "midpoint", **options})
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), snapshots)
    fields = jax.vmap(lambda state: system.layout.flatten(state, system.frame.field_count))(rows)
    return complex_svd(real_columns(system.frame.encode(fields).T), rank)


def global_model(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    basis: Float[ArrayLike, "2*pairs 2*rank"],
    dt: float,
    **options: Any,
) -> Solution:
    """The symplectic reduced model on a fixed `basis`, by implicit midpoint.

    It is `solve` with `FixedBasis()`, from `init(..., basis=basis)`, and takes its options.
    """
    start = init(problem, params, basis=basis, t=check_times(ts, dt).ts[0])
    rank = start.basis.shape[1] // 2
    return solve(problem, params, ts, rank=rank, dt=dt, method=FixedBasis(), start=start, **options)
