"""Run each contender of a case on one grid, for its time and its error."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

import dynrb_jax as drb
from dynrb_jax.cli.timing import Timed, fewest_steps, timed

from . import measure, peers, surfaces
from .cases import EXPONENTIAL, RK4, SPLIT, TSIT5, TURNING, Case, first, refine
from .entries import Entry, Full, GlobalBasis, Interpolation, Midpoint, PolynomialFit, Reduced
from .equations import Schrodinger
from .peers import Pair

# Errors are taken on this many samples.
CHECKED = 100
# A run of ours that takes fewer seconds is also timed under `jit`.
_BRIEF = 0.4


@dataclasses.dataclass
class Trial:
    contender: str
    # "ours", "full" or "other".
    kind: str
    grid: str
    setting: str
    seconds: float
    first_call: float
    error: float
    # The samples that were really solved, where the times are scaled up from fewer than all.
    scaled_from: int | None = None


class Track:
    """A case on one grid. A call is repeated until it has run for the `budget`, in seconds."""

    def __init__(self, case: Case, points: int, dtype: str, budget: float):
        self.case, self.dtype, self.budget = case, dtype, budget
        self.equation = case.equation.on(points)
        self.raw, self.params = self.equation.problem(), self.cast(case.params())
        self.mesh, self.grid = measure.all_cores(), " x ".join(map(str, self.equation.shape))

    @functools.cached_property
    def balancing(self) -> Timed:
        self.forget()
        typical = self.cast(self.case.steering_params())
        return timed(lambda: drb.balance(self.raw, typical, t=self.case.end / 2), budget=0)

    def cast(self, params: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.asarray(x, self.dtype), params)

    def forget(self) -> None:
        """So that a first call shares no compiled code with the contender before."""
        if self.budget:
            jax.clear_caches()

    def program(self, full: Full, chunk: int) -> peers.Solver:
        builders = {
            EXPONENTIAL: lambda end: peers.exponential_rk4(
                self.equation, self.balancing.result, end
            ),
            RK4: functools.partial(peers.rk4, self.raw),
            SPLIT: functools.partial(peers.split_step, self.equation),
            TURNING: functools.partial(peers.turning_etd, self.equation),
            TSIT5: functools.partial(peers.tsit5, self.raw),
        }
        return peers.spread(
            builders[full.name](self.case.end), chunk, self.mesh, full.name != TSIT5
        )

    def solve(self, full: Full, params: PyTree) -> Pair:
        return jax.device_get(self.program(full, full.chunks[0])(params, full.effort))

    def run(self, entries: Iterable[Entry], reference: Pair) -> Iterator[Trial]:
        runners: dict[type, Callable] = {
            Reduced: self.reduced,
            Full: self.full,
            Midpoint: self.midpoint,
            GlobalBasis: self.global_basis,
            Interpolation: self.interpolation,
            PolynomialFit: self.polynomial_fit,
        }
        accurate = set()
        for entry in entries:
            if entry.name in accurate:
                continue
            for trial in runners[type(entry)](entry, reference):
                if trial.error <= self.case.accuracy:
                    accurate.add(entry.name)
                yield trial

    def trial(
        self,
        name: str,
        kind: str,
        setting: str,
        error: float,
        each: Timed,
        count: int,
        *once: Timed,
    ) -> Trial:
        """From the part that was timed on `count` samples, and the parts that come only `once`."""
        seconds = each.seconds * self.case.count / count + sum(part.seconds for part in once)
        first_call = seconds + sum(part.compiling for part in (each, *once))
        scaled = count if count < self.case.count else None
        return Trial(name, kind, self.grid, setting, seconds, first_call, error, scaled)

    def reduced(self, entry: Reduced, reference: Pair) -> Iterator[Trial]:
        """As users call it: outside `jit`, with its checks. The first call includes `balance`."""
        case, once = self.case, [Timed(None, 0, self.balancing.first_call)]
        options = {"rank": entry.rank, "dt": case.end / entry.steps, "evaluator": entry.evaluator}
        solve, fit = (
            functools.partial(way, self.balancing.result, ts=[0, case.end], **options)
            for way in (drb.solve, drb.fit)
        )
        setting = f"rank {entry.rank}, {entry.steps} steps"
        setting += f", {entry.steering} steering" if entry.way == "fit" or entry.sites else ""
        setting += f", {entry.sites} sites" if entry.sites else ""
        count = case.count if entry.way == "solve" else min(case.count, case.riders)
        self.forget()
        try:
            # The status goes into the table.
            with warnings.catch_warnings(action="ignore"):
                if entry.way == "fit":
                    steering = self.cast(case.steering_params(entry.steering))
                    once.append(timed(fit, steering, budget=2 * self.budget))
                    solve = functools.partial(once[-1].result, mesh=self.mesh)
                run = timed(solve, first(self.params, count), budget=2 * self.budget)
        except RuntimeError as failure:
            yield Trial(entry.name, "ours", self.grid, f"{setting}: {failure}", *[math.inf] * 3)
            return
        if (status := drb.Status(int(run.result.status))) != drb.Status.OK:
            setting += f", {status.name}"
        if entry.way == "fit":
            setting += f" (fit {once[-1].seconds:.3g} s)"
        error = case.error(_lift_checked(run.result), reference)
        trial = self.trial(entry.name, "ours", setting, error, run, count, *once)
        brief = self.budget and trial.seconds < _BRIEF and error <= case.accuracy
        if brief and (seconds := self.time_under_jit(entry, options)) < trial.seconds:
            setting += f"; under jit, else {trial.seconds:.3g} s"
            trial = dataclasses.replace(trial, setting=setting, seconds=seconds)
        yield trial

    def time_under_jit(self, entry: Reduced, options: dict) -> float:
        """As the peers are. That spares the milliseconds of Python's checks."""
        options = options | {"ts": [0, self.case.end], "throw": False}
        way = jax.jit(functools.partial(getattr(drb, entry.way), self.balancing.result, **options))
        if entry.way == "solve":
            return timed(way, self.params, budget=self.budget).seconds
        fit = timed(way, self.cast(self.case.steering_params(entry.steering)), budget=self.budget)
        ride = jax.jit(lambda surrogate, params: surrogate(params, mesh=self.mesh, throw=False))
        return fit.seconds + timed(ride, fit.result, self.params, budget=self.budget).seconds

    def full(self, entry: Full, reference: Pair) -> Iterator[Trial]:
        """Find the best chunk, and the least effort that is accurate, to 2%."""
        count = min(entry.timed, self.case.count)
        params, stepping = first(self.params, count), entry.name != TSIT5
        programs = {size: self.program(entry, size) for size in entry.chunks}
        self.forget()
        short = min(entry.effort, 30) if stepping else entry.effort
        tries = {n: timed(f, params, short, budget=self.budget / 4) for n, f in programs.items()}
        size = min(tries, key=lambda size: tries[size].seconds)
        runs, errors = {}, {}

        def accurate(effort: int) -> bool:
            runs[effort] = timed(programs[size], params, effort, budget=self.budget / 2)
            errors[effort] = self.case.error(runs[effort].result, reference)
            return errors[effort] <= self.case.accuracy

        fewest_steps(accurate, entry.effort, 20 * entry.effort, within=0.02)
        # All steps cost the same, so the best run sets the pace: noise must not slow a peer.
        pace = min(run.seconds / effort for effort, run in runs.items())
        for effort, run in runs.items():
            setting = f"{effort} steps" if stepping else f"tolerance {10 ** (-effort / 4):.1e}"
            run = Timed(None, pace * effort if stepping else run.seconds, tries[size].compiling)
            yield self.trial(
                entry.name, "full", f"{setting}, chunk {size}", errors[effort], run, count
            )

    def midpoint(self, entry: Midpoint, reference: Pair) -> Iterator[Trial]:
        def solve(params: PyTree) -> Any:
            ts = [0, self.case.end]
            return drb.baselines.full_model(self.raw, params, ts, dt=1e-3, method="midpoint")

        run = timed(solve, first(self.params, entry.timed), budget=self.budget)
        error = self.case.error([field[-1] for field in run.result], reference)
        setting = "the paper's dt = 1e-3, not its fewest steps"
        yield self.trial(entry.name, "full", setting, error, run, entry.timed)

    def global_basis(self, entry: GlobalBasis, reference: Pair) -> Iterator[Trial]:
        """Snapshots from the exponential model at 21 times; only the online part is scaled."""
        case, problem = self.case, self.balancing.result
        training = drb.models.parameter_grid(4 if len(case.ranges) < 3 else 3, **case.ranges)
        options = {"rank": entry.rank, "dt": 4 * case.end / case.reference.effort}

        def offline(params: PyTree) -> Any:
            ts = np.linspace(0, case.end, 21)
            return drb.baselines.global_basis(problem, params, ts, method="exponential", **options)

        def online(params: PyTree) -> drb.Solution:
            ts, dt = [0, case.end], case.end / entry.steps
            return drb.baselines.global_model(
                problem, params, ts, basis=basis.result, dt=dt, throw=False
            )

        basis = timed(offline, self.cast(training), budget=self.budget)
        run = timed(online, first(self.params, entry.timed), budget=self.budget)
        error = case.error(_lift_checked(run.result), reference)
        setting = f"rank {entry.rank}, {entry.steps} steps"
        yield self.trial(entry.name, "other", setting, error, run, entry.timed, basis)

    def interpolation(self, entry: Interpolation, reference: Pair) -> Iterator[Trial]:
        nodes = surfaces.chebyshev_nodes(self.case.ranges, entry.nodes)
        run, setting = self.solve_nodes(entry.solver, nodes)
        checked = first(self.params, CHECKED)
        weights = surfaces.chebyshev_weights(self.case.ranges, entry.nodes, checked)
        error = self.case.error([np.tensordot(weights, x, 1) for x in run.result], reference)
        yield Trial(entry.name, "other", self.grid, setting, run.seconds, run.first_call, error)

    def polynomial_fit(self, entry: PolynomialFit, reference: Pair) -> Iterator[Trial]:
        """It fits ψ without its overall phase, and is told that phase for each new sample."""
        assert isinstance(self.equation, Schrodinger)
        nodes, checked = self.case.steering_params(entry.solves), first(self.params, CHECKED)
        nodes = surfaces.crowd_ends(self.case.ranges, nodes) if entry.crowd_ends else nodes
        run, setting = self.solve_nodes(entry.solver, nodes)
        psi, exact = (np.asarray(q) + 1j * np.asarray(p) for q, p in (run.result, reference))
        psi = surfaces.in_phase_with(psi, surfaces.in_phase_with(psi, psi[:1]).mean(axis=0))
        weights = surfaces.fit_weights(self.case.ranges, entry.degree, nodes, checked)
        fitted = refine(np.tensordot(weights, psi, 1), self.equation.given)
        error = self.case.error(peers.as_pair(surfaces.in_phase_with(fitted, exact)), reference)
        setting = f"degree {entry.degree}, {setting}; told the phases"
        yield Trial(entry.name, "other", self.grid, setting, run.seconds, run.first_call, error)

    def solve_nodes(self, solver: Full, nodes: PyTree) -> tuple[Timed, str]:
        """The solves are a surface's factors. Like `lift`, combining them is not timed."""
        program, nodes = self.program(solver, solver.chunks[0]), self.cast(nodes)
        self.forget()
        run = timed(program, nodes, solver.effort, budget=self.budget / 2)
        return run, f"{len(run.result[0])} solves by {solver.name}, {solver.effort} steps"


def solve_exactly(case: Case) -> Pair:
    """The checked samples on the given grid, in float64."""
    track = Track(case, case.equation.given, "float64", budget=0)
    return track.solve(case.reference, first(track.params, CHECKED))


def _lift_checked(solution: drb.Solution) -> Pair:
    return peers.as_pair(solution.lift(samples=slice(CHECKED)))
