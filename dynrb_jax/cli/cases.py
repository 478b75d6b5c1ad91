"""The cases of the command line, and the full-order runs that they are measured against."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .. import Problem, baselines, models

Params = dict[str, Float[Array, " samples"]]
FullMethod = Literal["rk4", "exponential"]
# The fields of some samples at one time: q and p, or u alone.
Snapshot = Float[np.ndarray, "fields samples *grid"]

# The steps that one call of the full model takes during a search.
_BLOCK = 4


@dataclasses.dataclass(frozen=True)
class Case:
    """A model, with settings that suit it."""

    model: Callable[[int], Problem]
    ranges: dict[str, tuple[float, float]]
    points: int
    # Of the periodic box, for the picture; None for a chain.
    half_width: float | None
    final_time: float
    dt: float
    # The step for runs that do not integrate the linear flow exactly.
    small_dt: float
    rank: int = 8
    balance: Literal["fourier", "modes"] = "fourier"
    # The most samples that the full model solves.
    checked: int = 24
    # The state of rest at a time, from which the size of the motion is measured.
    rest: Callable[[float], tuple[float, ...]] = lambda t: (0.0,)

    def sample(self, count: int) -> Params:
        """A grid, as in the paper, where `count` makes one; else random samples."""
        side = round(count ** (1 / len(self.ranges)))
        if side ** len(self.ranges) == count:
            return models.parameter_grid(side, **self.ranges)
        return models.random_parameters(count, 0, **self.ranges)


def _in_2d(case: Case, **changes: Any) -> Case:
    model = functools.partial(case.model, dims=2)  # type: ignore[call-arg]
    return dataclasses.replace(case, model=model, points=128, small_dt=5e-3, checked=8, **changes)


_WATER = Case(
    models.shallow_water,
    {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)},
    points=1000,
    half_width=10,
    final_time=7,
    dt=0.35,
    small_dt=1e-3,
    checked=100,
    rest=lambda t: (1.0, -t),
)
_WAVE = Case(
    models.wave,
    {"c": (0.9, 1.1), "beta": (0.5, 1.0)},
    points=1000,
    half_width=10,
    final_time=5,
    dt=0.1,
    small_dt=2.5e-4,
)
_PULSES = Case(
    models.schrodinger,
    dict.fromkeys(("a", "w", "g"), (0.9, 1.1)),
    points=512,
    half_width=40,
    final_time=50,
    dt=0.1,
    small_dt=5e-3,
)
_CHAIN = Case(
    models.fput,
    {"a": (0.05, 0.1), "alpha": (0.2, 0.3), "beta": (0.0, 0.2)},
    points=256,
    half_width=None,
    final_time=2000,
    dt=2,
    small_dt=0.25,
    rank=4,
    balance="modes",
)
_SOLITONS = Case(
    models.kdv,
    dict.fromkeys(("a", "w"), (0.45, 0.55)),
    points=256,
    half_width=20,
    final_time=10,
    dt=0.04,
    small_dt=2e-4,
)

# By name, then by the number of dimensions.
CASES = {
    "shallow-water": {
        1: _WATER,
        2: _in_2d(_WATER, half_width=8, final_time=5, dt=0.25, rank=7),
    },
    "wave": {1: _WAVE, 2: _in_2d(_WAVE, dt=0.25)},
    "schrodinger": {
        1: _PULSES,
        2: _in_2d(
            _PULSES, half_width=16, final_time=3, rank=5, ranges=_PULSES.ranges | {"a": (0.6, 0.8)}
        ),
    },
    "fput": {1: _CHAIN},
    "kdv": {1: _SOLITONS},
}


class Timed(NamedTuple):
    result: Any
    seconds: float
    compiling: float


def timed(function: Callable, *arguments: Any) -> Timed:
    """Compile, and then run. A short run is repeated, and the best time counts."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - start
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 1:
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        seconds.append(time.perf_counter() - start)
    return Timed(result, min(seconds), compiling)


