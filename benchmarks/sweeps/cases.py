"""The nine sweeps, each written as a user would write it. All grids are periodic."""

import dataclasses
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.special import ndtri

import dynrb_jax as drb

from ..cases import CONDENSATES

Field = Float[Array, "*grid"]
Wave = Complex[Array, "*grid"]
Number = Float[Array, ""]
Sample = dict[str, Number]
Params = dict[str, Float[np.ndarray, " samples"]]


@dataclasses.dataclass(frozen=True)
class Sweep:
    problem: Callable[[], drb.Problem]
    ranges: dict[str, tuple[float, float]]
    end: float
    count: int = 10_000
    rtol: float = 1e-2
    # The times that are saved after the start, evenly spaced.
    saved: int = 1
    # The true error is taken on the first so many samples: thousands, if it can sit in a few.
    judged: int = 400
    # Every combination of evenly spaced values, in place of random ones.
    on_a_grid: bool = False

    @property
    def ts(self) -> list[float]:
        return np.linspace(0, self.end, self.saved + 1).tolist()

    def params(self, count: int | None = None, seed: int = 0) -> Params:
        """Uniform samples. A larger `count` keeps the samples of a smaller one."""
        low, high = np.transpose(list(self.ranges.values()))
        count = count or self.count
        if self.on_a_grid:
            axes = np.linspace(low, high, round(count ** (1 / len(low)))).T
            values = np.array(list(itertools.product(*axes)))
        else:
            values = np.random.default_rng(seed).uniform(low, high, (count, len(low)))
        return dict(zip(self.ranges, values.T.copy(), strict=True))


def take(params: Params, samples: np.ndarray | slice) -> Params:
    return {name: values[samples] for name, values in params.items()}


def size(params: Params) -> int:
    return len(next(iter(params.values())))


