"""The five cases, with the settings that tuning found for each contender."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.signal import resample

import dynrb_jax as drb
from dynrb_jax.cli.cases import find_case

from .entries import Full, GlobalBasis, Heat, Interpolation, Midpoint, PolynomialFit, Reduced
from .equations import Equation, Lattice, Pulses, Water

HUMPS, PULSES, CONDENSATES = (
    find_case(name, 1).ranges for name in ("shallow-water", "schrodinger", "lattice")
)
EXPONENTIAL, RK4, SPLIT, TSIT5 = "exponential RK4", "RK4", "split-step", "diffrax Tsit5"
TURNING = "turning ETD"


@dataclasses.dataclass(frozen=True)
class Case:
    equation: Equation
    ranges: dict[str, tuple[float, float]]
    end: float
    count: int
    accuracy: float
    # A converged solve on the given grid.
    reference: Full
    given: Heat
    coarsest: Heat
    # q and p of the rest state at a time.
    rest: Callable[[float], tuple[float, float]] = lambda t: (0.0, 0.0)
    # A surrogate's time is scaled up from this many samples.
    riders: int = 10_000

    def problem(self) -> drb.Problem:
        return self.equation.problem()

    def params(self, count: int | None = None) -> PyTree:
        if count is None and self.count == 100:
            return drb.models.parameter_grid(10, **self.ranges)
        return drb.models.random_parameters(count or self.count, **self.ranges)

    def steering_params(self, count: int = 100) -> PyTree:
        return drb.models.random_parameters(count, seed=1, **self.ranges)

    def error(self, fields: Sequence[Array], reference: Sequence[Array]) -> float:
        """The distance from the reference, over the reference's distance from rest.

        It is taken on the first samples, as many as both hold. `fields` may be on a coarser grid.
        """
        count = min(len(fields[0]), len(reference[0]))
        exact = [np.asarray(field)[:count] for field in reference]
        with np.errstate(all="ignore"):
            fine = [refine(np.asarray(field)[:count], exact[0].shape[1]) for field in fields]
            error = distance(fine, exact) / distance(self.rest(self.end), exact)
        return math.inf if math.isnan(error) else error

    def small(self) -> "Case":
        """A version that runs in seconds. Its accuracy is checked; its times mean nothing."""
        end = 0.25

        def fewer(steps: int) -> int:
            return max(math.ceil(steps * end / self.end), 2)

        def shrink(entry: tuple) -> tuple:
            match entry:
                case Reduced() | GlobalBasis():
                    return entry._replace(rank=min(entry.rank, 6), steps=fewer(entry.steps))
                case Full():
                    return Full(entry.name, fewer(entry.effort), timed=4)
                case Interpolation():
                    return Interpolation((5,) * len(self.ranges), shrink(entry.solver))
                case PolynomialFit():
                    return PolynomialFit(2, 60, shrink(entry.solver))
            return entry

        def shorten(heat: Heat) -> Heat:
            groups = {"ours": heat.ours[:1], "fast": heat.fast, "slow": heat.slow}
            return heat._replace(**{key: tuple(map(shrink, x)) for key, x in groups.items()})

        return dataclasses.replace(
            self,
            end=end,
            count=min(self.count, 120),
            accuracy=0.02,
            reference=shrink(self.reference),
            given=shorten(self.given),
            coarsest=shorten(self.coarsest),
        )


def first(samples: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: x[:count], samples)


def distance(a: Sequence, b: Sequence) -> float:
    return math.sqrt(sum(np.sum(np.subtract(x, y) ** 2) for x, y in zip(a, b, strict=True)))


def refine(fields: np.ndarray, points: int) -> np.ndarray:
    """Each sample's trigonometric interpolant, on a finer grid."""
    for axis in range(1, fields.ndim):
        fields = fields if fields.shape[axis] == points else resample(fields, points, axis=axis)
    return fields


def _interpolations(solver: Full, *nodes: tuple[int, ...]) -> tuple[Interpolation, ...]:
    return tuple(Interpolation(counts, solver) for counts in nodes)


def _solves(*settings: tuple[int, int], way: str = "solve", **more: int) -> tuple[Reduced, ...]:
    return tuple(Reduced(way, rank, steps, **more) for rank, steps in settings)


def _fits(*settings: tuple[int, int], **more: int) -> tuple[Reduced, ...]:
    return _solves(*settings, way="fit", **more)


_HUMP_NODES = ((3, 8), (3, 9), (3, 10), (4, 10))
_GLOBAL_HUMPS = ((32, 350), (40, 350), (48, 700))

_PAPER = Case(
    Water(given=1000, points=1000, dims=1, half_width=10.0),
    HUMPS,
    end=7.0,
    count=100,
    accuracy=1e-3,
    rest=lambda t: (1.0, -t),
    reference=Full(EXPONENTIAL, 280, (10,)),
    given=Heat(
        1000,
        _solves((7, 15), (7, 16), (8, 20)),
        fast=(
            Full(EXPONENTIAL, 14, (5, 10, 25)),
            Full(RK4, 126, (2, 10)),
            *_interpolations(Full(EXPONENTIAL, 20, (4,)), *_HUMP_NODES),
        ),
        slow=(
            Full(TSIT5, 16, (1, 10)),
            Midpoint(timed=100),
            *(GlobalBasis(*setting, timed=100) for setting in _GLOBAL_HUMPS),
        ),
    ),
    coarsest=Heat(
        128,
        _solves((7, 15), (7, 16), (8, 20)),
        fast=(
            Full(EXPONENTIAL, 15, (25, 50)),
            *_interpolations(Full(EXPONENTIAL, 20, (12,)), *_HUMP_NODES),
        ),
        slow=(Full(RK4, 77, (25, 50)), Full(TSIT5, 16, (10, 50))),
    ),
)

