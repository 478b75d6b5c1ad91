"""How the kept files of format version 2 were written.

Once that version is released, never write them again: they stand for the files that users have.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

X = 2 * np.pi * np.arange(8) / 8
TS = (0.0, 0.1, 0.2)
PARAMS = {"a": np.linspace(0.5, 1.0, 24), "g": 1 + np.sin(np.arange(24)) / 2}
NEW = {"a": np.array([0.62, 0.91]), "g": np.array([1.2, 0.7])}


def driven(psi, params, t):
    density = psi.real**2 + psi.imag**2
    slope = jnp.roll(psi, 1) - psi
    local = jnp.sin(t) * np.cos(X) * density + params["g"] * jnp.log1p(density)
    return jnp.sum(slope.real**2 + slope.imag**2 + local)


def loaded(q, p, params):
    rest = sum(jnp.sum(p[name] ** 2 + (q[name] - 1) ** 2) for name in q) / 2
    return rest + params["g"] * jnp.sum((jnp.roll(q["ring"], 1) - q["ring"]) ** 2) * q["mass"]


def two_leaves(params):
    q = {"ring": params["a"] * jnp.cos(X), "mass": params["a"]}
    return q, jax.tree.map(jnp.zeros_like, q)


PROBLEMS = {
    "sampled": drb.Problem.complex(
        driven, lambda s: jnp.exp(s["a"] * np.cos(X) + 1j * X) / 2, time_dependent=True
    ),
    "tuned": drb.Problem(
        loaded,
        two_leaves,
        force=lambda q, p, _: ({"ring": 0, "mass": 0}, {"ring": -p["ring"], "mass": 0}),
    ),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sampled = drb.balance(PROBLEMS["sampled"], PARAMS)
    surrogates = {
        "sampled": drb.fit(sampled, PARAMS, TS, rank=3, dt=0.1, evaluator=drb.Sampled(sites=4)),
        "tuned": drb.fit(PROBLEMS["tuned"], PARAMS, TS, rtol=1e-3),
    }
    for name, surrogate in surrogates.items():
        surrogate.save(Path(__file__).with_name(f"{name}_v2.npz"))
        surrogate(NEW).save(Path(__file__).with_name(f"{name}_prediction_v2.npz"))
