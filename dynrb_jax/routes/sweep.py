"""A sweep on its way to an accuracy: its samples, those that are solved, and what was tried."""

import functools
import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from scipy.spatial import KDTree

from ..core.chunks import take_samples
from ..core.picking import draw, draw_evenly, far_apart
from ..core.status import Cause, Status, Verdict, announce_if_known
from ..core.threads import with_settings
from ..full.referee import Referee
from ..full.selection import trace_first
from ..full.solver import MOST_STEPS, Solves, collapse
from ..interpolation.kernels import Values
from ..interpolation.points import Standardiser, columns, distinct, obstacle, traits
from ..problem.inputs import Inputs
from ..results.plan import Attempt
from ..solver.costs import SECOND
from ..solver.monitors import is_clock_coarse, judge_force
from .frames import first_frame, frame_round_off, settle_frame
from .store import Store

log = logging.getLogger("dynrb_jax")

# The first samples to be solved. Every third is drawn at random, and the others lie far apart.
PILOTS = 24
# The part of `rtol` that the steps of full solves may spend: while a route may be built on them,
# once all samples are to be solved, and at most.
STEPS_SHARE, FULL_STEPS_SHARE, _MOST_STEPS_SHARE = 1 / 3, 0.6, 0.8
# Tracing the problem, and finding its frame.
_SETTING_OUT = 1 * SECOND
# The ensemble's motion is estimated at up to so many samples, from so many solved neighbours.
_CENSUS, _NEIGHBOURS = 2000, 3
# An `rtol` within this many times a run's round-off is missed for that reason.
_ABOVE_ROUND_OFF = 30
# The fields that are held at once. Smaller groups would leave a core idle at the end of each.
_HELD_BYTES, _FEWEST_BATCHES = 2**25, 8


class Task(NamedTuple):
    """What the user asked for."""

    inputs: Inputs
    # On the host: the user's own samples, and then any that `fit` has made up.
    params: PyTree
    weights: Float[np.ndarray, " samples"]
    ts: Float[np.ndarray, " times"]
    rtol: float
    throw: bool
    # A progress bar, or None.
    bar: Any


class Draw(NamedTuple):
    """Samples, and the share of the ensemble's weight for which each stands."""

    samples: Int[np.ndarray, " drawn"]
    shares: Float[np.ndarray, " drawn"]


