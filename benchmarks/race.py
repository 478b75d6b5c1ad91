"""Time to a stated accuracy: the reduced models against every peer, on the four cases."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PyTree

import dynrb_jax as drb

from . import measure, peers
from .cases import CASES, Case, first
from .measure import Program

CHECKED = 100
# A full-order time is scaled up from this many samples, or from fewer where even those are slow.
TIMED = 200
CHUNKS = (1, 2, 4, 10, 25, 100, 200)


@dataclasses.dataclass
class Trial:
    contender: str
    setting: str
    seconds: float
    error: float
    compile_seconds: float
    megabytes: float
    # The samples that were really solved, where `seconds` is scaled up from fewer than all.
    scaled_from: int | None = None


class Race:
    def __init__(self, case: Case, dtype: str, quick: bool):
        self.case, self.dtype, self.quick = case, dtype, quick
        self.budget = 1e-3 if quick else 2.0
        self.raw, exact = case.problem(), case.params()
        self.params, self.steering = self.cast(exact), self.cast(case.steering_params())
        self.reference = self.solve_exactly(first(exact, CHECKED))
        sample = self.steering if case.fit else self.params
        drb.balance(self.raw, sample)
        self.balanced, self.balance_seconds = measure.clock(drb.balance, self.raw, sample)
        # The best chunk of the exponential model, for the peers that are built on it.
        self.chunk = 20

    def cast(self, params: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.asarray(x, self.dtype), params)

    def solve_exactly(self, params: PyTree) -> tuple:
        problem, case = drb.balance(self.raw, params), self.case
        dt = case.end / case.reference_steps
        fields = drb.baselines.full_model(
            problem, params, [0, case.end], dt=dt, method="exponential"
        )
        return tuple(field[-1] for field in fields)

    def trial(
        self, name: str, setting: str, program: Program, args: tuple, lift: Callable = lambda x: x
    ) -> Trial:
        """Time a program of some of the samples, and scale the time up to all of them."""
        result, seconds = program.time(*args, budget=self.budget)
        count = len(jax.tree.leaves(args[0])[0])
        error = self.case.error(first(lift(result), CHECKED), self.reference)
        seconds *= self.case.count / count
        scaled = count if count < self.case.count else None
        return Trial(
            name, setting, seconds, error, program.compile_seconds, program.megabytes, scaled
        )

    def climb(self, rungs: Iterator[Trial]) -> Iterator[Trial]:
        for trial in rungs:
            yield trial
            if trial.error <= self.case.accuracy:
                return

    def reduced(self, name: str, ladder: tuple) -> Iterator[Trial]:
        for rank, steps in ladder:
            options: dict = {"ts": [0, self.case.end], "rank": rank, "dt": self.case.end / steps}

            def run(params: PyTree, steering: PyTree, options: dict = options) -> drb.Solution:
                if name == "solve":
                    return drb.solve(self.balanced, params, **options, throw=False)
                return drb.fit(self.balanced, steering, **options, throw=False)(params, throw=False)

            args = (self.params, self.steering)
            setting, program = f"rank {rank}, {steps} steps", Program.of(run, *args)
            yield self.trial(name, setting, program, args, lift_checked)

    def full(self, name: str, solver: peers.Solver, guess: int, unit: str) -> list[Trial]:
        """Find the least effort that is accurate, and the best chunk for it."""
        single = Program.of(peers.in_chunks(solver, 1), first(self.params, 2), guess)
        _, seconds = single.time(first(self.params, 2), guess, budget=self.budget / 10)
        count = min(self.case.count, TIMED if seconds < 0.2 else 2)
        params = first(self.params, count)
        # Rank the chunks on a short run, where the effort is a step count.
        short = guess if unit != "steps" else min(guess, 10)
        sizes = [1] if self.quick else [size for size in CHUNKS if count % size == 0]
        programs = {
            size: Program.of(peers.in_chunks(solver, size), params, guess) for size in sizes
        }
        size = min(sizes, key=lambda s: programs[s].time(params, short, budget=self.budget / 4)[1])
        if name == "exponential RK4":
            self.chunk = size

        tried: dict[int, Trial] = {}

        def accurate(effort: int) -> bool:
            setting = (
                f"{effort} steps" if unit == "steps" else f"tolerance {10 ** (-effort / 4):.1e}"
            )
            trial = self.trial(name, f"{setting}, chunk {size}", programs[size], (params, effort))
            tried[effort] = trial
            return trial.error <= self.case.accuracy

        least_effort(accurate, guess)
        if unit != "steps":
            return list(tried.values())
        # All steps cost the same, so the best run sets the pace: noise must not slow a peer.
        pace = min(trial.seconds / steps for steps, trial in tried.items())
        return [dataclasses.replace(trial, seconds=pace * steps) for steps, trial in tried.items()]

    def few_samples(self, count: int) -> int:
        """For the slow peers: all the samples of a small case, else this many."""
        return self.case.count if self.case.count <= CHECKED else count

    def midpoint(self) -> Trial:
        """The paper's full model."""

        def run(params: PyTree) -> tuple:
            ts = [0, self.case.end]
            fields = drb.baselines.full_model(
                self.raw, params, ts, dt=1e-3, method="midpoint", throw=False
            )
            return tuple(field[-1] for field in fields)

        args = (first(self.params, self.few_samples(1)),)
        return self.trial("implicit midpoint", "dt = 1e-3", Program.of(run, *args), args)

    def global_basis(self) -> Iterator[Trial]:
        """Snapshots from the fastest full model at 21 times; only the online part is scaled."""
        case, ts = self.case, np.linspace(0, self.case.end, 21)
        training = self.cast(
            drb.models.parameter_grid(4 if len(case.ranges) < 3 else 3, **case.ranges)
        )
        args = (first(self.params, self.few_samples(16)),)
        for rank, steps in case.global_basis:

            def offline(params: PyTree, rank: int = rank) -> Any:
                dt = 4 * case.end / case.reference_steps
                return drb.baselines.global_basis(
                    self.balanced, params, ts, rank=rank, dt=dt, method="exponential", throw=False
                )

            basis, seconds = Program.of(offline, training).time(training, budget=self.budget)

            def online(params: PyTree, basis: Any, dt: float = case.end / steps) -> drb.Solution:
                return drb.baselines.global_model(
                    self.balanced, params, [0, case.end], basis=basis, dt=dt, throw=False
                )

            setting, program = f"rank {rank}, {steps} steps", Program.of(online, *args, basis)
            trial = self.trial("global basis", setting, program, (*args, basis), lift_checked)
            yield dataclasses.replace(trial, seconds=trial.seconds + seconds)

    def interpolation(self) -> Iterator[Trial]:
        """Its factors are the solutions at the nodes; combining them is not timed.

        Where it needs thousands of nodes, its time is scaled up, and its error is taken on a grid
        eight times coarser: that error comes from the parameters, not from the grid.
        """
        for counts, steps in self.case.interpolation:
            nodes, total = (
                self.cast(peers.chebyshev_nodes(self.case.ranges, counts)),
                math.prod(counts),
            )
            timed, judge = first(nodes, TIMED), self
            program = self.exponential_program(timed, steps)
            fields, seconds = program.time(timed, steps, budget=self.budget)
            if total > TIMED:
                coarse = dataclasses.replace(self.case, points=self.case.points // 8)
                judge = self if self.quick else Race(coarse, self.dtype, self.quick)
                fields = judge.exponential_program(nodes, steps).run(nodes, steps)
            weights = peers.chebyshev_weights(self.case.ranges, counts, first(self.params, CHECKED))
            yield Trial(
                "interpolation",
                f"{total} solves of {steps} steps",
                seconds * max(1, total / TIMED),
                self.case.error([jnp.tensordot(weights, x, 1) for x in fields], judge.reference),
                program.compile_seconds,
                program.megabytes,
                TIMED if total > TIMED else None,
            )

    def exponential_program(self, params: PyTree, steps: int) -> Program:
        count = len(jax.tree.leaves(params)[0])
        divisors = (size for size in range(1, count + 1) if count % size == 0)
        size = min(divisors, key=lambda size: abs(size - self.chunk))
        solver = peers.exponential_rk4(self.balanced, self.case.end)
        return Program.of(peers.in_chunks(solver, size), params, steps)

    def run(self, peers_too: bool) -> Iterator[Trial]:
        case = self.case
        yield from self.climb(self.reduced("solve", case.solve))
        yield from self.climb(self.reduced("fit and surrogate", case.fit))
        if not peers_too:
            return
        exponential = peers.exponential_rk4(self.balanced, case.end)
        yield from self.full("exponential RK4", exponential, case.exponential_steps, "steps")
        yield from self.full("RK4", peers.rk4(self.raw, case.end), case.rk4_steps, "steps")
        yield from self.full("diffrax Tsit5", peers.tsit5(self.raw, case.end), 16, "tolerance")
        yield self.midpoint()
        yield from self.climb(self.global_basis())
        yield from self.climb(self.interpolation())


def lift_checked(solution: drb.Solution) -> tuple:
    return solution.lift(samples=slice(CHECKED))


def least_effort(accurate: Callable[[int], bool], guess: int) -> None:
    """Try efforts until the least accurate one is known to 2%, or is over 20 times the guess."""
    low, high, effort = 0, math.inf, guess
    while high - low > max(1, 0.02 * low) and low < 20 * guess:
        low, high = (low, effort) if accurate(effort) else (effort, high)
        if high == math.inf:
            effort = math.ceil(1.2 * low)
        else:
            effort = int((low + high) // 2 if low else high // 1.2)


FULL_MODELS = ("exponential RK4", "RK4", "diffrax Tsit5", "implicit midpoint")
OURS = ("solve", "fit and surrogate")


def standings(case: Case, trials: list[Trial]) -> list[dict]:
    """For each contender, its fastest accurate trial, or else its most accurate."""

    def merit(trial: Trial) -> tuple:
        reached = trial.error <= case.accuracy
        return (not reached, trial.seconds if reached else np.nan_to_num(trial.error, nan=np.inf))

    names = dict.fromkeys(trial.contender for trial in trials)
    best = [min((t for t in trials if t.contender == name), key=merit) for name in names]
    full = [t.seconds for t in best if t.contender in FULL_MODELS and t.error <= case.accuracy]
    return [
        dataclasses.asdict(trial)
        | {
            "accurate": trial.error <= case.accuracy,
            "speed_over_fastest_full": min(full) / trial.seconds if full else None,
        }
        for trial in best
    ]


def draw(ax: Any, name: str, case: Case, trials: list[Trial]) -> None:
    contenders = (*OURS, *FULL_MODELS, "global basis", "interpolation")
    for index, contender in enumerate(contenders):
        points = sorted((t.seconds, t.error) for t in trials if t.contender == contender)
        points = [point for point in points if point[1] < 1]
        style = {"marker": "o", "ms": 8} if contender in OURS else {"marker": "s", "ms": 4}
        ax.plot(*np.reshape(points, (-1, 2)).T, ls="", color=f"C{index}", label=contender, **style)
    ax.axhline(case.accuracy, color="gray", lw=1, ls="--")
    ax.set(xscale="log", yscale="log", xlabel="time (s)", ylabel="relative error")
    ax.set_title(f"{name}: {case.count:,} samples")


def main() -> None:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--no-peers", action="store_true", help="run only the reduced models")
    options = measure.start(parser)
    count = len(options.cases)
    figure, axes = plt.subplots(
        -(-count // 2), min(count, 2), figsize=(10, 1 + 3.2 * -(-count // 2)), layout="constrained"
    )
    results, missed = {}, []
    for name, ax in zip(options.cases, np.ravel(axes), strict=False):
        case = CASES[name].small() if options.quick else CASES[name]
        race = Race(case, options.dtype, options.quick)
        trials = list(race.run(not options.no_peers))
        rows = standings(case, trials)
        print(f"### {name}, {options.dtype}: balance took {race.balance_seconds:.2g} s\n")
        measure.print_table(rows)
        results[name] = {
            "balance_seconds": race.balance_seconds,
            "standings": rows,
            "trials": list(map(dataclasses.asdict, trials)),
        }
        missed += [
            (name, r["contender"]) for r in rows if r["contender"] in OURS and not r["accurate"]
        ]
        measure.write(options, f"race-{options.dtype}", results)
        draw(ax, name, case, trials)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(options.out / f"race-{options.dtype}.png", dpi=110)
    if missed:
        sys.exit(f"These did not reach their accuracy: {missed}")


if __name__ == "__main__":
    main()
