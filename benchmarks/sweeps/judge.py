"""True solutions, by solvers that share no code with the package, and the error as `rtol` has it.

Truths are kept on disk, in the folder that `SWEEP_TRUTHS` names, or else in `benchmarks/out/truth`.
Delete a sweep's files after changing its equation.
"""

import functools
import hashlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .cases import Params, size, take
from .equations import EQUATIONS, Equation, hamilton
from .others import ALL

# The least number of times at which a field's distance from its start is taken. The farthest may
# lie between them, which can only overstate an error.
WATCHED = 40
# A truth may differ by this share of `rtol` from a solve in half as many steps. At order four, its
# own error is then about 15 times smaller.
CONVERGED = 0.1
MOST_STEPS = 2**20
# A benchmark fails if a true error is over so many times `rtol`.
ALLOWED = 1.5
# The numbers in one chunk of samples, so that it stays in the cache.
CHUNK = 4096


class Truth(NamedTuple):
    """For each field: its saved values, and its mean square distance from the start."""

    fields: list[Float[np.ndarray, "samples saved *grid"]]
    moved: list[Float[np.ndarray, "samples watched"]]

    def take(self, samples: np.ndarray | slice) -> "Truth":
        return jax.tree.map(lambda x: x[samples], self)

    def error(self, states: Any, index: int = -1) -> float:
        """Of the worst field of these samples' `states`, at one saved time."""
        errors = []
        for state, field, moved in zip(jax.tree.leaves(states), *self, strict=True):
            # A field that hardly moves is measured against a thousandth of its size.
            scale = max(np.sqrt(moved.mean(axis=0).max()), _rms(field[:, 0]) / 1000)
            errors += [_rms(np.asarray(state) - field[:, index]) / scale] if scale else []
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    def worst_error(self, states_at: Callable[[int], Any]) -> float:
        return max(self.error(states_at(i), i) for i in range(self.fields[0].shape[1]))


def true_error(
    name: str,
    params: Params,
    solution: Any,
    samples: np.ndarray | None = None,
    rtol: float | None = None,
) -> float:
    """The error of a `solution` for `params`, on the `samples`: by default, the judged ones.

    They are picked without regard to which were solved, so that the error is not biased.
    """
    samples = np.arange(min(ALL[name].judged, size(params))) if samples is None else samples
    exact = truth(name, take(params, samples), rtol)
    return exact.worst_error(lambda index: solution.lift(index, samples))


def truth(name: str, params: Params, rtol: float | None = None) -> Truth:
    """Good enough to judge `rtol`, by default the sweep's. Only new samples are solved."""
    sweep = ALL[name]
    rtol = rtol or sweep.rtol
    root = Path(os.environ.get("SWEEP_TRUTHS", Path(__file__).parents[1] / "out" / "truth"))
    folder = root / f"{name}-{sweep.end:g}-{sweep.saved}-{rtol:g}"
    rows = np.stack([params[key] for key in sweep.ranges], axis=1)
    missing, parts, places = np.ones(len(rows), bool), [], []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            known = {row.tobytes(): i for i, row in enumerate(file["rows"])}
            found = np.array([known.get(row.tobytes(), -1) for row in rows])
            if (wanted := missing & (found >= 0)).any():
                arrays = [file[f"arr_{i}"][found[wanted]] for i in range(len(file) - 1)]
                parts.append(Truth(arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :]))
                places.append(np.flatnonzero(wanted))
                missing &= ~wanted
    if missing.any():
        parts.append(converged(name, take(params, missing), rtol))
        places.append(np.flatnonzero(missing))
        _store(folder, rows[missing], parts[-1])
    return _joined(parts).take(np.argsort(np.concatenate(places)))


def converged(name: str, params: Params, rtol: float) -> Truth:
    """Double the steps until that no longer matters, on all the samples."""
    solve, steps = _solver(name)
    fine = solve(params, steps)
    while (steps := 2 * steps) < MOST_STEPS:
        coarse, fine = fine, solve(params, steps)
        with np.errstate(all="ignore"):
            change = fine.worst_error(lambda i, coarse=coarse: [x[:, i] for x in coarse.fields])
        if change <= CONVERGED * rtol:
            return fine
    raise RuntimeError(f"The judge of {name} does not converge: its last change was {change:.1e}.")


def equation_of(name: str) -> Equation:
    return EQUATIONS.get(name) or Equation(functools.partial(hamilton, ALL[name].problem()), 2000)


def paced(equation: Equation, sample: dict, steps: jax.Array) -> jax.Array:
    """The steps of a chunk, which is mapped over an axis named "chunk"."""
    if equation.pace is None:
        return steps
    return jnp.ceil(steps * jax.lax.pmax(equation.pace(sample), "chunk")).astype(int)


@functools.cache
def _solver(name: str) -> tuple[Callable[[Params, int], Truth], int]:
    """It takes the steps between two watched times. With it comes the first number to try."""
    sweep, equation = ALL[name], equation_of(name)
    stride = math.ceil(WATCHED / sweep.saved)
    watched = stride * sweep.saved

    def one(sample: dict, steps: jax.Array) -> Truth:
        system, span = equation.system(sample), sweep.end / watched
        start, steps = jax.tree.leaves(system.start), paced(equation, sample, steps)

        def watch(state: Any, t: jax.Array) -> tuple:
            state = system.advance(state, t, span / steps, steps)
            pairs = zip(jax.tree.leaves(state), start, strict=True)
            return state, [jnp.mean(((x - x0) * (x - x0).conj()).real) for x, x0 in pairs]

        def save(state: Any, times: jax.Array) -> tuple:
            state, moved = jax.lax.scan(watch, state, times)
            return state, (jax.tree.leaves(state), moved)

        times = span * np.arange(watched).reshape(-1, stride)
        fields, moved = jax.lax.scan(save, system.start, times)[1]
        fields = [jnp.concatenate([x0[None], x]) for x0, x in zip(start, fields, strict=True)]
        return Truth(fields, [x.ravel() for x in moved])

    program = jax.jit(jax.vmap(one, (0, None), axis_name="chunk"))
    start = jax.eval_shape(lambda s: equation.system(s).start, take(sweep.params(), 0))
    chunk = max(CHUNK // sum(x.size for x in jax.tree.leaves(start)), 1)

    def solve(params: Params, steps: int) -> Truth:
        count = size(params)
        order = np.argsort(equation.pace(params)) if equation.pace else np.arange(count)
        chunks = np.pad(order, (0, -count % chunk), "edge").reshape(-1, chunk)
        return _joined([program(take(params, i), steps) for i in chunks]).take(np.argsort(order))

    return solve, math.ceil(equation.steps / 2 / watched)


def _store(folder: Path, rows: np.ndarray, exact: Truth) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # Under another name at first, so that no reader finds half a file.
    draft = folder / f"{os.getpid()}.draft"
    with draft.open("wb") as file:
        np.savez(file, *exact.fields, *exact.moved, rows=rows)
    draft.replace(folder / f"{hashlib.sha256(rows.tobytes()).hexdigest()[:16]}.npz")


def _joined(parts: list[Truth]) -> Truth:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _rms(x: np.ndarray) -> float:
    return np.sqrt(np.mean(abs(x) ** 2))