def snapshot(fields: Any) -> Snapshot:
    return np.stack(jax.tree.leaves(fields))


def distance(a: Snapshot, b: Snapshot) -> float:
    """The Frobenius distance; infinite after a blow-up."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.linalg.norm(a - b), nan=np.inf, posinf=np.inf))


class FullModel:
    """Full-order runs of a balanced problem from time zero, at any number of steps."""

    def __init__(self, problem: Problem, params: Params, final_time: float):
        self.problem, self.params, self.final_time = problem, params, final_time
        # Each count of steps would compile anew, so go on in equal blocks, from a given state.
        self._resumable = eqx.tree_at(
            lambda p: (p.hamiltonian, p.initial),
            problem,
            (jax.tree_util.Partial(_energy, problem.hamiltonian), jax.tree_util.Partial(_start)),
        )
        self._start = jax.jit(jax.vmap(lambda sample: problem.initial(sample)))(params)
        self.final = functools.cache(self._final)

    def reference(self, reduced: Snapshot, steps: int) -> tuple[Snapshot, int]:
        """Double the steps until that changes the result far less than `reduced` differs."""
        steps = _whole_blocks(steps)
        for _ in range(8):
            coarse, fine = (self.final("exponential", n) for n in (steps, 2 * steps))
            steps *= 2
            error = max(distance(reduced, fine), 1e-10 * distance(reduced, 0 * reduced))
            if distance(coarse, fine) <= error / 4 < math.inf:
                return fine, steps
        raise RuntimeError(f"The full model has not converged at {steps} steps. Try a shorter run.")

    def fewest_steps(
        self, method: FullMethod, reference: Snapshot, error: float, guess: int, most: int
    ) -> int | None:
        """The fewest steps that reach `error`, to a tenth; None if `most` do not."""

        def enough(steps: int) -> bool:
            return distance(self.final(method, steps), reference) <= error

        low, high = 0, _whole_blocks(guess)
        while not enough(high):
            if high >= most:
                return None
            low, high = high, min(2 * high, most)
        while high - low > max(_BLOCK, high / 10):
            middle = _whole_blocks((low + high) // 2)
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high

    def time(self, method: FullMethod, steps: int) -> Timed:
        """One whole run, as a user would make it."""

        def run(problem: Problem, params: Params) -> Any:
            ts, dt = np.array([0, self.final_time]), self.final_time / steps
            return baselines.full_model(problem, params, ts, dt=dt, method=method, throw=False)

        return timed(run, self.problem, self.params)

    def history(self, ts: np.ndarray, steps: int) -> list[Snapshot]:
        """The exponential method's states at `ts`, at steps no longer than those of `final`."""
        states = [self._start]
        for gap in np.diff(ts):
            count = _whole_blocks(steps * gap / self.final_time)
            states.append(self._advance(states[-1], "exponential", gap, count))
        return [snapshot(state) for state in states]

    def _final(self, method: FullMethod, steps: int) -> Snapshot:
        return snapshot(self._advance(self._start, method, self.final_time, steps))

    def _advance(self, state: Any, method: FullMethod, span: float, steps: int) -> Any:
        dt = span / steps
        for _ in range(steps // _BLOCK):
            saved = baselines.full_model(
                self._resumable,
                (state, self.params),
                np.array([0, _BLOCK * dt]),
                dt=dt,
                method=method,
                throw=False,
            )
            state = jax.tree.map(lambda x: np.asarray(x)[-1], saved)
            if not np.isfinite(snapshot(state)).all():
                break
        return state


def _whole_blocks(steps: float) -> int:
    return _BLOCK * math.ceil(steps / _BLOCK)


def _start(sample: tuple) -> Any:
    return sample[0]


def _energy(hamiltonian: Callable, *arguments: Any) -> Float[Array, ""]:
    *fields, (_, params) = arguments
    return hamiltonian(*fields, params)
