"""What the models share: a periodic grid, and checks of their arguments."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..core.values import check_integer

Field = Float[Array, "*grid"]
Sample = Mapping[str, ArrayLike]


class Grid(eqx.Module):
    """The periodic box [−half_width, half_width) in each dimension.

    It is wholly static, so that equal grids share their compiled code.
    """

    points: int = eqx.field(static=True)
    dims: int = eqx.field(static=True)
    half_width: float = eqx.field(static=True)

    @property
    def spacing(self) -> float:
        return 2 * self.half_width / self.points

    @property
    def axis(self) -> Float[np.ndarray, " points"]:
        return np.linspace(-self.half_width, self.half_width, self.points, endpoint=False)

    @property
    def wavenumbers(self) -> Float[np.ndarray, " points"]:
        return 2 * np.pi * np.fft.fftfreq(self.points, self.spacing)

    def radius(self, dtype: DTypeLike) -> Field:
        """Each point's distance from the centre."""
        return jnp.asarray(np.linalg.norm(np.meshgrid(*[self.axis] * self.dims), axis=0), dtype)

    def squared_slope(self, u: Field) -> Field:
        """|D₊u|², by forward differences."""
        differences = (jnp.roll(u, -1, axis) - u for axis in range(self.dims))
        return sum(d**2 for d in differences) * self.spacing**-2  # type: ignore[return-value]


def box(points: int | None, dims: int, *defaults: tuple[int, float]) -> Grid:
    """A checked grid. `defaults` has the points and the half-width for 1D, 2D and so on."""
    if check_integer(dims, "dims", 1) > len(defaults):
        raise ValueError(f"`dims` must be at most {len(defaults)}, not {dims}.")
    usual, half_width = defaults[dims - 1]
    points = check_integer(usual if points is None else points, "points", 3)
    return Grid(points, int(dims), half_width)


def read(params: Sample, *names: str) -> list[Float[Array, ""]]:
    """The named parameters of one sample, in one floating-point type."""
    if not isinstance(params, Mapping):
        raise TypeError(
            f"This model takes a dict with the keys {list(names)}, not a {type(params).__name__}."
        )
    if missing := [name for name in names if name not in params]:
        raise ValueError(f"This model needs the parameters {missing}, but has only {list(params)}.")
    for name in names:
        if jnp.ndim(params[name]) != 0:
            raise ValueError(
                f"`{name}` must be one number for each sample, but has shape "
                f"{jnp.shape(params[name])} for each."
            )
    dtype = jnp.result_type(*(params[name] for name in names), 1.0)
    return [jnp.asarray(params[name], dtype) for name in names]


def sech(x: Field) -> Field:
    """1 / cosh x, in a form whose value and derivative never overflow."""
    decay = jnp.exp(-jnp.abs(x))
    return 2 * decay / (1 + decay**2)
