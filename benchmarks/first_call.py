"""A newcomer's first calls on the paper's test, now and in the first release.

They are `balance`, and then `solve`, `lift`, `mean` and `estimate_error` at two values of `dt`.
Each version runs in a fresh process, without JAX's persistent cache.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from . import measure

FIRST_RELEASE = "40fb053"
ROOT = Path(__file__).parents[1]

# It must run on both versions, so it brings its own clock.
_SCRIPT = """
import json, sys, time
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_platforms", sys.argv[2])
import dynrb_jax as drb

seconds = {}

def call(name, function, *args, **kwargs):
    begun = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    seconds[name] = time.perf_counter() - begun
    return result

params = drb.models.parameter_grid(10, alpha=(0.1, 0.15), beta=(0.2, 1.5))
problem = call("balance", drb.balance, drb.models.shallow_water(int(sys.argv[1])), params)
for dt in (0.5, 0.25):
    solution = call(f"solve, dt = {dt}", drb.solve, problem, params, [0, 7], rank=7, dt=dt)
    call(f"lift, dt = {dt}", solution.lift)
    call(f"mean, dt = {dt}", solution.mean)
    call(f"estimate_error, dt = {dt}", drb.estimate_error, problem, params, solution)
print(json.dumps(seconds | {"all": sum(seconds.values())}))
"""


def first_calls(folder: Path, points: int, device: str) -> dict[str, float]:
    """The seconds of each call, with the package that lies in `folder`."""
    platforms = ",".join(dict.fromkeys([device, "cpu"]))
    command = [sys.executable, "-c", _SCRIPT, str(points), platforms]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    run = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def extract_first_release(folder: Path) -> bool:
    """Whether it could be had: a shallow clone lacks it, and an unpacked archive has no git."""
    command = ["git", "archive", FIRST_RELEASE, "dynrb_jax"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        # Before Python 3.11.4 there are no filters.
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return True


def main() -> None:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=1, help="the best run of each counts")
    options = measure.start(parser)
    with tempfile.TemporaryDirectory() as old:
        folders = {"now": ROOT}
        if not extract_first_release(Path(old)):
            print(f"Commit {FIRST_RELEASE} is not in this clone, so there is no comparison.\n")
        elif not options.quick:
            folders[FIRST_RELEASE] = Path(old)
        points = 128 if options.quick else 1000
        # In turns, so that a change in the machine's load reaches both.
        rounds = [
            {name: first_calls(folder, points, options.device) for name, folder in folders.items()}
            for _ in range(max(options.repeats, 1))
        ]
    best = {name: min((r[name] for r in rounds), key=lambda s: s["all"]) for name in folders}
    rows = [{"call": call} | {name: best[name][call] for name in best} for call in best["now"]]
    if FIRST_RELEASE in best:
        rows = [row | {"speed": row[FIRST_RELEASE] / row["now"]} for row in rows]
    print("### A newcomer's first calls, in seconds\n")
    measure.print_table(rows)
    measure.write(options, "first_call", rows)


if __name__ == "__main__":
    main()
