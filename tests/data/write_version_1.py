"""How the kept files of format version 1 were written, with commit 40fb053.

Never write them again: they stand for the files that users have.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dynrb_jax as drb

X = 2 * np.pi * np.arange(4) / 4
TS = (0.0, 0.01, 0.02)
PARAMS = {"height": np.array([1.0, 0.5, -0.7]), "stiffness": np.array([1.0, 2.0, 1.5])}
WEIGHTS = (1.0, 2.0, 3.0)
# The samples whose predictions `predictions_v1.npz` keeps, for each of the methods.
NEW = {"height": np.array([0.8, -0.2]), "stiffness": np.array([1.2, 1.9])}
METHODS = {
    **{f"projected{order}": drb.ProjectedRK(order) for order in (2, 3, 4)},
    **{f"partitioned{order}": drb.PartitionedRK(order) for order in (2, 3)},
    **{f"conserving{order}": drb.EnergyConserving(order) for order in (2, 4)},
    "fixed": drb.FixedBasis(),
}


def hamiltonian(q, p, params):
    return jnp.sum(p**2 + (jnp.roll(q, 1) - q) ** 2 + params["stiffness"] * q**2) / 2


def initial(params):
    return params["height"] * jnp.cos(X), params["height"] ** 2 * jnp.ones(4)


PROBLEM = drb.Problem(hamiltonian, initial, degree=2)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    here, problem = Path(__file__).parent, drb.balance(PROBLEM, PARAMS)
    method = drb.ProjectedRK(order=2)
    surrogate = drb.fit(problem, PARAMS, TS, rank=2, dt=0.01, method=method, weights=WEIGHTS)
    surrogate.solution.save(here / "solution_v1.npz")
    surrogate.save(here / "surrogate_v1.npz")

    predictions = {}
    for name, method in METHODS.items():
        surrogate = drb.fit(problem, PARAMS, [0, 0.1, 0.2], rank=2, dt=0.05, method=method)
        surrogate.save(here / f"{name}_v1.npz")
        predictions[name] = np.stack(surrogate(NEW).lift())
    np.savez(here / "predictions_v1.npz", **predictions)
