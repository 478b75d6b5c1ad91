"""The sweeps' equations of motion and starts, written out by hand, without H and the package."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from scipy.special import ndtri

from .schemes import General, Oscillators, Particles, System, Waves, cos_sin

Sample = dict[str, Any]


class Equation(NamedTuple):
    system: Callable[[Sample], System]
    # The judge's first try. It doubles them until they are enough.
    steps: int
    # A factor on the steps of each sample, where they differ widely.
    pace: Callable[[Sample], ArrayLike] | None = None


def _axis(points: int, length: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The points of a period about zero, their spacing, and the wavenumbers."""
    dx = length / points
    return np.arange(points) * dx - length / 2, dx, 2 * np.pi * np.fft.fftfreq(points, dx)


def _over_axes(along_axis: np.ndarray, dims: int) -> np.ndarray:
    return reduce(np.add.outer, [along_axis] * dims)


def _neighbours(u: Array, axis: int = 0) -> tuple[Array, Array]:
    """The values before and after each point. With `jnp.roll`, a leapfrog is 5 times as slow."""
    part = partial(jax.lax.slice_in_dim, axis=axis)
    padded = jnp.concatenate([part(u, -1, None), u, part(u, 0, 1)], axis)
    padded = jax.lax.optimization_barrier(padded)
    return part(padded, 0, -2), part(padded, 2, None)


def _second_difference(q: Array, dx: float) -> Array:
    before, after = _neighbours(q)
    return (before - 2 * q + after) * dx**-2


def soliton(s: Sample) -> System:
    x, dx, k = _axis(256, 2 * np.pi / 0.11)
    start = jnp.asarray(np.sqrt(2) * np.exp(0.5j * x) / np.cosh(x))
    return Waves(start, (2 * np.sin(k * dx / 2) / dx) ** 2, lambda density, t: -s["eps"] * density)


def strings(s: Sample) -> System:
    x, dx, k = _axis(500, 1)
    r = 10 * abs(x)
    bump = jnp.asarray(np.maximum(2 - r, 0) ** 3 / 4 - np.maximum(1 - r, 0) ** 3)
    speed = jnp.sqrt(0.1 * (s["w1"] + s["w2"] / 4 + s["w3"] / 9 + s["w4"] / 16))
    return Oscillators((bump, 0 * bump), speed * abs(2 * np.sin(k[:251] * dx / 2) / dx), True)


def barrier(s: Sample) -> System:
    x, _, k = _axis(256, 40)
    start = np.sqrt(0.325) / np.cosh(0.65 * (x - 10)) * jnp.exp(-1j * s["v"] * x)
    wall, pull = s["b"] / s["v"] * np.exp(-2 * x**2), 1.3 / s["v"]
    return Waves(start, k**2 / 2 / s["v"], lambda density, t: wall - pull * density)


def vapour(s: Sample) -> System:
    x, _, k = _axis(64, 8e-3)
    carrier = 2 * np.pi / 780e-9

    def potential(density: Array, t: Array) -> Array:
        intensity = 4.6e5 * density
        return carrier * s["n2"] * s["saturation"] * intensity / (s["saturation"] + intensity)

    start = jnp.asarray(np.exp(-_over_axes(x**2, 2) / 1.7e-3**2), complex)
    return Waves(start, _over_axes(k**2, 2) / (2 * carrier) - 0.5j * s["alpha"], potential)


def kinks(s: Sample) -> System:
    x, dx, _ = _axis(512, 80)

    def closing_in(t: Array) -> Array:
        g, gap = 1 / jnp.sqrt(1 - s["v"] ** 2), 6 - s["v"] * t
        return jnp.tanh(g * (x + gap)) - jnp.tanh(g * (x - gap)) - 1

    start = jax.jvp(closing_in, (0.0,), (1.0,))
    return Particles(start, lambda q: _second_difference(q, dx) - 2 * q * (q**2 - 1))


def water(points: int, dims: int, length: float, s: Sample) -> System:
    x, dx, _ = _axis(points, length)

    def slope(u: Array, axis: int) -> Array:
        before, after = _neighbours(u, axis)
        return (after - before) * (0.5 / dx)

    def velocity(state: tuple, t: Array) -> tuple:
        h, flow = state[0], [slope(state[1], axis) for axis in range(dims)]
        outflow = sum(slope(h * u, axis) for axis, u in enumerate(flow))
        return -outflow, -h - sum(u**2 for u in flow) / 2

    h = 1 + s["alpha"] * jnp.exp(-s["beta"] * _over_axes(x**2, dims))
    return General((h, 0 * h), velocity)


def plasma(s: Sample) -> System:
    n = np.arange(5000)
    x, normals = 4 * np.pi * n / 5000, ndtri((n + 1) * (np.sqrt(5) - 1) / 2 % 1)

    def force(q: Array) -> Array:
        cos, sin = first = cos_sin(q / 2)
        total = 0
        for k in (0.5, 1, 1.5, 2):
            total += 2 / k * (sin * cos.mean() - cos * sin.mean())
            cos, sin = cos * first[0] - sin * first[1], sin * first[0] + cos * first[1]
        return total

    return Particles((x - 2 * s["a"] * np.sin(x / 2), s["sigma"] * normals), force)


