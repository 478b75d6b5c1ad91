"""The four cases, with the settings that tuning found for the reduced models."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

import dynrb_jax as drb

HUMPS = {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)}
PULSES = {"a": (0.9, 1.1), "w": (0.9, 1.1), "g": (0.9, 1.1)}


@dataclasses.dataclass(frozen=True)
class Case:
    """Each list of settings is a ladder, cheapest first: the first rung that is accurate counts."""

    model: Callable[..., drb.Problem]
    points: int
    dims: int
    ranges: dict[str, tuple[float, float]]
    end: float
    count: int
    accuracy: float
    # q and p of the rest state at the end.
    rest: tuple[float, float]
    reference_steps: int
    # The fewest steps that the full models need, where the race begins its search.
    exponential_steps: int
    rk4_steps: int
    steering: int
    # (rank, steps).
    solve: tuple[tuple[int, int], ...]
    fit: tuple[tuple[int, int], ...]
    global_basis: tuple[tuple[int, int], ...]
    # Chebyshev nodes along each parameter, and the steps of each solve.
    interpolation: tuple[tuple[tuple[int, ...], int], ...]

    def problem(self) -> drb.Problem:
        return self.model(self.points, self.dims)

    def params(self, count: int | None = None) -> PyTree:
        if count is None and self.count == 100:
            return drb.models.parameter_grid(10, **self.ranges)
        return drb.models.random_parameters(count or self.count, **self.ranges)

    def steering_params(self) -> PyTree:
        return drb.models.random_parameters(self.steering, seed=1, **self.ranges)

    def error(self, fields: tuple[Array, Array], reference: tuple[Array, Array]) -> float:
        """The distance from the reference, over the reference's distance from rest.

        `fields` may hold only the first few of the reference's samples.
        """
        exact = [field[: len(fields[0])] for field in reference]
        return distance(fields, exact) / distance(self.rest, exact)

    def small(self) -> "Case":
        """A version that runs in seconds. Its accuracy is checked; its times mean nothing."""
        return dataclasses.replace(
            self,
            points=128 if self.dims == 1 else 16,
            end=0.25,
            rest=(self.rest[0], -0.25 * self.rest[0]),
            count=min(self.count, 120),
            accuracy=0.02,
            reference_steps=20,
            exponential_steps=2,
            rk4_steps=4,
            steering=20,
            solve=((6, 2),) if self.solve else (),
            fit=((6, 2),) if self.fit else (),
            global_basis=((8, 8),),
            interpolation=(((6,) * len(self.ranges), 4),),
        )


def first(samples: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: x[:count], samples)


def distance(a: tuple | list, b: tuple | list) -> float:
    return float(sum(jnp.sum((x - y) ** 2) for x, y in zip(a, b, strict=True)) ** 0.5)


_PAPER = Case(
    model=drb.models.shallow_water,
    points=1000,
    dims=1,
    ranges=HUMPS,
    end=7.0,
    count=100,
    accuracy=1e-3,
    rest=(1.0, -7.0),
    reference_steps=280,
    exponential_steps=14,
    rk4_steps=126,
    steering=100,
    solve=((7, 15), (7, 16), (8, 15), (7, 17), (8, 20)),
    fit=(),
    global_basis=((32, 350), (40, 350), (48, 700)),
    interpolation=(((3, 6), 20), ((3, 7), 20), ((3, 8), 20), ((4, 10), 24)),
)

CASES = {
    "paper": _PAPER,
    "many": dataclasses.replace(_PAPER, count=10_000, fit=_PAPER.solve),
    "basin": dataclasses.replace(
        _PAPER,
        points=128,
        dims=2,
        end=5.0,
        count=10_000,
        rest=(1.0, -5.0),
        reference_steps=100,
        rk4_steps=29,
        solve=(),
        fit=((6, 16), (7, 14), (7, 15), (7, 16)),
        global_basis=((32, 250), (48, 350)),
        interpolation=(((3, 8), 16), ((3, 9), 16), ((3, 10), 16), ((4, 10), 20)),
    ),
    "pulses": Case(
        model=drb.models.schrodinger,
        points=2048,
        dims=1,
        ranges=PULSES,
        end=50.0,
        count=10_000,
        accuracy=2e-3,
        rest=(0.0, 0.0),
        reference_steps=1600,
        exponential_steps=370,
        rk4_steps=24_000,
        steering=200,
        solve=(),
        fit=((8, 400), (8, 500)),
        global_basis=((24, 4000),),
        interpolation=(((28, 15, 17), 500), ((28, 16, 18), 500)),
    ),
}
