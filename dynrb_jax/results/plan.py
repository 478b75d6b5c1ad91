"""`Plan`: the choices that `tune` made."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..coordinates import Frame
from ..coordinates.layout import Layout
from ..core.status import traced
from ..core.values import Numbers
from ..evaluators.choice import EvaluatorName
from ..evaluators.sampled.options import Sampled
from ..problem.checks import same_structure
from ..problem.problem import replaced
from ..problem.system import System
from ..solver.checks import check_saved_times
from ..solver.schedule import Schedule


class Plan(eqx.Module):
    """Coordinates, a rank, steps and an evaluator that reach an accuracy. Made by `tune`.

    Pass it as `plan=` to `solve` or `fit`, with the `ts` that it was made for. It holds no H, so it
    also serves other samples from the same ranges, or an H whose arrays are being trained. Its
    `error` was measured only for those that it was made with.

    Attributes:
        rank: n, the number of canonical pairs.
        evaluator: `"lifted"`, `"polynomial"` or `"sampled"`.
        error: The measured error, in the sense of `rtol`.
        speedup: An estimate, from counted operations and without compiling, of how many times
            longer a full solve would take: of the whole ensemble or, after `fit`, of a new sample.
    """

    frame: Frame
    rank: int = eqx.field(static=True)
    evaluator: EvaluatorName = eqx.field(static=True)
    error: float = eqx.field(static=True)
    speedup: float = eqx.field(static=True)
    # Static, so that they stay concrete when a plan is an argument of `jit`.
    saved: tuple[float, ...] = eqx.field(static=True)
    edges: tuple[float, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    sampled: Sampled = eqx.field(static=True)

    @property
    def times(self) -> Float[np.ndarray, " steps+1"]:
        """The start, and the end of every step."""
        return np.array(self.edges)

    def __repr__(self) -> str:
        steps = np.abs(np.diff(self.edges))
        lengths = f", from {steps.min():.3g} to {steps.max():.3g} long" if len(steps) else ""
        speed = f"about {self.speedup:,.{max(0, 1 - math.floor(math.log10(self.speedup)))}f}"
        rows = {
            "coordinates": type(self.frame).__name__,
            "rank": self.rank,
            "steps": f"{len(steps)}{lengths}",
            "evaluator": self.evaluator,
            "error": f"{self.error:.2g}",
            "speedup": speed + (": a full solve would be quicker" if self.speedup < 1 else ""),
        }
        return "\n".join(["Plan", *(f"  {name:<13}{value}" for name, value in rows.items())])


def plan_schedule(plan: Plan, ts: Numbers, bounded: bool) -> Schedule:
    given, saved = check_saved_times(ts), np.array(plan.saved)
    if given.shape != saved.shape or not np.allclose(given, saved, 0, 1e-6 * np.ptp(saved)):
        raise ValueError(
            f"The plan was made for `ts` = {np.array2string(saved, threshold=6)}, not "
            f"{np.array2string(given, threshold=6)}. Pass those, or `tune` again."
        )
    return Schedule.through(saved, plan.times, bounded)


def apply_plan(plan: Plan, system: System) -> System:
    """The system in the plan's coordinates, and with the degree that `tune` read."""
    own, frame, layout = system.problem.frame, plan.frame, system.layout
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
    return replaced(system, problem=replaced(system.problem, frame=frame, degree=degree))
