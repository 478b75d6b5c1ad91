"""A small problem of each form, with its equations written out for SciPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import dynrb_jax as drb

PARAMS = dict(
    zip("ag", np.random.default_rng(0).uniform([0.5, 0.2], [1, 0.6], (8, 2)).T, strict=True)
)
TS = (0.5, 0.75, 1.0)
X = np.array([0.3, -1.0, 0.8])
SKEW = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0.0]])


class Form(NamedTuple):
    problem: drb.Problem
    # At this rank only the time step errs.
    rank: int
    # The rate of one sample's leaves, laid end to end.
    rate: Callable


class Fields(NamedTuple):
    """Not in alphabetical order, nor of one shape."""

    string: jax.Array
    bead: jax.Array


def fields_energy(q, p, s, t):
    springs = jnp.sum(p.string**2 + q.string**2) + p.bead**2 + 4 * q.bead**2
    return springs / 2 + s["g"] * q.bead * jnp.sum(q.string**2) - jnp.cos(2 * t) * q.bead


def fields_start(s):
    return Fields(s["a"] * jnp.cos(s["a"] * X), s["g"]), Fields(s["g"] ** 2 * X, 0)


def fields_force(q, p, s, t):
    return Fields(0, 0.1 * q.bead), Fields(-t * s["g"] * p.string, 0)


def fields_rate(t, y, a, g):
    u, v, du, dv = y[:3], y[3], y[4:7], y[7]
    pull = -4 * v - g * u @ u + np.cos(2 * t)
    return np.hstack([du, dv + 0.1 * v, -u - 2 * g * v * u - t * g * du, pull])


def density(psi):
    return psi.real**2 + psi.imag**2


def complex_energy(psi, s, t):
    local = jnp.sin(t) * X * density(psi) + s["g"] * density(psi) ** 2 / 2
    return jnp.sum(density(jnp.roll(psi, 1) - psi) / 2 + local)


def complex_start(s):
    return s["a"] * jnp.exp(3j * s["g"] * X - s["a"] * X**2)


def complex_force(psi, s, t):
    return -0.2 * psi + 0.3j * t


def complex_rate(t, psi, a, g):
    laplacian = np.roll(psi, 1) - 2 * psi + np.roll(psi, -1)
    return -1j * (-laplacian / 2 + (np.sin(t) * X + g * abs(psi) ** 2) * psi) - 0.2 * psi + 0.3j * t


def poisson_energy(u, s, t):
    return jnp.sum(u**2 / 2 + s["g"] * t * u**3 / 3)


FORMS = {
    "fields": Form(
        drb.Problem(fields_energy, fields_start, 3, time_dependent=True, force=fields_force),
        4,
        fields_rate,
    ),
    "complex": Form(
        drb.Problem.complex(
            complex_energy, complex_start, 4, time_dependent=True, force=complex_force
        ),
        3,
        complex_rate,
    ),
    "poisson": Form(
        drb.Problem.poisson(
            SKEW, poisson_energy, lambda s: s["a"] * X + s["g"], 3, time_dependent=True
        ),
        1,
        lambda t, u, a, g: SKEW @ (u + g * t * u**2),
    ),
}


def rows(state):
    """Each sample's leaves, laid end to end."""
    return np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(state)])


def by_scipy(form, params=PARAMS, end=TS[-1]):
    starts = rows(jax.vmap(form.problem.initial)(params))
    integrate = functools.partial(solve_ivp, method="DOP853", rtol=1e-12, atol=1e-13)
    samples = zip(starts, np.asarray(params["a"]), np.asarray(params["g"]), strict=True)
    return np.array(
        [integrate(form.rate, (TS[0], end), y, args=(a, g)).y[:, -1] for y, a, g in samples]
    )
