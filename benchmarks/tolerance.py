"""How well `tol` and `estimate_error` keep their word, and what `tol` costs."""

import dataclasses
import functools

import jax
import numpy as np

import dynrb_jax as drb
from dynrb_jax.cli.timing import timed

from . import measure
from .cases import HUMPS, PULSES, distance


@dataclasses.dataclass(frozen=True)
class Study:
    problem: drb.Problem
    ranges: dict
    by: str
    end: float
    dt: float
    ceiling: int
    tolerances: tuple[float, ...]


def studies() -> dict[str, Study]:
    chain = {"a": (0.05, 0.1), "alpha": (0.2, 0.3), "beta": (0.0, 0.2)}
    models = drb.models
    return {
        "shallow water": Study(
            models.shallow_water(256), HUMPS, "fourier", 7, 0.1, 14, (1e-3, 1e-4, 2e-5)
        ),
        "Schrödinger": Study(
            models.schrodinger(256), PULSES, "fourier", 10, 0.05, 14, (1e-3, 1e-4, 1e-5)
        ),
        "FPUT": Study(models.fput(64), chain, "modes", 500, 0.5, 14, (1e-3, 1e-4, 1e-5)),
    }


def examine(name: str, study: Study, ceilings: range) -> list[dict]:
    """Solve at every ceiling: with a tiny `tol`, that is the run at that fixed rank."""
    params = drb.models.random_parameters(100, **study.ranges)
    problem, ts = drb.balance(study.problem, params, study.by), [0, study.end]
    full = drb.baselines.full_model(problem, params, ts, dt=study.dt / 4, method="exponential")
    reference = [field[-1] for field in full]
    root = np.sqrt(2 * reference[0].size)
    solve = functools.partial(drb.solve, problem, ts=ts, dt=study.dt, throw=False)

    def error(solution: drb.Solution) -> float:
        return distance(solution.lift(), reference) / root

    fixed = {rank: error(solve(params, rank=rank, tol=1e-300)) for rank in ceilings}

    def seconds(tol: float | None) -> float:
        program = functools.partial(solve, rank=ceilings[-1], tol=tol)
        return timed(program, params, budget=2).seconds

    rows, cost = [], seconds(study.tolerances[0]) / seconds(None)
    for tol in study.tolerances:
        solutions = [solve(params, rank=rank, tol=tol) for rank in ceilings]
        silent = [error(s) / tol for s in solutions if s.status == drb.Status.OK]
        estimate = drb.estimate_error(problem, params, solutions[-1]) / root
        rows.append(
            {
                "model": name,
                "tol": tol,
                "error_over_tol": error(solutions[-1]) / tol,
                "first_rank": int(solutions[-1].ranks[0]),
                "last_rank": int(solutions[-1].ranks[-1]),
                "least_fixed_rank": min((r for r in fixed if fixed[r] <= tol), default=None),
                "estimate_over_error": float(estimate / error(solutions[-1])),
                "worst_unwarned_at_any_ceiling": max(silent, default=None),
                "time_over_fixed_ceiling": cost,
            }
        )
    jax.clear_caches()
    return rows


def main() -> None:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--one-ceiling", action="store_true", help="skip the lower ceilings")
    options = measure.start(parser)
    rows = []
    for name, study in list(studies().items())[: 1 if options.quick else None]:
        top = 6 if options.quick else study.ceiling
        rows += examine(
            name, study, range(top if options.quick or options.one_ceiling else 2, top + 1)
        )
    measure.print_table(rows)
    measure.write(options, "tolerance", rows)


if __name__ == "__main__":
    main()
