"""Further sweeps: small ones, driven ones, one in 3D, and traps for interpolation."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

from ..cases import CONDENSATES, HUMPS
from .cases import SWEEPS, Field, Number, Sample, Sweep, forward, grid
from .forms import FORMS

FIRST_MASS = np.eye(32)[0]
# The frequencies of the oscillators in the traps, before their parameters act.
MODES = np.arange(1.0, 9.0) ** 0.5


def starter() -> drb.Problem:
    """The first example of the manual."""
    x, dx, _ = grid(256, -10, 10)

    def energy(q: Field, p: Field, s: Sample) -> Number:
        return jnp.sum(p**2 / 2 + forward(q, dx) ** 2 / 2 + s["m"] * (1 - jnp.cos(q)))

    return drb.Problem(energy, lambda s: (s["a"] * jnp.exp(-(x**2)), jnp.zeros_like(x)))


def burst() -> drb.Problem:
    """A tone burst on a chain at rest. Its carrier is zero at every saved time."""
    omega = 4 * np.pi

    def energy(q: Field, p: Field, s: Sample, t: Number) -> Number:
        drive = s["a"] * jnp.exp(-(((t - 50) / 5) ** 2)) * jnp.sin(omega * t)
        return (
            jnp.sum(p**2 + omega**2 * q**2 + s["k"] * jnp.diff(q, append=0) ** 2) / 2 - drive * q[0]
        )

    return drb.Problem(energy, lambda s: (0 * FIRST_MASS, 0 * FIRST_MASS), time_dependent=True)


def resonance() -> drb.Problem:
    """A lightly damped chain, driven at frequencies about its lowest one, which is 1."""

    def energy(q: Field, p: Field, s: Sample, t: Number) -> Number:
        springs = q**2 + 10 * jnp.diff(q, append=q[-1:]) ** 2 + q**4 / 2
        return jnp.sum(p**2 + springs) / 2 - 0.05 * jnp.sin(s["omega"] * t) * q[0]

    def damping(q: Field, p: Field, s: Sample, t: Number) -> tuple:
        return 0, -0.01 * p

    start = (0 * FIRST_MASS, 0 * FIRST_MASS)
    return drb.Problem(energy, lambda s: start, time_dependent=True, force=damping)


def noise() -> drb.Problem:
    """A damped chain, shaken by a record of white noise."""
    times, record = np.linspace(0, 50, 1001), np.random.default_rng(0).normal(size=1001)

    def energy(q: Field, p: Field, s: Sample, t: Number) -> Number:
        springs = q**2 + jnp.diff(q, append=0) ** 2 + q**4 / 2
        return jnp.sum(p**2 + springs) / 2 - s["a"] * jnp.interp(t, times, record) * q[0]

    def damping(q: Field, p: Field, s: Sample, t: Number) -> tuple:
        return 0, -s["gamma"] * p

    start = (0 * FIRST_MASS, 0 * FIRST_MASS)
    return drb.Problem(energy, lambda s: start, time_dependent=True, force=damping)


def window() -> drb.Problem:
    """Oscillators that are four times as stiff in a hundredth of one range."""

    def energy(q: Field, p: Field, s: Sample) -> Number:
        k = s["k"] * jnp.where(abs(s["x"] - 0.4) < 0.005, 4, 1)
        return jnp.sum(p**2 + k * (MODES * q) ** 2) / 2

    return drb.Problem(energy, lambda s: ((1 + s["x"]) / MODES, 0 * MODES))


def strays() -> drb.Problem:
    """Oscillators whose start has the other sign for three samples in a thousand."""

    def energy(q: Field, p: Field, s: Sample) -> Number:
        return jnp.sum(p**2 + s["k"] * (MODES * q) ** 2) / 2

    def initial(s: Sample) -> tuple[Field, Field]:
        return jnp.where(abs(s["x"] - 0.7) < 0.0015, -1, 1) * (1 + s["x"]) / MODES, 0 * MODES

    return drb.Problem(energy, initial)


def spot() -> drb.Problem:
    """Oscillators that get a push late in the run, and only in a small patch of two ranges."""

    def energy(q: Field, p: Field, s: Sample, t: Number) -> Number:
        patch = jnp.exp(-((s["x"] - 0.3) ** 2 + (s["k"] - 1) ** 2 / 0.16) / 0.04**2)
        push = 3 * patch * jnp.exp(-(((t - 4) / 0.3) ** 2))
        return jnp.sum((p**2 + s["k"] * (MODES * q) ** 2) / 2 - push * q)

    return drb.Problem(energy, lambda s: ((1 + s["x"]) / MODES, 0 * MODES), time_dependent=True)


def separatrix() -> drb.Problem:
    """A pendulum that swings back, or goes over the top."""

    def energy(q: Field, p: Field, s: Sample) -> Number:
        return jnp.sum(p**2 / 2 - s["g"] * jnp.cos(q))

    return drb.Problem(energy, lambda s: (jnp.zeros(1), jnp.ones(1) * s["v"]))


_water = partial(Sweep, drb.models.shallow_water, HUMPS, 7.0, rtol=1e-3)
SMALL = {
    "starter": Sweep(starter, {"a": (1, 2), "m": (0.8, 1.2)}, 6.0, count=2000, rtol=1e-3, saved=2),
    "paper": _water(count=100, on_a_grid=True),
    "many": _water(),
    "basin": Sweep(partial(drb.models.shallow_water, 128, 2), HUMPS, 5.0, rtol=1e-3, judged=100),
}

_driven = partial(Sweep, rtol=1e-3)
DRIVEN = {
    "burst": _driven(burst, {"a": (0.5, 1.5), "k": (1, 2)}, 100.0, count=100, saved=100),
    "resonance": _driven(resonance, {"omega": (0.8, 1.2)}, 500.0, count=2000, judged=2000),
    "noise": _driven(noise, {"a": (0.5, 1.5), "gamma": (0.05, 0.2)}, 50.0, count=1000),
}

LARGE = {
    "condensate": Sweep(
        partial(drb.models.lattice, 32, 3), CONDENSATES, 4.0, count=100_000, rtol=7e-3, judged=48
    )
}

_trap = partial(Sweep, count=4000, judged=4000)
_RANGES = {"k": (0.8, 1.2), "x": (0, 1)}
TRAPS = {
    "window": _trap(window, _RANGES, 5.0),
    "strays": _trap(strays, _RANGES, 5.0),
    "spot": _trap(spot, _RANGES, 5.0),
    "separatrix": _trap(separatrix, {"v": (1.5, 2.5), "g": (0.9, 1.1)}, 12.0),
}

ALL = SWEEPS | SMALL | DRIVEN | LARGE | TRAPS | FORMS
