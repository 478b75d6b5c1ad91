"""One whole call of `solve(rtol=)` in a new process, compiling included, against its peers."""

import argparse
import math
import sys
from statistics import geometric_mean
from typing import NamedTuple

from .. import measure
from . import calls, judge, peers
from .calls import in_a_new_process
from .cases import SWEEPS, take
from .others import ALL, DRIVEN, LARGE, SMALL
from .search import search
from .settings import PEERS

ROUTES = ("auto", "full", "interpolated", "reduced")
RIVALS = ("plain", "expert", "full")


class Table(NamedTuple):
    cases: list[str]
    # The columns, beside those that every table has.
    columns: list[str]
    routes: tuple[str, ...] = ("auto",)
    counts: tuple[int | None, ...] = (None,)


_TIMES = ["plain", "plain_seconds", "expert", "expert_seconds", "peers_errors"]
_SPEEDS = [*_TIMES, "over_plain", "over_expert", "plan_speedup", "clock_speedup"]
TABLES = {
    "nine": Table(list(SWEEPS), _SPEEDS),
    "small": Table(list(SMALL), [*_TIMES, "seconds_more"]),
    "driven": Table(list(DRIVEN), ["plain", "plain_seconds", "peers_errors", "seconds_more"]),
    "full-memory": Table(["starter"], [], ("full",), (10**4, 10**5)),
    "interpolated-memory": Table(["starter"], [], ("interpolated",), (10**5, 10**6)),
    "3d": Table(list(LARGE), _SPEEDS, ("auto", "interpolated", "reduced")),
}


def rivals(name: str, count: int, options: argparse.Namespace) -> dict[str, peers.Run]:
    """The faster peer of each kind."""
    runs = [
        in_a_new_process(peers.run, name, peer, count, options.device)
        for peer in PEERS.get(name, ())
        if peer.kind in options.peers
    ]
    return {run.peer.kind: run for run in sorted(runs, key=lambda run: -run.seconds)}


def measure_case(name: str, count: int, table: Table, options: argparse.Namespace) -> list[dict]:
    sweep, ours = ALL[name], {}
    judge.truth(name, take(sweep.params(count), slice(sweep.judged)))
    for route in options.routes or table.routes:
        try:
            ours[route] = in_a_new_process(calls.call, name, route, count, options.device)
            print(f"{name}: {ours[route].seconds:.1f} s. {ours[route].plan}", file=sys.stderr)
        except RuntimeError as failure:
            print(f"{name}, {route}: {failure}", file=sys.stderr)
            ours[route] = calls.Call("failed", 0, *[math.nan] * 6, str(failure))
    theirs = rivals(name, count, options) if table.columns else {}
    full = next((call.seconds for call in ours.values() if call.route == "full"), None)
    if full is None and "full" in options.peers and "clock_speedup" in table.columns:
        full = in_a_new_process(calls.full_route, name, count, options.device).first_call
    rows = []
    for route, call in ours.items():
        errors = [theirs[kind].error / sweep.rtol for kind in sorted(theirs, reverse=True)]
        best = min((run.seconds for run in theirs.values()), default=None)
        against = {
            "peers_errors": "; ".join(f"{error:.2f}" for error in errors) or None,
            "seconds_more": best and call.seconds - best,
            "plan_speedup": call.speedup,
            "clock_speedup": full and full / call.seconds,
        }
        for kind, run in theirs.items():
            against |= {kind: str(run.peer), f"{kind}_seconds": run.seconds}
            against |= {f"over_{kind}": run.seconds / call.seconds}
        rows.append(
            {
                "case": name,
                "samples": count,
                "asked": route,
                "route": call.route,
                "full_solves": call.solves,
                "seconds": call.seconds,
                "compiling": call.compiling,
                **{column: against.get(column) for column in table.columns},
                "stated_error": call.stated / sweep.rtol,
                "true_error": call.error / sweep.rtol,
                "peak_megabytes": call.megabytes,
            }
        )
    return rows


def print_means(rows: list[dict]) -> None:
    """No route can beat an exact step, so that expert is left out."""
    for route in dict.fromkeys(row["asked"] for row in rows):
        for kind in ("plain", "expert"):
            speeds = [
                row[f"over_{kind}"]
                for row in rows
                if row["asked"] == route and row.get(f"over_{kind}") and row[kind] != peers.EXACT
            ]
            if len(speeds) > 1:
                print(
                    f"{route}, over the {kind} peer: {geometric_mean(speeds):.3g} times in the "
                    f"geometric mean of {len(speeds)}, and {min(speeds):.3g} at worst.\n"
                )


def read_options() -> argparse.Namespace:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=["nine"])
    parser.add_argument("--cases", nargs="+", choices=ALL, help="in place of the table's")
    parser.add_argument("--routes", nargs="+", choices=ROUTES, help="in place of the table's")
    parser.add_argument("--count", nargs="+", type=int, help="samples, in place of the sweep's")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=RIVALS,
        default=RIVALS,
        help="with no name, none; `full` is our full route, against which the speed-up is clocked",
    )
    parser.add_argument("--search", action="store_true", help="tune the peers again, and stop")
    options = measure.start(parser)
    if options.quick:
        options.cases, options.count, options.peers = ["starter"], [100], ["plain"]
    return options


def main() -> None:
    options, missed = read_options(), []
    for title in options.tables:
        table, rows = TABLES[title], []
        for name in options.cases or table.cases:
            if options.search:
                print(f'"{name}": {search(name)},', flush=True)
                continue
            for count in options.count or table.counts:
                rows += measure_case(name, count or ALL[name].count, table, options)
                measure.write(options, f"sweeps-{title}", rows)
        if rows:
            print(f"### {title}; errors are over `rtol`\n")
            filled = [key for key in rows[0] if any(row[key] is not None for row in rows)]
            measure.print_table([{key: row[key] for key in filled} for row in rows])
            print_means(rows)
        missed += [row["case"] for row in rows if not row["true_error"] <= judge.ALLOWED]
    if missed:
        sys.exit(f"These failed, or erred by over {judge.ALLOWED} times `rtol`: {missed}")


if __name__ == "__main__":
    main()
