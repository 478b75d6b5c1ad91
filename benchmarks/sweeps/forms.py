"""Small problems of many builds, on which `rtol` must keep its word."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

from ..cases import CONDENSATES, HUMPS, PULSES
from .cases import Sweep

X = np.linspace(-10, 10, 128, endpoint=False)
DX = X[1] - X[0]
CHAIN = np.sin(np.pi * np.arange(1, 33) / 33)


def squared_slope(u, spacing=DX):
    return ((jnp.roll(u, -1) - u) / spacing) ** 2


def bump(s):
    return s["a"] * jnp.exp(-(X**2)), jnp.zeros_like(X)


def sine_gordon(q, p, s):
    return jnp.sum(p**2 / 2 + squared_slope(q) / 2 + s["m"] * (1 - jnp.cos(q)))


def toda(q, p, s):
    stretch = jnp.diff(jnp.pad(q, 1))
    return jnp.sum(p**2) / 2 + jnp.sum(jnp.exp(-s["b"] * stretch) / s["b"] ** 2 + stretch / s["b"])


def driven_string(q, p, s, t):
    load = s["f"] * jnp.sin(s["w"] * t) * np.exp(-(X**2))
    return jnp.sum((p**2 + squared_slope(q) + q**2) / 2 + q**4 / 4 - load * q)


def absorbing_edge(q, p, s, t):
    return 0, -np.maximum(np.abs(X) - 6, 0) * p


def two_grids(q, p, s):
    fine, coarse = q["fine"], q["coarse"]
    waves = jnp.sum(p["fine"] ** 2 + squared_slope(fine))
    waves += jnp.sum(p["coarse"] ** 2 + squared_slope(coarse, 4 * DX) + coarse**2)
    return waves / 2 + s["g"] * jnp.sum(coarse * jnp.tanh(fine.reshape(-1, 4).mean(axis=1)))


def two_bumps(s):
    q = {"fine": s["a"] * jnp.exp(-(X**2)), "coarse": 1e-3 * jnp.exp(-(X[::4] ** 2) / 4)}
    return q, {name: 0 * leaf for name, leaf in q.items()}


def kepler(q, p, s):
    return jnp.sum(p**2) / 2 - 1 / jnp.linalg.norm(q)


def aphelion(s):
    e = s["e"]
    return jnp.array([1 + e, 0]), jnp.array([0, jnp.sqrt((1 - e) / (1 + e))])


def _form(problem, ranges: dict, end: float) -> Sweep:
    return Sweep(problem, ranges, end, count=300, rtol=1e-3, saved=4)


SPRINGS = {"a": (0.05, 0.1), "alpha": (0.2, 0.3), "beta": (0.0, 0.2)}

FORMS = {
    "water": _form(partial(drb.models.shallow_water, 256), HUMPS, 7),
    "wave": _form(partial(drb.models.wave, 128), {"c": (0.9, 1.1), "beta": (0.5, 1)}, 5),
    "schrodinger": _form(partial(drb.models.schrodinger, 256), PULSES, 10),
    "fput": _form(partial(drb.models.fput, 32), SPRINGS, 200),
    "kdv": _form(partial(drb.models.kdv, 128), dict.fromkeys("aw", (0.45, 0.55)), 5),
    "lattice-1d": _form(partial(drb.models.lattice, 64, 1), CONDENSATES, 3),
    "sine-gordon": _form(
        lambda: drb.Problem(sine_gordon, bump), {"a": (0.5, 2), "m": (0.8, 1.2)}, 6
    ),
    "toda": _form(
        lambda: drb.Problem(toda, lambda s: (s["a"] * CHAIN, 0 * CHAIN)),
        {"a": (1, 2), "b": (0.8, 1.2)},
        40,
    ),
    "absorbing": _form(
        lambda: drb.Problem(
            driven_string, lambda s: (0 * X, 0 * X), time_dependent=True, force=absorbing_edge
        ),
        {"f": (0.3, 0.6), "w": (1.4, 1.6)},
        10,
    ),
    "two-grids": _form(
        lambda: drb.Problem(two_grids, two_bumps), {"a": (0.5, 1), "g": (0.5, 1)}, 5
    ),
    "kepler": _form(lambda: drb.Problem(kepler, aphelion), {"e": (0.9, 0.95)}, 6),
}
