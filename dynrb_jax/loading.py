"""`load`: read a file, and join it with the problem and the parameters that it cannot hold."""

import dataclasses
import functools
import os

import jax
from jaxtyping import PyTree

from .core.archive import Archive, open_archive
from .core.chunks import count_samples, join_samples, take_samples
from .core.schema import Entry, Maybe
from .core.trees import key_paths
from .problem.checks import check_problem, check_system, same_structure
from .problem.problem import Problem, with_frame
from .problem.samples import check_params, check_params_like, check_same_samples
from .problem.system import System
from .results.files import codec_of, read_solution
from .results.plan import Plan
from .results.plan_files import read_plan
from .results.solution import Solution
from .surrogate.files import read_fit, read_params
from .surrogate.fingerprint import check_fingerprint, refuse, rules_apply
from .surrogate.refit import refitted
from .surrogate.surrogate import Surrogate, amplitudes_of

_MADE_UP = Maybe(Entry("made_up", "index", within="samples", to=int), default=0)


def load(
    path: str | os.PathLike, problem: Problem | None = None, params: PyTree = None
) -> Solution | Surrogate | Plan:
    """Read a saved `Solution`, `Surrogate` or `Plan`. No code in the file is ever run.

    A solution lifts, and gives its moments and its states, on its own. A surrogate needs `problem`.
    A plan needs nothing.

    Args:
        path: The file.
        problem: The problem that was solved. It need not be balanced: the result uses the file's
            coordinates, and so does its `problem`, with which a run can go on.
        params: The samples that were solved, for `energy`. A surrogate's file holds them, so it
            needs them only if they were in a class of your own.

    Raises:
        ValueError: The file is damaged, not ours, too new or too large; it is in float64 and
            JAX is not; or `problem` or `params` do not go with it.
    """
    if problem is not None:
        check_problem(problem)
    if params is not None:
        params = check_params(params)
    with open_archive(path) as archive:
        kind = archive.choice("kind", ("solution", "surrogate", "plan"))
        if kind == "plan":
            return read_plan(archive)
        if kind == "surrogate" and problem is None:
            raise ValueError(
                f"{path} holds a surrogate, which needs the problem's `initial` to start new "
                "samples. Use `load(path, problem)`."
            )
        solution = read_solution(archive)
        made_up = _MADE_UP.read(archive, codec_of(solution.states))
        if params is not None:
            check_same_samples(params, solution.states.count - made_up, "file")
        solution = dataclasses.replace(solution, params=params)
        if problem is None:
            return solution
        solution = dataclasses.replace(solution, problem=_in_frame_of(solution, problem))
        if kind == "surrogate":
            return _load_surrogate(archive, solution, made_up)
        return solution if params is None else _join(solution, params)[0]


def _in_frame_of(solution: Solution, problem: Problem) -> Problem:
    given, stored, layout = problem.frame, solution.frame, solution.states.layout
    if problem.is_complex != layout.is_complex:
        raise ValueError(
            f"The file is for {layout.describe()}, but the problem's state is "
            f"{'complex' if problem.is_complex else 'real'}. Pass the problem that made it."
        )
    if not given.fits(layout.shape):
        raise ValueError(
            f"The file is for fields of shape {layout.shape}, but the problem's coordinates are "
            "for another shape. Pass the problem that made it."
        )
    if given.field_count != stored.field_count or (
        given.field_count == 1 and not same_structure(given, stored, layout)
    ):
        raise ValueError(
            "The file is for a problem of another Poisson structure. Pass the problem that made it."
        )
    return with_frame(problem, stored)


def _join(solution: Solution, params: PyTree) -> tuple[Solution, System]:
    """Check that the problem has the file's state, and give that the problem's own containers."""
    assert solution.problem is not None
    stored = solution.states.layout
    system, params = check_system(solution.problem, params, stored.dtype)
    found = system.layout
    if not found.matches(stored):
        raise ValueError(
            f"The file is for {stored.describe()}, but `initial` returns {found.describe()}. Pass "
            "the problem that made it."
        )
    states = dataclasses.replace(solution.states, layout=found)
    solution = dataclasses.replace(solution, states=states, problem=system.problem, params=params)
    return solution, system


def _load_surrogate(archive: Archive, solution: Solution, made_up: int) -> Surrogate:
    params = _steering_samples(archive, solution)
    try:
        solution, system = _join(solution, params)
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(
            f"The problem fails on the surrogate's steering samples, with {error!r}. Pass the "
            "problem that it was fitted on. If that needs the methods of your own class of "
            "parameters, pass those samples too: `load(path, problem, params)`."
        ) from error
    params, (verdict, predictor) = solution.params, read_fit(archive, solution)
    check_fingerprint(archive, system, params)

    surrogate = Surrogate(solution, verdict, predictor, made_up)
    predict = functools.partial(amplitudes_of, surrogate)
    if not predictor.tied_to_graph:
        with archive.blamed("its arrays under `tape/` or `fitted/` do not go together"):
            jax.eval_shape(lambda: predict(params))
    elif not rules_apply(archive, predict, params, solution.states):
        return refitted(surrogate, system) or refuse(
            archive, "its steering samples now move in another way"
        )
    return surrogate


def _steering_samples(archive: Archive, solution: Solution) -> PyTree:
    given, (stored, paths) = solution.params, read_params(archive, solution.states.count)
    if key_paths(stored if given is None else given) != paths:
        raise ValueError(
            f"The surrogate was fitted on parameters with the leaves {paths}. Pass those steering "
            "samples, in their own containers: `load(path, problem, params)`."
        )
    if given is None:
        return stored
    like = jax.tree.unflatten(jax.tree.structure(given), jax.tree.leaves(stored))
    given = check_params_like(given, like)
    if "made_up" not in archive:
        return given
    return join_samples(given, take_samples(like, slice(count_samples(given), None)))
