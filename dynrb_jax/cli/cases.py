"""The ready models, with the settings that the command line runs them at."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

from jaxtyping import Array, Float

from .. import Problem, models

Params = dict[str, Float[Array, " samples"]]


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
    dims: int = 1
    rank: int = 8
    balance: Literal["fourier", "modes"] = "fourier"
    # Fewer points than these miss a feature of the equation itself.
    resolved_from: int = 0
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
    changes |= {"dims": 2, "points": 128, "small_dt": 5e-3, "checked": 8}
    return dataclasses.replace(case, model=model, **changes)


def _lattice(dims: int) -> Case:
    """The more dimensions, the shorter the run and the coarser the grid, to keep it quick."""
    final_time, dt, rank = {1: (20, 0.02, 12), 2: (2, 0.025, 6)}.get(dims, (1, 0.05, 4))
    return Case(
        functools.partial(models.lattice, dims=dims),
        _CONDENSATE,
        points=max(min(int(8100 ** (1 / dims)), 64), 3),
        half_width=6,
        final_time=final_time,
        dt=dt,
        small_dt=2e-3,
        dims=dims,
        rank=rank,
        resolved_from=64,
        checked=24 if dims == 1 else 4,
    )


_CONDENSATE = {
    "a": (0.95, 1.05),
    "w": (1.4, 1.5),
    "g": (1.8, 2.2),
    "lam": (0.0, 0.3),
    "kappa": (0.48, 0.52),
    "d": (9.5, 10.5),
    "tau": (1.4, 1.6),
}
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
# Narrower than the usual ranges, so that one basis and one step can serve all the samples.
_BARRIER = Case(
    models.barrier,
    {"v": (0.8, 1.0), "b": (0.4, 0.8)},
    points=256,
    half_width=20,
    final_time=20,
    dt=0.08,
    small_dt=2e-3,
    rank=12,
    checked=8,
)

# By name, then by the number of dimensions.
_CASES = {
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
    "barrier": {1: _BARRIER},
}
MODELS = (*_CASES, "lattice")


def find_case(name: str, dims: int | None) -> Case:
    """The case of a model, by default in its usual number of dimensions."""
    if name == "lattice":
        return _lattice(dims or 2)
    if (case := _CASES[name].get(dims or 1)) is None:
        have = "one dimension" if len(_CASES[name]) == 1 else "one or two dimensions here"
        raise ValueError(f"{name} has only {have}.")
    return case
