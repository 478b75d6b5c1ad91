"""`balance`, and the order of its work: the coordinates first, then the flow in them."""

import dataclasses
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..coordinates import DensePoisson, FourierPoisson, Frame
from ..coordinates.poisson import MOST_DENSE
from ..core.chunks import count_samples
from ..core.compiling import jit_for
from ..core.devices import flag_first_sample, without_explicit_axes
from ..core.linalg import full_precision
from ..core.status import Status, Verdict, announce_if_known, flag, may_hold
from ..core.values import check_choice, check_time, without_gradient
from ..problem.checks import check_system
from ..problem.problem import Problem, with_frame
from ..problem.system import System
from .fourier import Symbols, by_fourier
from .hessian import Hessian
from .modes import by_modes
from .motion import off_centre_at_start
from .scale import by_scale
from .turning import turn_at_start
from .typical import ensemble_means

Kind = Literal["fourier", "modes", "scale"]
# Past this size, dense normal modes cost more than their longer steps save.
_MOST_MODES = 1024


def balance(problem: Problem, params: PyTree, by: Kind = "fourier", t: ArrayLike = 0.0) -> Problem:
    """The same problem in coordinates that suit the reduced model; results stay in the user's.

    In raw coordinates q + ip adds quantities of different units, which makes the reduced model
    far stiffer than the full one. The new coordinates come from the Hessian of H at the mean
    initial state and the mean parameters; a `force` plays no part in them. They are symplectic and
    constant, so any choice is valid; a poor one needs a higher rank or a smaller step.

    Where it finds frequencies, `balance` also chooses how `ProjectedRK` uses them: by Lawson's
    scheme, or by exponential time differencing if a sample rests or moves about a point other
    than zero.

    Args:
        problem: The system.
        params: Typical samples.
        by: `"fourier"` for a periodic grid in any number of dimensions, or one for each leaf of
            the state; `"modes"` for any boundary or mesh of up to 4,096 points; `"scale"` for one
            factor between each leaf of q and its p, which can always be found. The first two also
            find the frequencies that `ProjectedRK` integrates exactly.
        t: The time at which a time-dependent H is examined. Choose one that is typical of the run.
    """
    check_choice(by, "by", get_args(Kind))
    system, params = check_system(problem, without_explicit_axes(params))
    if by == "modes" and system.layout.size > MOST_DENSE:
        raise ValueError(
            f'`by="modes"` takes up to {MOST_DENSE} points, but the state has '
            f'{system.layout.size}. Use "fourier" on a periodic grid, or else "scale".'
        )
    if by not in (kinds := suitable_kinds(system)):
        raise ValueError(
            f'This Poisson structure is balanced with `by="{kinds[0]}"`: "modes" goes with a '
            'matrix, and "fourier" with a multiplier.'
        )
    frame, verdict = find_frame(system, params, by, check_time(t, "t"))
    announce_if_known(verdict)
    return with_frame(problem, frame)


def suitable_kinds(system: System) -> tuple[Kind, ...]:
    """The kinds of coordinates that this system's structure and size allow."""
    if isinstance(system.problem.frame, DensePoisson):
        return ("modes",)
    if isinstance(system.problem.frame, FourierPoisson):
        return ("fourier",)
    return get_args(Kind) if system.layout.size <= MOST_DENSE else ("fourier", "scale")


def affordable_kinds(system: System) -> list[Kind]:
    """Those of the `suitable_kinds` that `rtol` tries."""
    kinds, small = suitable_kinds(system), system.layout.size <= _MOST_MODES
    return [kind for kind in kinds if kind != "modes" or small or len(kinds) == 1]


def find_frame(system: System, params: PyTree, by: Kind, t: ArrayLike) -> tuple[Frame, Verdict]:
    """`balance` without its checks, for one of the `suitable_kinds`. It never raises.

    A frame that cannot be found holds NaN, so that a traced run reports it.
    """
    t = t if isinstance(t, jax.Array) else np.asarray(t, float)
    entries = system.entries * count_samples(params)
    work = entries + system.entries * {"fourier": 8, "scale": 512, "modes": system.entries}[by]
    frame, symbols, verdict = jit_for(work, _find_coordinates)(system, params, by, t)
    # A program of its own, which most problems are spared from compiling.
    if symbols is not None and may_hold(symbols.may_turn):
        frame = jit_for(system.entries * 64, turn_at_start)(system, frame, symbols, params, t)
    if frame.frequencies is not None:
        off = jit_for(2 * entries, off_centre_at_start)(system, frame, params, t)
        turns = frame.turns if frame.turns is not None and may_hold(frame.turns) else None
        frame = dataclasses.replace(frame, off_centre=off if may_hold(off) else None, turns=turns)
    return frame, verdict


@full_precision
def _find_coordinates(
    system: System, params: PyTree, by: Kind, t: Array
) -> tuple[Frame, Symbols | None, Verdict]:
    system, params, t = without_gradient((system, params, t))
    means = ensemble_means(system, params)
    hessian, symbols = Hessian(system, means.start, means.sizes, means.params, t), None
    if by == "fourier":
        frame, symbols = by_fourier(hessian, params)
    else:
        frame = (by_modes if by == "modes" else by_scale)(hessian, params)
    found = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(frame)]).all()
    verdict = flag_first_sample(~means.finite, Status.NOT_FINITE, None)
    verdict = verdict.then(flag(~found, Status.NOT_BALANCED))
    return frame.frozen(system.layout.dtype), symbols, verdict
