"""`Plan`: the choices that `tune` made, and why."""

import enum
import math
import os
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PyTree

from ..coordinates import Frame
from ..coordinates.layout import Layout
from ..core.archive import write_archive
from ..core.devices import place
from ..core.status import traced
from ..core.values import Numbers
from ..evaluators.choice import EvaluatorName
from ..evaluators.sampled.options import Sampled
from ..full.traced import Solving
from ..interpolation.interpolant import Interpolant
from ..problem.checks import same_structure
from ..problem.inputs import Inputs
from ..solver.checks import check_saved_times
from ..solver.schedule import Schedule

Route = Literal["full", "interpolated", "reduced"]
ROUTES: tuple[Route, ...] = get_args(Route)
# A history is stored in a multiple of so many rows, so that its length seldom changes a program.
_ROWS = 32


class Attempt(NamedTuple):
    """One test of a route, as an entry of `Plan.history`.

    Attributes:
        route: The route that was tried.
        solves: The samples that had been solved in full by then.
        rank: The rank of its basis.
        steps: The steps of the reduced run, or of a typical full solve.
        error: Its error, in the sense of `rtol`. For a fit that is too poor to be worth a test, the
            leave-one-out estimate.
    """

    route: str
    solves: int
    rank: int
    steps: int
    error: float


class Reason(enum.IntEnum):
    """Why a route won. Files hold these numbers."""

    ASKED = 0
    FEW = 1
    PASSED = 2
    SLOW_FIT = 3
    NO_FIT = 4
    UNFITTABLE = 5
    UNFITTABLE_BUT_LOW_RANK = 6
    FAILURES = 7


_REASONS = {
    Reason.ASKED: "it was asked for",
    Reason.FEW: "solving every sample costs less than trying another route",
    Reason.PASSED: "a fit to {solves:,} full solves passed its test",
    Reason.SLOW_FIT: "a low rank costs less than the solves that interpolation would need",
    Reason.NO_FIT: "no other route reached the accuracy for less",
    Reason.UNFITTABLE: "seeds and wide parameters cannot be interpolated over",
    Reason.UNFITTABLE_BUT_LOW_RANK: "these parameters cannot be interpolated, but the rank is low",
    Reason.FAILURES: "some samples fail, and nothing is interpolated across them",
}


