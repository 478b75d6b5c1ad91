"""Find each peer's best chunk, and its fewest steps or loosest tolerance.

Costs are in processor time, so that a busy machine does not change the result.
"""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dynrb_jax.cli.timing import fewest_steps

from . import judge, peers
from .cases import Params, size, take
from .others import ALL, SMALL
from .peers import EXACT, PLAIN, SPLITTINGS, TSIT5, Peer
from .schemes import Oscillators, Split

CHUNKS = (1, 4, 16, 64, 256)
# A peer stays in the race if it costs at most this many times the best of its kind.
CLOSE = 1.5
# Processor seconds: for one try of an effort, and for the samples that are timed.
TRY, TIMED = 1.0, 12.0
# Tsit5's search begins at a tolerance of 1e-3. At order five, one 30 times as loose would
# at best halve its cost.
FIRST_TOLERANCE, HOPELESS = 12, 2
# From so many numbers in a state on, a chunk at best halves the cost of a sample.
FILLING = 500
MOST_STEPS = 10**6


class Found(NamedTuple):
    peer: Peer
    # Processor seconds for one sample.
    cost: float


class TooSlow(Exception):
    """A method cannot come close to the best so far."""


def search(name: str) -> list[Peer]:
    system = judge.equation_of(name).system(take(ALL[name].params(), 0))
    experts = {Split: list(SPLITTINGS), Oscillators: [EXACT]}
    kept: list[Found] = []
    for methods in (PLAIN, *(x for kind, x in experts.items() if isinstance(system, kind))):
        found, best = [], math.inf
        for method in methods:
            with contextlib.suppress(TooSlow):
                found.append(_tune(name, method, CLOSE * best))
                best = min(best, found[-1].cost)
                print(name, found[-1], file=sys.stderr, flush=True)
        kept += [x for x in found if x.cost <= CLOSE * best]
    if name in SMALL:
        stepping = min((x for x in kept if x.peer.method != TSIT5), key=lambda x: x.cost)
        kept.append(Found(_fewest_nodes(name, stepping.peer), 0))
    return [x.peer for x in kept]


def _tune(name: str, method: str, limit: float) -> Found:
    """It gives up once a sample would cost more than the `limit`."""
    sweep, pool = ALL[name], peers.halves(name)[1]
    exact = judge.truth(name, pool)
    points = sum(field[0, 0].size for field in exact.fields)
    few = min(max(2**13 // points, 2), 14)
    if method == TSIT5 and points >= FILLING:
        alone = _cost(peers.program(name, method, 1), _filled(pool, 1), FIRST_TOLERANCE)
        if alone > 2 * HOPELESS * limit:
            raise TooSlow
    chunk, solve, pace = _best_chunk(name, method, pool, few, points)
    if method == TSIT5 and pace > HOPELESS * limit:
        raise TooSlow
    most = 60 if method == TSIT5 else int(np.clip(limit / pace, 1, MOST_STEPS))
    costs: dict[int, float] = {}

    @functools.cache
    def accurate(count: int, effort: int) -> bool:
        # The two corners of the ranges are not judged, but their steps must be stable.
        params = {key: np.append(pool[key][:count], ends) for key, ends in sweep.ranges.items()}
        states = np.array(solve(params, effort))
        stable = abs(states[:, count:]).max() < 10 * abs(states[:, :count]).max()
        if stable and peers.error(exact.take(slice(count)), states) <= sweep.rtol:
            return True
        if method == TSIT5 and effort > max(costs, default=FIRST_TOLERANCE + 3):
            costs[effort] = _cost(solve, _filled(pool, chunk * math.ceil(few / chunk)), effort)
            if costs[effort] > limit:
                raise TooSlow
        return False

    def fewest(count: int, guess: int, within: float) -> int:
        steps = fewest_steps(functools.partial(accurate, count), guess, most, within=within)
        if steps is None:
            raise TooSlow
        return steps

    effort = fewest(few, {TSIT5: FIRST_TOLERANCE, EXACT: 1}.get(method, 16), 0.15)
    # Where the error can sit in a few samples, it takes more of them to see it.
    budget = TRY * (3 if sweep.judged > 1000 else 1)
    count = int(np.clip(budget / (pace * (1 if method == TSIT5 else effort)), few, size(pool)))
    effort = fewest(count, math.ceil(0.95 * effort), 0.03)
    if method in SPLITTINGS:
        # Resonances make their errors erratic, so that fewer steps may do again.
        fewer = sorted({math.ceil(effort * share) for share in np.arange(0.76, 0.97, 0.04)})
        effort = next((steps for steps in fewer if accurate(count, steps)), effort)
    cost = pace * effort
    if method == TSIT5:
        cost = _cost(solve, _filled(pool, chunk * math.ceil(few / chunk)), effort)
    batch = 2 * chunk * math.ceil(min(TIMED / cost, sweep.count) / (2 * chunk))
    return Found(Peer(method, effort, chunk, batch), cost)


def _best_chunk(
    name: str, method: str, pool: Params, few: int, points: int
) -> tuple[int, Callable, float]:
    """The chunk, its program, and the cost of a sample: of one step, unless they adapt."""
    best = None
    for chunk in (chunk for chunk in CHUNKS if chunk == 1 or chunk * points <= 2**14):
        solve = peers.program(name, method, chunk)
        # Enough work to time, and to sort the chunks by their pace.
        count = chunk * math.ceil(few / chunk if method == TSIT5 else max(few / chunk, 4))
        steps = 1 if method == EXACT else max(2**20 // (count * points), 10)
        params = _filled(pool, count)
        if method == TSIT5:
            pace = _cost(solve, params, FIRST_TOLERANCE)
        else:
            pace = _cost(solve, params, steps) / steps
        # Past the cache's size, larger chunks only lose.
        if best and pace > 1.15 * best[2]:
            break
        best = (chunk, solve, pace) if not best or pace < best[2] else best
    return best


def _filled(pool: Params, each: int) -> Params:
    """So many samples for each core."""
    return take(pool, np.arange(each * jax.device_count()) % size(pool))


def _cost(solve: Callable, params: Params, effort: int) -> float:
    def seconds(effort: int) -> float:
        begun = time.process_time()
        jax.block_until_ready(solve(params, effort))
        return time.process_time() - begun

    # The first call may compile.
    runs = [seconds(effort), seconds(effort)]
    return min(*runs, *(seconds(effort) for _ in range(2) if runs[1] < 0.2)) / size(params)


def _fewest_nodes(name: str, solver: Peer) -> Peer:
    """Add nodes along whichever parameter gains the most."""
    # The solves must leave most of `rtol` to the interpolation.
    effort, pool = math.ceil(1.5 * solver.effort), peers.halves(name)[1]
    exact, solve = judge.truth(name, pool), peers.program(name, solver.method, 1)

    @functools.cache
    def error(nodes: tuple[int, ...]) -> Any:
        weights, states = peers.interpolate(name, nodes, lambda x: solve(x, effort), pool)
        return peers.error(exact, states, weights)

    nodes = (3,) * len(pool)
    while error(nodes) > ALL[name].rtol:
        nodes = min((tuple(x.tolist()) for x in nodes + np.eye(len(pool), dtype=int)), key=error)
    return Peer(solver.method, effort, 1, math.prod(nodes), nodes)