class Sweep:
    """Repeated samples count once here, so `samples` are places among the distinct ones.

    Attributes:
        inverse: For each of the user's samples, its place among the distinct ones.
        shares: Their weights, which sum to one.
        rows: Each one's row in `values`; −1 until it is solved.
        failures: For each sample that could not be followed, the time that it reached.
        spent: The cost, in multiply-adds, of all that is not a full solve.
    """

    def __init__(self, task: Task):
        self.task, self.ts, self.rtol = task, task.ts, task.rtol
        table, labels = columns(task.params)
        self.originals, self.inverse = distinct(table)
        self.params, self.table = take_samples((task.params, table), self.originals)
        self.count, self.random = len(self.originals), np.random.default_rng(0)
        shares = np.bincount(self.inverse, task.weights / task.weights.max())
        self.shares = shares / shares.sum()
        self.refuse_bad_starts(np.isnan(self.table).any(axis=1))
        self.standardiser = Standardiser.of(self.table, labels)
        self.points = self.standardiser(self.table)
        self.obstacle = obstacle(self.points, self.standardiser.labels)
        self._divisors: np.ndarray | None = None
        self.history: list[Attempt] = []
        self.spent, self.traits = _SETTING_OUT, traits(self.points)
        self._start()

    def _start(self) -> None:
        (system, *_, mesh), (pilots, typical) = self.task.inputs, self._pilots()
        ts, rtol = self.ts, self.rtol
        if system.time_dependent and is_clock_coarse(ts, np.ptp(ts) / 100, np.ptp(ts), np):
            raise RuntimeError(f"An `rtol` of {rtol:g} cannot be had. {Cause.COARSE_TIME.message}")
        self.show("tune: pilots")
        few, allowed = (
            take_samples(self.params, pilots),
            (STEPS_SHARE * rtol, _MOST_STEPS_SHARE * rtol),
        )
        # Two threads cannot trace at once, so the frame is found while the solver compiles.
        trace_first(system, few, ts, self.count, mesh)
        with ThreadPoolExecutor(1) as thread:
            frame = thread.submit(with_settings(first_frame), system, few, ts)
            counts = self.count, min(self.count, 4 * PILOTS)
            self.referee = Referee(system, few, typical, ts, allowed, counts, mesh, self._missed)
        self.system = settle_frame(system, frame.result(), self.referee)
        self._forget()
        refereed = len(self.referee.first.fields)
        self._keep(pilots[:refereed], self.referee.first)
        self.solve(pilots[refereed:])
        self._cost_of_pilots = self.cost

    def _pilots(self) -> tuple[Int[np.ndarray, " pilots"], Bool[np.ndarray, " pilots"]]:
        count = min(PILOTS, self.count)
        drawn = draw(self.shares, -(-count // 3))
        apart = far_apart(self.traits, drawn, count - len(drawn))
        # Drawn ones first, and then by turns, since the referee may take only the first few.
        order = np.argsort(np.concatenate([np.arange(len(drawn)), np.arange(len(apart)) + 0.5]))
        return np.concatenate([drawn, apart]).astype(int)[order], order < len(drawn)

    def _forget(self) -> None:
        self.store = Store(self.system, len(self.ts), self.rtol, len(self.inverse))
        self.rows, self.failures = np.full(self.count, -1), dict[int, float]()
        self._kept: list[tuple[np.ndarray, ...]] = []
        self.referee.scale.forget()

    @property
    def solved(self) -> Bool[np.ndarray, " samples"]:
        return self.rows >= 0

    @property
    def status(self) -> np.int32:
        return np.int32(Status.BLOW_UP if self.failures else Status.OK)

    @property
    def order(self) -> Int[np.ndarray, " solved"]:
        """The sample of each row of `values`."""
        return self._column(0)

    @property
    def motions(self) -> Float[np.ndarray, "solved times leaves"]:
        return self._column(3)

    @property
    def values(self) -> Values:
        return Values(self.store.coefficients(), self._column(1) if self.store.is_complex else None)

    @property
    def cost(self) -> float:
        """Of all the work so far."""
        return self.spent + self.referee.spent

    @property
    def cost_of_rest(self) -> float:
        return float((~self.solved).sum() * self.referee.cost)

    @property
    def cost_in_full(self) -> float:
        """Of the full route, from the start. A solve's cost goes as its error to the power −1/4."""
        looser = min(self.referee.allowed / (FULL_STEPS_SHARE * self.rtol), 1) ** 0.25
        return self._cost_of_pilots + max(self.count - PILOTS, 0) * looser * self.referee.cost

    @property
    def solve_error(self) -> Float[np.ndarray, "times leaves"]:
        """What the steps, the bases and the frame's round-off leave in a solved sample."""
        return np.sqrt(self.referee.error**2 + self.store.error**2 + self._round_off**2)

    def divisors(self) -> Float[np.ndarray, " leaves"]:
        """Those of `rtol`. Each sample is taken to move as the least of its solved neighbours.

        That errs low, and one large motion may be an exception.
        """
        if self._divisors is None:
            motions, some = (
                self.motions / self.store.units,
                slice(None, None, -(-self.count // _CENSUS)),
            )
            usable = np.flatnonzero(np.isfinite(motions).all(axis=(1, 2)))
            orders = np.arange(min(_NEIGHBOURS, len(usable))) + 1
            near = usable[
                KDTree(self.traits[self.order[usable]]).query(self.traits[some], orders)[1]
            ]
            least = np.take_along_axis(near, motions.max(axis=(1, 2))[near].argmin(1)[:, None], 1)
            shares = np.bincount(least[:, 0], self.shares[some], len(motions))[usable]
            mean = np.sqrt(np.tensordot(shares / (shares.sum() or 1), motions[usable] ** 2, 1))
            self._divisors = self.referee.scale.divisors(mean * self.store.units)
        return self._divisors

    def solve(self, samples: Int[np.ndarray, " some"]) -> None:
        """Solve those of the samples that are not yet solved."""
        waiting = self.random.permutation(samples[~self.solved[samples]])
        solver, times = self.referee.solver, len(self.ts)
        size = max(_HELD_BYTES // (times * self.system.sample_bytes), _FEWEST_BATCHES * solver.size)
        while len(waiting):
            # Few at first, so that the referee's checks come before much can be wasted.
            count = min(size, max(4 * self.solved.sum(), 4 * PILOTS))
            group, waiting = self._by_steps(waiting[:count]), waiting[count:]
            solves = self.referee.solve(take_samples(self.params, group), self.shares[group])
            if solves is None:
                log.info("A check of the full solves failed, so they start again in shorter steps.")
                waiting = np.concatenate([group, self.order if self._kept else group[:0], waiting])
                self._forget()
            else:
                self._keep(group, solves)

    def draw(self, count: int, among: np.ndarray, *hints: np.ndarray) -> Draw:
        """Draw unsolved samples by weight, and as often by each of these hints of a large error.

        The draw is spread evenly over the last hint, and so meets the samples that it singles out.
        """
        among = among & ~self.solved & (self.shares > 0)
        parts = [x * self.shares * among for x in (1, *hints)]
        chances = sum((x / x.sum() for x in parts if x.sum() > 0), np.zeros(self.count))
        order = np.lexsort([self.random.permutation(self.count), *hints[-1:]])
        order = order[among[order]]
        count, offset = min(count, len(order)), self.random.uniform()
        places, stands_for = draw_evenly(chances[order], count, offset)
        samples = order[places]
        return Draw(samples, self.shares[samples] * stands_for / chances[samples])

    def note(self, route: str, rank: int, steps: float, error: float) -> None:
        attempt = Attempt(route, int(self.solved.sum()), rank, round(steps), float(error))
        self.history.append(attempt)
        log.info("%s", attempt)
        self.show(f"route {route}", f"error {attempt.error:.2g}")

    def show(self, stage: str, detail: str = "") -> None:
        if (bar := self.task.bar) is not None:
            bar.set_description(stage)
            bar.set_postfix_str(detail)

    def refusal(self, error: float, advice: str, round_off: bool = False) -> RuntimeError:
        if round_off or self.rtol < _ABOVE_ROUND_OFF * self._blur():
            dtype = self.task.inputs.system.layout.dtype
            remedy = "set `jax_enable_x64` and use float64, or " * (dtype == np.float32)
            advice = f"That is the round-off of {dtype}: {remedy}raise `rtol`."
        reached = f": the error reached {error:.2g}" if error < np.inf else ""
        return RuntimeError(f"An `rtol` of {self.rtol:g} cannot be had{reached}. {advice}")

    def _blur(self) -> float:
        """The round-off of a whole run; zero until the pilots are solved."""
        return self.referee.round_off if hasattr(self, "referee") else 0

    def refuse_bad_starts(self, bad: Bool[np.ndarray, " samples"]) -> None:
        if bad.any():
            where = float(self.originals[bad.argmax()])
            announce_if_known(Verdict(np.int32(Status.NOT_FINITE), np.float64(where)))  # type: ignore[arg-type]

    def _missed(self, error: float, round_off: bool) -> RuntimeError:
        chaos = (
            "The full solves themselves err by that much, however short their steps. The motion "
            "may be chaotic: shorten the run, or raise `rtol`."
        )
        return self.refusal(error, chaos, round_off)

    def _by_steps(self, samples: np.ndarray) -> np.ndarray:
        """In the order of their solved neighbours' steps, since a batch waits for its slowest."""
        if self.referee.solver.batch == 1 or self.obstacle or not self._kept:
            return samples
        known = slice(_HELD_BYTES // 2**14)
        nearest = KDTree(self.traits[self.order[known]]).query(self.traits[samples])[1]
        return samples[np.argsort(-self._column(2)[nearest], kind="stable")]

    def _keep(self, samples: np.ndarray, solves: Solves) -> None:
        for place in np.flatnonzero(~solves.finished):
            self._fail(int(samples[place]), take_samples(solves, place))
        scale, good = self.referee.scale, solves.finished
        scale.add(solves.fields[good], self.shares[samples[good]])
        divisors = scale.divisors_of(solves.fields)
        self.store.add(solves.fields, self.shares[samples], divisors, scale.divisors())
        self._divisors = None
        self.rows[samples] = self.solved.sum() + np.arange(len(samples))
        self._kept.append((samples, solves.angles, solves.tries, scale.motion(solves.fields)))
        if (bar := self.task.bar) is not None:
            bar.update(int(self.solved.sum()) - bar.n)

    def _fail(self, sample: int, solve: Any) -> None:
        params, index = take_samples(self.params, np.array([sample])), self.originals[sample]
        if not solve.tries:
            self.refuse_bad_starts(
                (np.arange(self.count) == sample) & ~np.isfinite(solve.fields[0]).all()
            )
            verdict = judge_force(self.system, params, jax.device_put(self.ts[0]), None)
            announce_if_known(verdict._replace(where=np.float64(index)))  # type: ignore[arg-type]
        self.failures[sample] = float(solve.reached)
        if self.task.throw:
            known = index if index < self.task.inputs.count else None
            raise collapse(known, take_samples(params, 0), solve.reached, solve.tries >= MOST_STEPS)

    def _column(self, index: int) -> np.ndarray:
        return np.concatenate([kept[index] for kept in self._kept])

    @functools.cached_property
    def _round_off(self) -> Float[np.ndarray, " leaves"]:
        return frame_round_off(self.system, self.referee)