_MANY = dataclasses.replace(
    _PAPER,
    count=10_000,
    given=Heat(
        1000,
        _fits((7, 15), (7, 16), (8, 20))
        + _fits((7, 15), (7, 16), (8, 18), steering=50, sites=8)
        + _solves((7, 15), (7, 16), (8, 20)),
        fast=(
            Full(EXPONENTIAL, 14, (4, 8, 16), timed=640),
            *_interpolations(Full(EXPONENTIAL, 20, (4,)), *_HUMP_NODES),
        ),
        slow=(
            Full(RK4, 126, (2, 4, 10), timed=200),
            Full(TSIT5, 16, (1, 10)),
            Midpoint(),
            *(GlobalBasis(*setting) for setting in _GLOBAL_HUMPS),
        ),
    ),
    coarsest=Heat(
        128,
        _fits((7, 15), (7, 16), (8, 20)) + _fits((7, 15), (7, 16), (8, 18), steering=50, sites=8),
        fast=(
            Full(EXPONENTIAL, 15, (16, 32), timed=3200),
            *_interpolations(Full(EXPONENTIAL, 20, (12,)), *_HUMP_NODES),
        ),
        slow=(Full(RK4, 77, (32, 64, 160), timed=640), Full(TSIT5, 16, (10, 50))),
    ),
)

_BASIN = dataclasses.replace(
    _MANY,
    equation=Water(given=128, points=128, dims=2, half_width=8.0),
    end=5.0,
    reference=Full(RK4, 120),
    given=Heat(
        128,
        _fits((6, 16), (7, 16), steering=40, sites=8) + _fits((6, 16), (7, 15), (7, 16)),
        fast=(Full(RK4, 29, (1, 2)), *_interpolations(Full(RK4, 33), *_HUMP_NODES[2:])),
        slow=(
            Full(EXPONENTIAL, 14, (1, 2)),
            Full(TSIT5, 16, (1, 2)),
            Midpoint(),
            GlobalBasis(32, 250),
            GlobalBasis(48, 350),
        ),
    ),
    coarsest=Heat(
        40,
        _fits((6, 16), (7, 16), steering=40, sites=8) + _fits((6, 16), (7, 15), (7, 16)),
        fast=(
            Full(RK4, 35, (2, 5, 10), timed=400),
            *_interpolations(Full(RK4, 60, (5,)), *_HUMP_NODES[2:], (4, 12)),
        ),
        slow=(Full(EXPONENTIAL, 17, (1, 4), timed=200), Full(TSIT5, 16, (1, 4))),
        peer_points=32,
    ),
)

# Split-step's error is erratic in its step count, from resonances. Its counts here are the fewest
# that a scan found; the race's own search only looks near them.
_PULSES = Case(
    Pulses(given=2048, points=2048, dims=1, half_width=40.0),
    PULSES,
    end=50.0,
    count=10_000,
    accuracy=2e-3,
    reference=Full(EXPONENTIAL, 1600, (4,)),
    given=Heat(
        2048,
        _fits((8, 320), (8, 400), steering=100, sites=8),
        fast=(Full(SPLIT, 168, (1, 4), timed=96),),
        slow=(
            *_fits((8, 320), (8, 400), steering=200),
            Full(TURNING, 240, (2, 4), timed=96),
            Full(EXPONENTIAL, 370, (2, 4), timed=96),
            Full(RK4, 24_000, timed=2),
            Full(TSIT5, 16, timed=2),
            Midpoint(),
            GlobalBasis(24, 4000),
        ),
    ),
    coarsest=Heat(
        216,
        _fits((8, 320), (8, 400), steering=100, sites=8),
        fast=(
            Full(SPLIT, 149, (4, 8, 16), timed=320),
            PolynomialFit(16, 2400, Full(SPLIT, 200, (8,)), crowd_ends=True),
        ),
        slow=(
            *_fits((8, 320), (8, 400), steering=200),
            Full(TURNING, 240, (8, 16), timed=320),
            Full(EXPONENTIAL, 370, (8, 16), timed=320),
            *_interpolations(Full(SPLIT, 200, (8,)), (28, 15, 17), (28, 16, 18)),
        ),
        peer_points=192,
    ),
)

_LATTICE = Case(
    Lattice(given=64, points=64, dims=2, half_width=6.0),
    CONDENSATES,
    end=20.0,
    count=100_000,
    accuracy=7e-3,
    reference=Full(SPLIT, 450),
    given=Heat(
        64,
        _fits((16, 290), (16, 320), steering=140, sites=24),
        fast=(Full(SPLIT, 214, timed=32), Full(TURNING, 260, timed=32)),
        slow=(Full(EXPONENTIAL, 750, timed=8), Full(RK4, 2400, timed=2), Full(TSIT5, 16, timed=2)),
    ),
    coarsest=Heat(
        50,
        _fits((16, 295), (16, 320), steering=140, sites=24),
        fast=(
            Full(SPLIT, 208, timed=32),
            Full(TURNING, 255, timed=32),
            PolynomialFit(3, 400, Full(SPLIT, 208)),
        ),
        slow=(PolynomialFit(4, 800, Full(SPLIT, 250)),),
    ),
)

CASES = {"paper": _PAPER, "many": _MANY, "basin": _BASIN, "pulses": _PULSES, "lattice": _LATTICE}
