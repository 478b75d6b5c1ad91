"""What the pilots say about a run: its coordinates, its steps, its reference and its rank."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..core import devices
from ..core.status import announce_if_known
from ..problem.system import System
from ..solver.monitors import judge_force
from .coordinates import choose_coordinates
from .norms import Rows, Sizes, distances, mean_norm, ratio
from .pilots import Pilots
from .ranks import best_errors
from .steps import MOST_STEPS, ROUGH, adapt, halve, rescale, spread_over
from .strata import Census

_PILOTS = 48
# The part of `rtol` that the steps may spend.
_STEP_SHARE = 1 / 3
# The reduced model's error is about this many times that of the best basis.
EXCESS = 2.5
_SNAPSHOTS = 6


class Study:
    """The pilots' true states at the saved times, and the steps and ranks that suit them."""

    def __init__(
        self,
        system: System,
        params: PyTree,
        weights: np.ndarray,
        ts: np.ndarray,
        rtol: float,
        bar: tqdm,
    ):
        self.ts, self.rtol, self.bar = ts, rtol, bar
        self.longest = abs(ts[-1] - ts[0]) / 100 if system.time_dependent else math.inf
        if system.time_dependent and (blur := _clock_error(ts)) > rtol / 10:
            raise RuntimeError(
                f"An `rtol` of {rtol:g} cannot be had: the times are so far from zero that their "
                f"round-off is {blur:.2g} of the run. Measure time from the start of the run."
            )
        self.census, self._params = Census(system, params, weights), devices.on_host(params)
        system = devices.on_host(system)
        pilots = Pilots(system, self._params, self.census.strata(_PILOTS))

        bar.set_description("tune: coordinates")
        try:
            frame, self.times = choose_coordinates(pilots.scouts(), ts, bar.update)
        except RuntimeError:
            _check_force(pilots, ts[0])
            raise
        self.pilots = pilots.in_frame(frame)
        bar.set_description("tune: steps")
        self._find_steps()

    def _find_steps(self) -> None:
        scouts, budget = self.pilots.scouts(), _STEP_SHARE * self.rtol
        reach = self._divisors(scouts, scouts.fly(self.times, self.ts[:1], self.bar.update).reach)
        # A step's error goes as dt⁵, and the steps' errors add up.
        tolerance = min(ROUGH * (budget / (ROUGH * len(self.times))) ** 1.25, 10 * ROUGH) * 4
        adapted = adapt(
            scouts, self.ts, tolerance, reach, MOST_STEPS + len(self.ts), self.bar.update
        )
        times, truth_error, previous = (
            self.times if adapted is None else adapted,
            math.inf,
            math.inf,
        )
        for attempt in itertools.count():
            if truth_error > budget / 3:
                self._find_truth(halve(times))
            states = self.pilots.fly(times, self.checked, self.bar.update).states
            error = self.error_of(states)[0]
            if truth_error > budget / 3:
                truth_error = error / 16
            if error <= budget:
                break
            # Round-off, a jump in H or chaos keep the error from falling as dt⁴.
            stalled = attempt > 0 and previous < error * 1.1 < math.inf and error < 0.1
            if stalled and error <= 0.8 * self.rtol:
                break
            factor = min(1.05 * (error / budget) ** 0.25, 3 if error < 0.3 else 1.5)
            if (stalled and attempt > 1) or factor * len(times) > MOST_STEPS + len(self.ts):
                raise self.failure(
                    min(error, previous),
                    f"The full model itself errs by that much, at {len(times) - 1:,} steps. "
                    "The motion may be chaotic: shorten the run, or raise `rtol`.",
                )
            times, previous = rescale(times, self.ts, max(factor, 1.1), self.longest), error
        # Fewer steps may do, unless it is their stability that sets them.
        for factor in (max((2 * error / budget) ** 0.25, 0.4), 0.85):
            if factor <= 0.85 and len(
                fewer := rescale(times, self.ts, factor, self.longest)
            ) < 0.9 * len(times):
                found = self.error_of(self.pilots.fly(fewer, self.checked, self.bar.update).states)[
                    0
                ]
                if found <= budget:
                    times, error = fewer, found
                    break
        self.times, self.step_error = times, error

    def _find_truth(self, times: np.ndarray) -> None:
        """Solve the pilots on these steps, and keep them at some saved times, and some between."""
        count = self.pilots.most_kept()
        self.indices = spread_over(np.arange(len(self.ts)), count)
        self.checked, self._fine = self.ts[self.indices], times
        between = spread_over(times, min(_SNAPSHOTS, count))
        flight = self.pilots.fly(times, np.concatenate([self.checked, between]), self.bar.update)
        self.truth, self._snapshots = (
            flight.states[: len(self.checked)],
            flight.states[len(self.checked) :],
        )
        self.divisors = self._divisors(self.pilots, flight.reach)

    def _divisors(self, pilots: Pilots, reach: Sizes) -> Sizes:
        """Zero for a leaf that stays zero, but for round-off."""
        size, blur = pilots.sizes()
        noise = 10 * blur * len(self.times) ** 0.5
        self.round_off = ratio(
            blur, divisors := np.where(size + reach > noise, np.maximum(reach, size / 1000), 0)
        )
        return divisors

    def error_of(self, states: list[Rows], only: np.ndarray | None = None) -> tuple[float, float]:
        """The error of the pilots' `states` at the checked times, and a bound for chance.

        With `only`, it is that of those pilots alone, with equal shares.
        """
        layout, (_, shares, drawn) = self.pilots.layout, self.pilots.strata
        if only is not None:
            shares, drawn = only / only.sum(), only
        norms = np.stack(
            [distances(*pair, layout) for pair in zip(states, self.truth, strict=True)]
        )
        if (
            not np.isfinite(self.divisors).all()
            or ratio(mean_norm(norms, shares), self.divisors) > 1e100
        ):
            return math.inf, math.inf
        squares = (
            shares[:, None] * (norms / np.where(self.divisors > 0, self.divisors, np.inf)) ** 2
        )
        doubt = squares[:, drawn].std(axis=1) * drawn.sum() ** 0.5 if drawn.any() else 0
        return math.sqrt(squares.sum(axis=1).max()), math.sqrt((squares.sum(axis=1) + doubt).max())

    def rank_for(self, error: float, most: int) -> tuple[int, np.ndarray]:
        """The least rank, up to `most`, whose best basis errs by `error`; and each rank's error."""
        self.bar.set_description("tune: rank")
        while True:
            count, errors = len(self.pilots.strata.samples), self._best_errors()
            rank = min(max(int(np.argmax(errors <= error)), 1), most)
            if count == len(self.census) or count >= 2.5 * rank:
                return rank, errors
            strata = self.census.strata(2 * count)
            self.pilots = Pilots(self.pilots.system, self._params, strata, self.pilots.size)
            self._find_truth(self._fine)

    def _best_errors(self) -> np.ndarray:
        errors, count = (
            best_errors(self.pilots, self._snapshots, self.divisors),
            len(self.pilots.strata.samples),
        )
        if count == len(self.census):
            return errors
        # A basis fits the pilots that it was made from better than it fits the others.
        return errors * count / np.maximum(count - np.arange(count + 1), 1)

    def failure(self, error: float, advice: str) -> RuntimeError:
        dtype = self.pilots.layout.dtype
        if error < 30 * self.round_off * len(self.times) ** 0.5 or self.rtol < 10 * self.round_off:
            remedy = "set `jax_enable_x64` and use float64, or " * (dtype == np.float32)
            advice = f"That is the round-off of {dtype}: {remedy}raise `rtol`."
        return RuntimeError(
            f"An `rtol` of {self.rtol:g} cannot be had: the error reached {error:.2g}. {advice}"
        )


def _clock_error(ts: np.ndarray) -> float:
    """The round-off of the times that H sees, over their span; zero if they begin near zero."""
    far = np.abs(ts).max() / (np.ptp(ts) or math.inf)
    return float(jnp.finfo(jnp.result_type(float)).eps * far) if far > 10 else 0


def _check_force(pilots: Pilots, t: float) -> None:
    """Name a pilot whose force is not finite at the start."""
    verdict = judge_force(pilots.system, pilots.params, jax.device_put(t), None)
    announce_if_known(verdict._replace(where=pilots.strata.samples[int(verdict.where)]))
