"""Check a problem against its parameters, and find the layout of its state."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .forms import checked_energy, checked_force, checked_start, layout_of
from .layout import Layout
from .problem import Problem
from .samples import check_params
from .system import System


def check_system(problem: Problem, params: PyTree) -> tuple[System, PyTree]:
    """The problem with its layout, and `params` as floating-point arrays of one length."""
    check_problem(problem)
    params = check_params(params)
    return System(problem, _find_layout(problem, params)), params


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, not a {type(problem).__name__}.")


@eqx.filter_jit
def _find_layout(problem: Problem, params: PyTree) -> Layout:
    """Trace the user's functions for one sample. Under `jit`, so once for each problem."""
    sample = jax.tree.map(lambda x: x[0], params)
    layout = layout_of(problem, checked_start(problem, problem.initial, sample))
    fields = (jnp.zeros(layout.size, layout.dtype),) * problem.frame.field_count
    time = (jnp.zeros((), float),) * problem.time_dependent
    arguments = (*layout.parts(fields), sample, *time)
    checked_energy(problem, problem.hamiltonian, *arguments)
    if problem.force is not None:
        checked_force(problem, problem.force, *arguments)
    return layout
