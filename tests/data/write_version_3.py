"""How the kept files of format version 3 were written.

Once that version is released, never write them again: they stand for the files that users have.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

X = 2 * np.pi * np.arange(8) / 8
TS = (0.0, 0.2, 0.4)
PARAMS = {"a": np.linspace(0.5, 1.0, 24), "g": 1 + np.sin(np.arange(24)) / 2}
NEW = {"a": np.array([0.62, 0.91]), "g": np.array([1.2, 0.7])}


def energy(psi, params):
    return jnp.sum(abs(jnp.roll(psi, 1) - psi) ** 2 + params["g"] * abs(psi) ** 4)


PROBLEM = drb.Problem.complex(energy, lambda s: s["a"] * jnp.exp(np.cos(X) + 1j * X) / 3)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    here = Path(__file__).parent
    for route in ("interpolated", "reduced"):
        drb.fit(PROBLEM, PARAMS, TS, rtol=1e-3, route=route).save(here / f"{route}_v3.npz")
    solution = drb.solve(PROBLEM, PARAMS, TS, rtol=1e-3, route="full")
    solution.save(here / "full_v3.npz")
    solution.plan.save(here / "plan_v3.npz")
