"""Butcher tableaus of explicit Runge-Kutta methods."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.values import is_integer


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta method. It is hashable, so it can be a static argument of `jit`.

    Lists and arrays are accepted, and stored as tuples of Python floats.

    Attributes:
        a: The s × s stage weights, zero on and above the diagonal.
        b: The s final weights, which sum to one.
        order: The method's order. It is checked on quadrature and on linear problems, which
            covers every order condition up to order 3.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int

    def __post_init__(self) -> None:
        try:
            a, b = np.array(self.a, dtype=float), np.array(self.b, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "a must be a square table of real numbers, its zeros included, and b a row of them."
            ) from error
        if b.ndim != 1 or a.shape != (b.size, b.size):
            raise ValueError(
                f"a and b must have shapes (s, s) and (s,), but have {a.shape} and {b.shape}."
            )
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            raise ValueError("a and b must be finite.")
        if np.triu(a).any():
            i, j = np.argwhere(np.triu(a))[0]
            raise ValueError(
                f"The tableau is not explicit: a[{i}][{j}] = {a[i, j]:g}, "
                "but a must be zero on and above its diagonal."
            )
        _check_order(a, b, self.order)
        object.__setattr__(self, "a", tuple(map(tuple, a.tolist())))
        object.__setattr__(self, "b", tuple(b.tolist()))
        object.__setattr__(self, "order", int(self.order))

    @property
    def c(self) -> tuple[float, ...]:
        """The nodes, cᵢ = Σⱼ aᵢⱼ."""
        return tuple(math.fsum(row) for row in self.a)


def _check_order(a: np.ndarray, b: np.ndarray, order: int) -> None:
    if not is_integer(order) or order < 1:
        raise ValueError(f"order must be a positive integer, but is {order!r}.")
    if not math.isclose(b.sum(), 1):
        raise ValueError(f"The tableau is inconsistent: b sums to {b.sum():.12g}, not to 1.")
    for k in range(2, order + 1):
        quadrature = k * b @ a.sum(axis=1) ** (k - 1)
        linear = math.factorial(k) * (b @ np.linalg.matrix_power(a, k - 1)).sum()
        if not (math.isclose(quadrature, 1) and math.isclose(linear, 1)):
            raise ValueError(
                f"The tableau is inconsistent with order={order}: it fails a condition of order "
                f"{k}. Check its entries, and give them to full precision."
            )


EULER = Tableau(a=((0,),), b=(1,), order=1)
MIDPOINT = Tableau(a=((0, 0), (1 / 2, 0)), b=(0, 1), order=2)
HEUN3 = Tableau(a=((0, 0, 0), (1 / 3, 0, 0), (0, 2 / 3, 0)), b=(1 / 4, 0, 3 / 4), order=3)
RK4 = Tableau(
    a=((0, 0, 0, 0), (1 / 2, 0, 0, 0), (0, 1 / 2, 0, 0), (0, 0, 1, 0)),
    b=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    order=4,
)
