"""Run a plan of the reduced route, and measure its error on samples that had no say in it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from ..coordinates import Frame
from ..core import devices
from ..core.chunks import take_samples
from ..core.compiling import jit_for
from ..core.picking import draw, eccentricity
from ..core.rows import Fields
from ..core.status import Verdict
from ..full.norms import distances, relative
from ..problem.inputs import Inputs, placed_inputs
from ..results.job import Options, run_reduced
from ..results.plan import Plan
from ..results.solution import Solution
from ..surrogate.surrogate import Surrogate, fit_ensemble
from .estimates import Estimate, estimate
from .sweep import PILOTS, Draw, Sweep

# A surrogate is tested on so many samples, and has so many made-up ones to steer it.
_TESTED, _MADE_UP = 48, 64
# Where none can be made up, it is tested on at most this part of the given ones.
_HELD = 1 / 5
# The solved samples that are lifted at once.
_BLOCK = 64


class Outcome(NamedTuple):
    solution: Solution
    verdict: Verdict
    found: Estimate


class Trial:
    """The user's call of `solve`, made with one plan after another."""

    for_new_samples = False

    def __init__(self, sweep: Sweep, options: Options):
        self.sweep, self.inputs = sweep, sweep.task.inputs
        self._options = dataclasses.replace(options, throw=False)

    def __call__(self, plan: Plan) -> Outcome:
        sweep = self.sweep
        solution, *_, run = run_reduced(self.inputs, sweep.ts, self._following(plan))
        last = devices.on_host(solution.states.amplitudes)[-1][:, sweep.originals]
        if not np.isfinite(last).all():
            return Outcome(solution, run.report.verdict, Estimate(np.inf, np.inf, 1))
        # A sample that ends far from the others, or whose parameters lie so, is drawn more often.
        everyone, known = np.ones(sweep.count, bool), sweep.order
        hints = (eccentricity(x, everyone) ** 2 for x in (last, sweep.traits.T))
        drawn = sweep.draw(PILOTS, everyone, *hints)
        sweep.solve(drawn.samples)
        samples = np.concatenate([known, drawn.samples])
        old, fresh = np.split(
            self._errors(solution, sweep.originals[samples], samples), [len(known)]
        )
        found = estimate(sweep, drawn, fresh, np.tensordot(sweep.shares[known], old**2, 1))
        return Outcome(solution, run.report.verdict, found)

    @property
    def most_rank(self) -> int:
        return self.sweep.count

    def _following(self, plan: Plan) -> Options:
        return dataclasses.replace(self._options, rtol=None, route=None, plan=plan)

    def _errors(
        self, solution: Solution, places: np.ndarray, samples: np.ndarray
    ) -> Float[np.ndarray, "samples times leaves"]:
        """Of solved samples of the sweep, which have these places in the solution."""
        sweep, (states, frame) = self.sweep, devices.on_host((solution.states, solution.frame))
        truth, errors = sweep.values.coefficients[sweep.rows[samples]], []
        blocks = np.array_split(np.arange(len(samples)), -(-len(samples) // _BLOCK))
        for index, (modes, z) in enumerate(zip(states.modes, states.amplitudes, strict=True)):
            basis = np.hstack(jit_for(modes.size, _directions)(frame, modes))
            x = np.vstack([z.real[:, places], z.imag[:, places], states.casimirs[:, places]]).T
            pairs = (
                (x[rows] @ basis, sweep.store.lift(truth[rows, index], index)) for rows in blocks
            )
            errors.append(np.concatenate([distances(*pair, states.layout) for pair in pairs]))
        return relative(np.stack(errors, axis=1), sweep.divisors())


class FitTrial(Trial):
    """For `fit`: tests on made-up samples, or else on given ones that it keeps from steering.

    Attributes:
        surrogate: From the last plan.
    """

    for_new_samples = True

    def __init__(self, sweep: Sweep, options: Options):
        super().__init__(sweep, options)
        self._made_up = sweep.originals >= self.inputs.count
        self._held = 0 if self._made_up.any() else min(int(_HELD * sweep.count), _TESTED)
        # The made-up samples that steer: any that failed a test, then those solved, then others.
        self._failed = np.zeros(0, int)
        self._spare = sweep.random.permutation(np.flatnonzero(self._made_up))[:_MADE_UP]

    @property
    def most_rank(self) -> int:
        return int((~self._made_up).sum()) - self._held

    def __call__(self, plan: Plan) -> Outcome:
        sweep, weights = self.sweep, self.sweep.task.weights[: self.inputs.count]
        queue = np.concatenate([self._failed, sweep.order[self._made_up[sweep.order]], self._spare])
        steering = queue[np.sort(np.unique(queue, return_index=True)[1])][: len(self._spare)]
        drawn = self._draw(steering)
        if len(steering):
            plan = dataclasses.replace(plan, samples=take_samples(sweep.params, steering))
        inputs = self.inputs
        if self._held:
            weights = np.where(np.isin(sweep.inverse[: inputs.count], drawn.samples), 0, weights)
            inputs = placed_inputs(inputs.system, inputs.params, weights, inputs.mesh)
        self.surrogate = self._fit(inputs, plan)
        solution, verdict = self.surrogate.steering, self.surrogate.verdict
        if verdict.failed:
            return Outcome(solution, verdict, Estimate(np.inf, np.inf, 1))
        sweep.solve(drawn.samples)
        new = take_samples(sweep.params, np.resize(drawn.samples, _TESTED))
        errors = self._errors(
            self.surrogate(new, throw=False), np.arange(len(drawn.samples)), drawn.samples
        )
        worst = np.argsort(-errors.max(axis=(1, 2)))[: _MADE_UP // 4]
        missed = drawn.samples[worst][errors[worst].max(axis=(1, 2)) > sweep.rtol]
        self._failed = np.concatenate([missed[self._made_up[missed]], self._failed])
        return Outcome(solution, verdict, estimate(sweep, drawn, errors, 0))

    def final(self) -> Surrogate:
        """The last surrogate, with the samples that it was tested on now steering too."""
        plan = self.surrogate.steering.plan
        assert plan is not None
        return self._fit(self.inputs, plan) if self._held else self.surrogate

    def _fit(self, inputs: Inputs, plan: Plan) -> Surrogate:
        return fit_ensemble(inputs, self.sweep.ts, self._following(plan))

    def _draw(self, steering: np.ndarray) -> Draw:
        """Its shares sum to one: it stands for all new samples."""
        sweep, everyone = self.sweep, np.ones(self.sweep.count, bool)
        among = self._made_up.copy()
        among[steering] = False
        drawn = sweep.draw(_TESTED, among, eccentricity(sweep.traits.T, everyone) ** 2)
        if not len(drawn.samples):
            # Unsolved ones first, which had no say in the rank or the steps.
            count = self._held or int((sweep.shares > 0).sum())
            chances = sweep.shares * np.where(sweep.solved, 1e-9, 1)
            samples = draw(chances, count, len(sweep.history))[:_TESTED]
            drawn = Draw(samples, sweep.shares[samples] + 1e-300)
        return drawn._replace(shares=drawn.shares / drawn.shares.sum())


def _directions(frame: Frame, modes: Complex[Array, "rank pairs"]) -> Fields:
    return frame.frozen(modes.real.dtype).directions(modes)
