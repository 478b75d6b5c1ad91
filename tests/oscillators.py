"""One problem whose parameters make it many, so that tests can share its compilations."""

import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

METHODS = {
    "projected": drb.ProjectedRK(order=2),
    "partitioned": drb.PartitionedRK(),
    "conserving": drb.EnergyConserving(),
}
CHEAP = METHODS["projected"]
SAMPLES, POINTS = 5, 3
# Each gap takes 100 steps, here and in any other span that `run` is given.
TS = np.array([0.0, 0.5, 1.0])


def energy(q, p, s):
    return jnp.sum(s["m"] * p**2 / 2 + s["k"] * q**2 / 2 + s["g"] * q**4 / 4 - s["f"] * q)


def initial(s):
    return s["q"], s["p"]


PROBLEM = drb.Problem(energy, initial)


def ensemble(dtype=float, **changes):
    """Harmonic oscillators of different frequencies, unless changed."""
    q, p = np.random.default_rng(0).normal(size=(2, SAMPLES, POINTS))
    ones = np.ones(SAMPLES)
    params = {"q": q, "p": p, "m": ones, "k": np.linspace(1, 2, SAMPLES), "g": 0 * ones}
    params["f"] = 0 * ones
    return {
        name: np.broadcast_to(changes.get(name, value), value.shape).astype(dtype)
        for name, value in params.items()
    }


def run(params, ts=TS, method=CHEAP, problem=PROBLEM, rank=POINTS, **options):
    """By default at full rank, where only the time step errs."""
    dt = abs(ts[-1] - ts[0]) / 200
    return drb.solve(problem, params, ts, rank=rank, dt=dt, method=method, **options)


def harmonic(params, t):
    """The closed form for g = f = 0, as an array [q, p]; k < 0 is a saddle."""
    q, p, m, k = params["q"], params["p"], params["m"][:, None], params["k"][:, None]
    angle = np.sqrt(m * k + 0j) * t
    cos, sin_over_omega = np.cos(angle).real, t * np.sinc(angle / np.pi).real
    return np.array([q * cos + m * p * sin_over_omega, p * cos - k * q * sin_over_omega])
