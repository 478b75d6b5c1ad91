"""The clock and the search for the fewest steps, for the command line and the benchmarks."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_MOST_RUNS = 10


class Timed(NamedTuple):
    result: Any
    # Of a compiled run.
    seconds: float
    # What the first call took on top of that.
    compiling: float

    @property
    def first_call(self) -> float:
        return self.compiling + self.seconds


def timed(function: Callable, *arguments: Any, budget: float = 1.0) -> Timed:
    """Call a function until its runs have taken `budget` seconds. The best run counts.

    A first call that runs for over three budgets is the only one. Its run is then what is left of
    it without the spans in which JAX says that it traced, lowered or compiled.
    """
    spans = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    def call() -> tuple[Any, float]:
        begun = time.perf_counter()
        return jax.block_until_ready(function(*arguments)), time.perf_counter() - begun

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        result, first = call()
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    runs = [max(first - _covered(spans), 0)]
    if spans and runs[0] < 3 * budget:
        # Python too does some work only once, which the spans leave out.
        runs = [call()[1]]
    while sum(runs) < budget and len(runs) < _MOST_RUNS:
        runs.append(call()[1])
    seconds = min(runs)
    return Timed(result, seconds, max(first - seconds, 0) if spans else 0.0)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union: one trace may lie within another."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def fewest_steps(
    enough: Callable[[int], bool], guess: int, most: int, *, within: float
) -> int | None:
    """The fewest steps that are `enough`, to a fraction `within`; None if `most` are not.

    It strides away from the `guess`, ever further, and then bisects. A right guess costs two tries.
    """
    too_few, fewest = 0, None
    steps, stride = min(guess, most), max(int(within * guess), 1)
    while fewest is None or fewest - too_few > max(within * fewest, 1):
        too_few, fewest = (too_few, steps) if enough(steps) else (steps, fewest)
        if too_few >= most:
            return None
        if fewest is None:
            steps = min(too_few + stride, most)
        else:
            steps = max(fewest - stride, (too_few + fewest) // 2)
        stride *= 2
    return fewest