def drum(s: Sample) -> System:
    x, dx, _ = _axis(96, 16)
    patch = jnp.outer(*(jnp.exp(-(((x - s[name]) / s["r"]) ** 2)) for name in ("x1", "y1")))
    stiffness = (1 + s["c1"] * patch) / dx**2
    behind = [jnp.roll(stiffness, 1, axis) for axis in (0, 1)]

    def force(q: Array) -> Array:
        (west, east), (south, north) = _neighbours(q, 0), _neighbours(q, 1)
        return stiffness * (east + north - 2 * q) + behind[0] * (west - q) + behind[1] * (south - q)

    q = jnp.outer(np.exp(-2 * (x + 4) ** 2), jnp.exp(-2 * (x - s["y0"]) ** 2))
    return Particles((q, 0 * q), force)


def lattice(points: int, dims: int, s: Sample) -> System:
    x, _, k = _axis(points, 12)
    r2, wells = _over_axes(x**2, dims), _over_axes(np.sin(np.pi * x) ** 2, dims)

    def potential(density: Array, t: Array) -> Array:
        light = s["kappa"] / 2 * r2 + s["d"] * jnp.tanh(t / s["tau"]) ** 2 * wells
        return light + density * (s["g"] + s["lam"] * jnp.sqrt(density))

    start = s["a"] * jnp.exp(-r2 / (2 * s["w"] ** 2)) + 0j
    return Waves(start, _over_axes(k**2 / 2, dims), potential)


def starter(s: Sample) -> System:
    x, dx, _ = _axis(256, 20)
    q = s["a"] * np.exp(-(x**2))
    return Particles((q, 0 * q), lambda q: _second_difference(q, dx) - s["m"] * cos_sin(q)[1])


def kdv(s: Sample) -> System:
    x, dx, k = _axis(128, 40)

    def velocity(u: Array, t: Array) -> Array:
        return -jnp.fft.ifft(1j * k * jnp.fft.fft(_second_difference(u, dx) + 3 * u**2)).real

    return General(s["a"] / jnp.cosh(s["w"] * x) ** 2, velocity)


def _oscillators(stiffness: Array, amplitude: Array) -> System:
    n = np.arange(1.0, 9.0)
    return Oscillators((amplitude / np.sqrt(n), jnp.zeros(8)), jnp.sqrt(stiffness * n))


def window(s: Sample) -> System:
    return _oscillators(s["k"] * (1 + 3 * ((s["x"] > 0.395) & (s["x"] < 0.405))), 1 + s["x"])


def strays(s: Sample) -> System:
    return _oscillators(s["k"], (1 + s["x"]) * (1 - 2 * ((s["x"] > 0.6985) & (s["x"] < 0.7015))))


def separatrix(s: Sample) -> System:
    return Particles((jnp.zeros(1), jnp.full(1, s["v"])), lambda q: -s["g"] * jnp.sin(q))


def hamilton(problem: Any, s: Sample) -> System:
    """Hamilton's equations by `jax.grad` of the user's own functions, for the small cases."""

    def velocity(state: PyTree, t: Array) -> PyTree:
        rest = (s, t) if problem.time_dependent else (s,)
        if problem.is_complex:
            change = -0.5j * jax.grad(problem.hamiltonian)(state, *rest).conj()
        else:
            by_q, by_p = jax.grad(problem.hamiltonian, (0, 1))(*state, *rest)
            change = by_p, jax.tree.map(jnp.negative, by_q)
        if problem.force is None:
            return change
        fields = (state,) if problem.is_complex else state
        return jax.tree.map(jnp.add, change, problem.force(*fields, *rest))

    dtype = complex if problem.is_complex else float
    return General(jax.tree.map(lambda x: jnp.asarray(x, dtype), problem.initial(s)), velocity)


EQUATIONS = {
    "soliton": Equation(soliton, 400),
    "strings": Equation(strings, 1),
    "barrier": Equation(barrier, 80, pace=lambda s: 1 / s["v"]),
    "vapour": Equation(vapour, 160),
    "kinks": Equation(kinks, 800),
    "pool": Equation(partial(water, 50, 2, 8), 640),
    "plasma": Equation(plasma, 80),
    "drum": Equation(drum, 80),
    "lattice": Equation(partial(lattice, 64, 2), 720),
    "condensate": Equation(partial(lattice, 32, 3), 80),
    "starter": Equation(starter, 160),
    "paper": Equation(partial(water, 1000, 1, 20), 640),
    "many": Equation(partial(water, 1000, 1, 20), 640),
    "basin": Equation(partial(water, 128, 2, 16), 160),
    "kdv": Equation(kdv, 2000),
    "window": Equation(window, 1),
    "strays": Equation(strays, 1),
    "separatrix": Equation(separatrix, 160),
}
