"""What a newcomer's first calls compile."""

import os
import subprocess
import sys

import numpy as np
import pytest
from compilations import compilations

import dynrb_jax as drb

PARAMS = drb.models.parameter_grid(5, alpha=(0.1, 0.15), beta=(0.2, 1.5))


def test_new_steps_and_times_compile_nothing():
    problem = drb.balance(drb.models.shallow_water(22), PARAMS)

    def calls(ts, dt):
        counts = []

        def counted(function, *args, **options):
            with compilations() as names:
                result = function(*args, **options)
            counts.append(len(names))
            return result

        solution = counted(drb.solve, problem, PARAMS, ts, rank=3, dt=dt)
        for query in (solution.lift, solution.mean, solution.variance):
            counted(query)
        counted(drb.estimate_error, problem, PARAMS, solution)
        return counts

    assert calls([0, 0.5, 1], 0.25) == [2, 1, 1, 1, 3]
    assert calls([0, 0.5, 1], 0.005) == calls(np.array([1.0, 1.0, -2.0]), 0.1) == [0] * 5


@pytest.mark.slow
def test_a_second_process_finds_solve_in_the_persistent_cache(tmp_path):
    program = """
import collections, jax, dynrb_jax as drb
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
params = drb.models.parameter_grid(3, c=(0.9, 1.1), beta=(0.5, 1.0))
drb.solve(drb.balance(drb.models.wave(16), params), params, [0, 1], rank=2, dt=0.1).lift()
print(events["cache_hits"], events["cache_misses"])
"""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=environment).split()
        for _ in range(2)
    )
    assert int(first[1]) >= 3
    assert (int(second[0]), int(second[1])) == (int(first[0]) + int(first[1]), 0)
