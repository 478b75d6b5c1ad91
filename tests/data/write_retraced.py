"""How the kept surrogates were written whose H is now traced, or read, in another way.

They are of format version 2, from commit 085cc86 under JAX 0.10.1. Never write them again.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

import dynrb_jax as drb

X = np.linspace(-6, 6, 72, endpoint=False)
K = 2 * np.pi * np.fft.fftfreq(len(X), X[1] - X[0])
TS = (0.0, 0.1, 0.2)
PARAMS = {"a": np.linspace(0.5, 1.0, 40), "g": 1 + np.sin(np.arange(40)) / 4}
NEW = {"a": np.array([0.62, 0.91]), "g": np.array([1.2, 0.8])}


def chain(potential):
    def energy(q, p, s):
        return jnp.sum(p**2 / 2 + 4 * (jnp.roll(q, 1) - q) ** 2) + s["g"] * potential(q)

    return drb.Problem(energy, lambda s: (s["a"] * jnp.sinc(X * s["g"] / 4), 0 * X))


def schrodinger(psi, s):
    kinetic = jnp.mean(np.minimum(K**2, 4) * abs(jnp.fft.fft(psi)) ** 2)
    return (kinetic + s["g"] * jnp.sum(abs(psi) ** 4)) / 2


PROBLEMS = {
    # Later versions of JAX trace `erf` and `sinc` as other operations.
    "erf": chain(lambda q: jnp.sum(erf(q))),
    # The moduli were once pointwise parts of their own.
    "moduli": drb.Problem.complex(schrodinger, lambda s: s["a"] / np.cosh(X) * np.exp(1j * X)),
    # The maximum in this was once taken for linear.
    "maximum": chain(jax.nn.logsumexp),
}
OPTIONS = {"erf": {"weights": 1 + PARAMS["a"]}, "moduli": {"tol": 1e-4}, "maximum": {}}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run = {"rank": 4, "dt": 0.05, "method": drb.ProjectedRK(order=2), "evaluator": drb.Sampled(6)}
    for name, problem in PROBLEMS.items():
        surrogate = drb.fit(problem, PARAMS, TS, **run, **OPTIONS[name], throw=False)
        surrogate.save(Path(__file__).with_name(f"{name}_v2.npz"))
        surrogate(NEW, throw=False).save(Path(__file__).with_name(f"{name}_prediction_v2.npz"))
