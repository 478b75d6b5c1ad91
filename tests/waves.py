"""Sweeps with closed forms, and the error as `rtol` has it."""

import jax
import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

X = 2 * np.pi * np.arange(16) / 16
TS = [0.0, 1.0, 2.0]
RANGES = {"c": (0.9, 1.1), "b": (0.5, 1.0)}
PARAMS = drb.models.random_parameters(80, **RANGES)
SYMBOL = np.sqrt(1 + 4 * np.sin(X / 2) ** 2)


def energy(q, p, s):
    return jnp.sum(p**2 + s["c"] ** 2 * ((q - 50) ** 2 + (jnp.roll(q, 1) - q) ** 2)) / 2


def initial(s):
    """A small wave on a large offset, which must hide no error."""
    return 50 + jnp.exp(s["b"] * np.cos(X)) / 4, jnp.zeros(16)


WAVES = drb.Problem(energy, initial)


def waves(params, times):
    """(q, p) in closed form, with the times on the first axis."""
    spectrum = np.fft.fft(np.exp(np.asarray(params["b"])[:, None] * np.cos(X)) / 4)
    omega = np.asarray(params["c"])[:, None] * SYMBOL
    angle = np.multiply.outer(times, omega)
    q, p = np.fft.ifft([spectrum * np.cos(angle), -spectrum * omega * np.sin(angle)]).real
    return 50 + q, p


def true_error(solution, closed_form, weights=None):
    """In the sense of `rtol`. The `closed_form` gives each field at any times."""

    def rms(x):
        return np.sqrt(np.average((abs(x) ** 2).reshape(*x.shape[:2], -1).mean(axis=2), 1, weights))

    def leaves(index):
        return jax.tree.leaves(solution.lift(index))

    ts = np.asarray(solution.ts)
    lifted = map(np.stack, zip(*map(leaves, range(len(ts))), strict=True))
    along = closed_form(np.linspace(ts[0], ts[-1], 101))
    return max(
        rms(found - true).max() / rms(path - path[0]).max()
        for found, true, path in zip(lifted, closed_form(ts), along, strict=True)
    )


def oscillators(stiffness, start):
    """Eight of them, for two functions of the samples; with the closed form for any samples."""
    modes = np.sqrt(np.arange(1.0, 9.0))

    def closed_form(params, times):
        omega = np.sqrt(np.asarray(jax.vmap(stiffness)(params)))[:, None] * modes
        q, angle = (
            np.asarray(jax.vmap(start)(params))[:, None] / modes,
            np.multiply.outer(times, omega),
        )
        return q * np.cos(angle), -q * omega * np.sin(angle)

    problem = drb.Problem(
        lambda q, p, s: jnp.sum(p**2 + stiffness(s) * (modes * q) ** 2) / 2,
        lambda s: (start(s) / modes, 0 * modes),
    )
    return problem, closed_form


def uniform(count, seed=0, **ranges):
    generator = np.random.default_rng(seed)
    return {name: generator.uniform(*ends, count) for name, ends in ranges.items()}
