"""The peers of the sweeps: plain solvers of the same H, and an expert's for each equation."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dynrb_jax.cli.timing import timed

from .. import measure, peers, surfaces
from . import judge
from .cases import Params, size, take
from .others import ALL
from .schemes import BLANES_MOAN, STRANG

RK4, TSIT5, EXACT = "RK4", "Tsit5", "exact"
PLAIN = {RK4: peers.rk4, TSIT5: peers.tsit5}
# Split-step for ψ; for (q, p), the leapfrog and its relative of order four.
SPLITTINGS = {"Blanes-Moan": BLANES_MOAN, "Strang": STRANG}


class Peer(NamedTuple):
    method: str
    # Steps, times the equation's pace if it has one. For Tsit5, the tolerance is 10^(−effort/4).
    effort: int
    chunk: int
    # Its time is scaled up from this many samples.
    timed: int
    # It solves only so many Chebyshev nodes along each parameter, and interpolates.
    nodes: tuple[int, ...] = ()

    @property
    def kind(self) -> str:
        return "plain" if self.method in PLAIN and not self.nodes else "expert"

    def __str__(self) -> str:
        return f"interpolated {self.method}" if self.nodes else self.method


class Run(NamedTuple):
    peer: Peer
    # For all samples, compiling included.
    seconds: float
    # On samples that the peer was not tuned on.
    error: float


def program(name: str, method: str, chunk: int) -> Callable[[Params, int], peers.Pair]:
    """It gives the last states, and works on all cores."""
    sweep, equation, mesh = ALL[name], judge.equation_of(name), measure.all_cores()

    def expert(sample: dict, steps: jax.Array) -> peers.Pair:
        system, steps = equation.system(sample), judge.paced(equation, sample, steps)
        if method != EXACT:
            system = dataclasses.replace(system, splitting=SPLITTINGS[method])
        return peers.as_pair(system.advance(system.start, 0.0, sweep.end / steps, steps))

    if method in PLAIN:
        solver = PLAIN[method](sweep.problem(), sweep.end)
    else:
        solver = jax.vmap(expert, (0, None), axis_name="chunk")
    solve = peers.spread(solver, chunk, mesh, fixed_steps=method != TSIT5)

    def by_pace(params: Params, effort: int) -> peers.Pair:
        """A chunk holds samples of like pace, and each core gets its share of the slow ones."""
        order = np.argsort(equation.pace(params))
        order = np.concatenate([order[core :: mesh.size] for core in range(mesh.size)])
        return tuple(np.asarray(x)[np.argsort(order)] for x in solve(take(params, order), effort))

    return by_pace if equation.pace else solve


def interpolate(name: str, nodes: tuple[int, ...], solve: Callable, params: Params) -> tuple:
    """The factors of the samples: their weights, and the states at the nodes."""
    ranges = ALL[name].ranges
    states = solve(surfaces.chebyshev_nodes(ranges, nodes))
    return surfaces.chebyshev_weights(ranges, nodes, params), states


def error(exact: judge.Truth, states: Any, weights: np.ndarray | None = None) -> float:
    """At the last time, on the first samples: as many as `exact` holds."""
    count = len(exact.fields[0])
    q, p = (
        np.asarray(x)[:count] if weights is None else np.tensordot(weights[:count], x, 1)
        for x in states
    )
    with np.errstate(all="ignore"):
        return exact.error(q + 1j * p if len(exact.fields) == 1 else (q, p))


def halves(name: str) -> tuple[Params, Params]:
    """The judged samples on which a peer is checked, and those on which it is tuned."""
    sweep = ALL[name]
    half = min(sweep.judged, sweep.count) // 2
    return take(sweep.params(), slice(half)), take(sweep.params(), slice(half, 2 * half))


def run(name: str, peer: Peer, count: int, device: str) -> Run:
    """The first call of a peer. It needs a new process."""
    measure.configure(device)
    jax.config.update("jax_enable_compilation_cache", False)
    params = take(ALL[name].params(count), slice(None if peer.nodes else peer.timed))
    begun = time.perf_counter()
    solve = program(name, peer.method, peer.chunk)
    seconds = time.perf_counter() - begun
    if peer.nodes:
        call = timed(interpolate, name, peer.nodes, lambda x: solve(x, peer.effort), params)
        weights, states = call.result
    else:
        call = timed(solve, params, peer.effort)
        weights, states = None, call.result
    seconds += call.compiling + call.seconds * max(count / size(params), 1)
    checked = take(params, slice(size(halves(name)[0])))
    return Run(peer, seconds, error(judge.truth(name, checked), states, weights))
