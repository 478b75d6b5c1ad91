"""Solve one ensemble in several processes, each of which holds only its own samples.

Start it once for each process, with the address of process 0:

    python examples/distributed.py 127.0.0.1:29500 2 0 &
    python examples/distributed.py 127.0.0.1:29500 2 1

The connections have no authentication. The coordinator listens only at the address given, but
on CPUs each process also listens at its host name's address: see docs/devices.md.
"""

import argparse

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import dynrb_jax as drb

SAMPLES_PER_PROCESS = 16


def own_samples(process):
    """Stands for reading this process's file. Every device must get the same number."""
    random = np.random.default_rng(process)
    return {
        "c": random.uniform(0.9, 1.1, SAMPLES_PER_PROCESS),
        "beta": random.uniform(0.5, 1.0, SAMPLES_PER_PROCESS),
    }


def spread(params, problem, mesh):
    """The summed variance of q at the end, and the mean of q."""
    options = {"rank": 3, "dt": 0.25, "method": drb.ProjectedRK(order=2), "evaluator": "lifted"}
    solution = drb.solve(problem, params, [0, 1], mesh=mesh, **options)
    return solution.variance()[0].sum(), solution.mean()[0]


def study(params, mesh):
    """Every process makes the same calls, in the same order."""
    problem = drb.balance(drb.models.wave(32), params)
    (variance, mean), gradient = jax.value_and_grad(spread, has_aux=True)(params, problem, mesh)
    return variance, mean, gradient


def connect(address, processes, process):
    """Join the other processes, and return the global `params` and the mesh."""
    jax.distributed.initialize(
        address,
        processes,
        process,
        coordinator_bind_address=address,
        initialization_timeout=60,
        # How long the others outlive a process that dies.
        heartbeat_timeout_seconds=10,
    )
    mesh = Mesh(jax.devices(), "samples")
    split = NamedSharding(mesh, PartitionSpec("samples"))
    return jax.make_array_from_process_local_data(split, own_samples(process)), mesh


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("address", help="host:port of process 0")
    parser.add_argument("processes", type=int, help="how many processes there are")
    parser.add_argument("process", type=int, help="which of them this is, from 0")
    jax.config.update("jax_enable_x64", True)
    variance, mean, gradient = study(*connect(**vars(parser.parse_args())))
    # Sums over the samples are on every process. Of anything else, each has its own share.
    own = gradient["c"].addressable_data(0)
    print(f"variance {variance:.9f}, peak of the mean {mean.max():.9f}, own gradient {own[:2]}")