def grid(points: int, low: float, high: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The points, their spacing, and the wavenumbers."""
    x, dx = np.linspace(low, high, points, endpoint=False, retstep=True)
    return x, float(dx), 2 * np.pi * np.fft.fftfreq(points, dx)


def forward(u: Array, dx: float, axis: int = 0) -> Array:
    return (jnp.roll(u, -1, axis) - u) / dx


def density(psi: Wave) -> Field:
    """|ψ|². With `abs`, the plain peers' gradients would take up to three times as long."""
    return psi.real**2 + psi.imag**2


def soliton() -> drb.Problem:
    """A moving soliton, after Afkham and Hesthaven (2017)."""
    x, dx, _ = grid(256, -np.pi / 0.11, np.pi / 0.11)

    def energy(psi: Wave, s: Sample) -> Number:
        return jnp.sum(density(forward(psi, dx)) - s["eps"] / 2 * density(psi) ** 2)

    return drb.Problem.complex(energy, lambda s: 2**0.5 / jnp.cosh(x) * jnp.exp(0.5j * x))


def strings() -> drb.Problem:
    """A linear wave whose speed depends on four parameters, after the same paper."""
    x, dx, _ = grid(500, 0, 1)
    r = 10 * abs(x - 0.5)
    bump = np.where(r <= 1, 1 - 1.5 * r**2 + 0.75 * r**3, np.maximum(2 - r, 0) ** 3 / 4)

    def energy(q: Field, p: Field, s: Sample) -> Number:
        kappa = 0.1 * sum(s[f"w{n}"] / n**2 for n in (1, 2, 3, 4))
        return jnp.sum(p**2 + kappa * forward(q, dx) ** 2) / 2

    return drb.Problem(energy, lambda s: (bump, 0 * bump))


def vapour() -> drb.Problem:
    """A laser beam in a hot vapour that saturates and absorbs, in SI units. Time is the depth."""
    x, _, k = grid(64, -4e-3, 4e-3)
    r2, k2 = np.add.outer(x**2, x**2), np.add.outer(k**2, k**2)
    carrier, peak = 2 * np.pi / 780e-9, 4.6e5

    def energy(psi: Wave, s: Sample) -> Number:
        diffraction = k2 * density(jnp.fft.fft2(psi)) / (2 * carrier * psi.size)
        level = peak * density(psi) / s["saturation"]
        medium = carrier * s["n2"] * s["saturation"] ** 2 / peak * (level - jnp.log1p(level))
        return jnp.sum(diffraction) + jnp.sum(medium)

    def absorb(psi: Wave, s: Sample) -> Wave:
        return -s["alpha"] / 2 * psi

    return drb.Problem.complex(energy, lambda s: jnp.exp(-r2 / 1.7e-3**2), force=absorb)


def kinks() -> drb.Problem:
    """A kink and an antikink of φ⁴ collide. Whether they escape is a fractal in their speed."""
    x, dx, _ = grid(512, -40, 40)

    def energy(q: Field, p: Field, s: Sample) -> Number:
        return jnp.sum(p**2 + forward(q, dx) ** 2 + (q**2 - 1) ** 2) / 2

    def initial(s: Sample) -> tuple[Field, Field]:
        g = (1 - s["v"] ** 2) ** -0.5
        left, right = jnp.tanh(g * (x + 6)), jnp.tanh(g * (x - 6))
        return left - right - 1, -g * s["v"] * (2 - left**2 - right**2)

    return drb.Problem(energy, initial)


def pool() -> drb.Problem:
    """A tall hump of shallow water, whose waves cross a small pool several times."""
    x, dx, _ = grid(50, -4, 4)
    r2 = np.add.outer(x**2, x**2)

    def energy(h: Field, phi: Field, s: Sample) -> Number:
        u, v = ((jnp.roll(phi, -1, axis) - jnp.roll(phi, 1, axis)) / (2 * dx) for axis in (0, 1))
        return jnp.sum(h * (u**2 + v**2) + h**2) / 2

    return drb.Problem(energy, lambda s: (1 + s["alpha"] * jnp.exp(-s["beta"] * r2), 0 * r2))


def plasma() -> drb.Problem:
    """Landau damping, by 5,000 particles and four modes of the field."""
    x, _, _ = grid(5000, 0, 4 * np.pi)
    normals = ndtri((np.arange(1, len(x) + 1) * (5**0.5 - 1) / 2) % 1)
    k = np.array([0.5, 1, 1.5, 2])

    def energy(q: Field, p: Field, s: Sample) -> Number:
        modes = jnp.exp(1j * k[:, None] * q).sum(axis=1)
        return jnp.sum(p**2) / 2 + jnp.sum(abs(modes) ** 2 / (len(q) * k**2))

    return drb.Problem(energy, lambda s: (x - 2 * s["a"] * jnp.sin(x / 2), s["sigma"] * normals))


def drum() -> drb.Problem:
    """A pulse on a membrane passes a patch of another stiffness."""
    axis, dx, _ = grid(96, -8, 8)
    x, y = np.meshgrid(axis, axis, indexing="ij")

    def energy(q: Field, p: Field, s: Sample) -> Number:
        c2 = 1 + s["c1"] * jnp.exp(-((x - s["x1"]) ** 2 + (y - s["y1"]) ** 2) / s["r"] ** 2)
        return jnp.sum(p**2 + c2 * (forward(q, dx, 0) ** 2 + forward(q, dx, 1) ** 2)) / 2

    return drb.Problem(energy, lambda s: (jnp.exp(-2 * ((x + 4) ** 2 + (y - s["y0"]) ** 2)), 0 * x))


SWEEPS = {
    "soliton": Sweep(soliton, {"eps": (0.9, 1.1)}, end=30.0),
    "strings": Sweep(strings, {f"w{n}": (0, 1) for n in (1, 2, 3, 4)}, end=30.0),
    "barrier": Sweep(drb.models.barrier, {"v": (0.1, 1), "b": (0, 1)}, end=20.0, judged=5000),
    "vapour": Sweep(
        vapour,
        {"n2": (1e-10, 1e-9), "saturation": (5e4, 1e6), "alpha": (21, 30)},
        end=0.2,
        count=125_000,
    ),
    "kinks": Sweep(kinks, {"v": (0.15, 0.6)}, end=50.0, judged=10_000),
    "pool": Sweep(pool, {"alpha": (0.2, 0.5), "beta": (1.1, 1.7)}, end=20.0),
    "plasma": Sweep(plasma, {"a": (0.03, 0.06), "sigma": (0.8, 1)}, end=20.0),
    "drum": Sweep(
        drum,
        {"c1": (-0.5, 0.5), "x1": (-1, 1), "y1": (-1, 1), "y0": (-1, 1), "r": (1, 2)},
        end=8.0,
        count=100_000,
    ),
    "lattice": Sweep(
        drb.models.lattice, CONDENSATES, end=20.0, count=100_000, rtol=7e-3, judged=200
    ),
}