class Plan(eqx.Module):
    """A route, with the settings that reach an accuracy on it. Made by `tune`, or by `rtol`.

    Pass it as `plan=` to `solve` or `fit`, with the `ts` that it was made for. It holds no H, so it
    also serves other samples from the same ranges, or an H whose arrays are being trained. Its
    `error` was measured only for those that it was made with.

    Attributes:
        route: `"full"`, `"interpolated"` or `"reduced"`.
        rank: n, the number of canonical pairs.
        evaluator: `"lifted"`, `"polynomial"` or `"sampled"`. Off the reduced route, the first.
        error: The measured error, in the sense of `rtol`.
        speedup: An estimate, from counted operations, of how many times longer the full route would
            take: for the whole call, compiling included; or, after `fit`, for one new sample.
    """

    route: Route = eqx.field(static=True)
    frame: Frame
    layout: Layout = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    # Static, so that they stay concrete when a plan is an argument of `jit`.
    saved: tuple[float, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    # Arrays, so that plans that differ only in how they were found share a compiled program.
    attempts: Float[ArrayLike, "rows 5"]
    reason: Int[ArrayLike, ""] = np.int32(Reason.ASKED)
    error: float = np.float64(math.nan)
    speedup: float = np.float64(1)
    evaluator: EvaluatorName = eqx.field(default="lifted", static=True)
    degree: int | None = eqx.field(default=None, static=True)
    sampling: Sampled = eqx.field(default=Sampled(), static=True)
    solving: Solving | None = None
    interpolant: Interpolant | None = None
    # The parameters of the interpolant's nodes; or those that `fit` adds to the steering samples.
    samples: PyTree = None

    @property
    def times(self) -> Float[np.ndarray, " steps+1"]:
        """The start, and the end of every step: off the reduced route, of the busiest sample."""
        return np.array(self.edges)

    @property
    def history(self) -> tuple[Attempt, ...]:
        """The attempts in order, each with its `route`, `solves`, `rank`, `steps` and `error`."""
        rows = np.asarray(self.attempts).reshape(-1, *np.shape(self.attempts)[-2:])[0]
        return tuple(
            Attempt(ROUTES[int(route)], int(solves), int(rank), int(steps), float(error))
            for route, solves, rank, steps, error in rows[rows[:, 0] >= 0]
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the plan to one .npz file, atomically. `load` reads it back."""
        from .plan_files import plan_entries  # It imports this module.

        write_archive(path, "plan", plan_entries(self))

    def __repr__(self) -> str:
        steps = np.abs(np.diff(self.edges))
        lengths = f", from {steps.min():.3g} to {steps.max():.3g} long" if len(steps) else ""
        rows = {
            "route": self.route,
            "coordinates": type(self.frame).__name__,
            "rank": self.rank,
            "steps": f"{len(steps)}{lengths}",
        }
        if self.route == "reduced":
            rows["evaluator"] = self.evaluator
        if eqx.is_array_like(self.reason) and not traced(self) and not np.ndim(self.reason):
            why = _REASONS[Reason(int(self.reason))]  # type: ignore[arg-type]
            speed = f"about {self.speedup:,.{max(0, 1 - math.floor(math.log10(self.speedup)))}f}"
            slower = self.speedup < 1 and self.route != "full"
            rows |= {
                "route": f"{self.route}: {why.format(solves=self.history[-1].solves)}",
                "error": f"{self.error:.2g}",
                "speedup": speed + ": a full solve would be quicker" * bool(slower),
            }
        return "\n".join(["Plan", *(f"  {name:<13}{value}" for name, value in rows.items())])


def as_rows(history: Sequence[Attempt]) -> Float[np.ndarray, "rows 5"]:
    """What `Plan.attempts` holds."""
    rows = np.full((-(-max(len(history), 1) // _ROWS) * _ROWS, len(Attempt._fields)), -1.0)
    for row, (route, *numbers) in zip(rows, history, strict=False):
        row[:] = ROUTES.index(route), *numbers
    return rows


def plan_schedule(plan: Plan, ts: Numbers, bounded: bool) -> Schedule:
    return Schedule.through(check_plan_times(plan, ts), plan.times, bounded)


def check_plan_times(plan: Plan, ts: Numbers) -> Float[np.ndarray, " times"]:
    given, saved = check_saved_times(ts), np.array(plan.saved)
    if given.shape != saved.shape or not np.allclose(given, saved, 0, 1e-6 * np.ptp(saved)):
        raise ValueError(
            f"The plan was made for `ts` = {np.array2string(saved, threshold=6)}, not "
            f"{np.array2string(given, threshold=6)}. Pass those, or `tune` again."
        )
    return saved


def apply_plan(plan: Plan, inputs: Inputs) -> Inputs:
    """With the system in the plan's coordinates, and with the degree that `tune` read."""
    system, frame = inputs.system, place(plan.frame, inputs.mesh)
    own, layout = system.problem.frame, system.layout
    other = ValueError("The plan was made for another Poisson structure. `tune` this problem.")
    if (layout.shapes, layout.is_complex) != (plan.layout.shapes, plan.layout.is_complex):
        raise ValueError(
            f"The plan was made for {plan.layout.describe()}, but `initial` returns "
            f"{layout.describe()}. `tune` this problem."
        )
    if own.field_count != frame.field_count:
        raise other
    if own.field_count == 1:
        same = same_structure(own, frame, layout)
        if traced(same):
            frame = jax.tree.map(
                lambda x: jnp.where(same, x, jnp.nan) if eqx.is_inexact_array(x) else x, frame
            )
        elif not same:
            raise other
    degree = plan.degree if system.degree is None else system.degree
    return inputs._replace(system=system.but(frame=frame, degree=degree))
