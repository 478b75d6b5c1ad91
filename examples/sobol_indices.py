"""Which parameter decides how high a pulse is? Sobol indices at several times, from one solve.

An index is the share of the variance that a parameter causes: alone (first order), or with all its
interactions (total). SciPy's estimator needs two independent sets of samples, A and B, and for each
parameter a copy of A with that parameter taken from B. All these go into one ensemble.
"""

import jax
import numpy as np
from scipy import stats

import dynrb_jax as drb

# The pulse's height and inverse width, and the strength of its attraction.
RANGES = {"a": (0.9, 1.1), "w": (0.9, 1.1), "g": (0.9, 1.1)}
TIMES = np.array([0.0, 1.0, 3.0, 6.0])
POINTS = 256


def central_density(q, p, params):
    return q[POINTS // 2] ** 2 + p[POINTS // 2] ** 2


def main(n: int = 2048):
    """`n` is the size of each set, and must be a power of two."""
    count, (low, high) = len(RANGES), np.transpose(list(RANGES.values()))
    A, B = np.hsplit(stats.qmc.Sobol(2 * count, seed=0).random(n), 2)
    AB = [np.where(np.arange(count) == i, B, A) for i in range(count)]
    samples = stats.qmc.scale(np.vstack([A, B, *AB]), low, high)

    params = dict(zip(RANGES, samples.T, strict=True))
    solution = drb.solve(drb.models.schrodinger(POINTS), params, TIMES, rtol=3e-3)
    print(f"{len(samples)} samples by the {solution.route} route, error {solution.error:.1e}")

    traces = solution.observe(central_density, index=slice(None))
    f_A, f_B, *f_AB = np.hsplit(np.asarray(traces), count + 2)
    indices = stats.sobol_indices(func={"f_A": f_A, "f_B": f_B, "f_AB": np.array(f_AB)}, n=n)

    print("first order (and total) indices of the density at the centre")
    for t, first, total in zip(TIMES, indices.first_order, indices.total_order, strict=True):
        columns = zip(RANGES, first, total, strict=True)
        print(f"t = {t:g}:", *(f"  {name} {s:z.2f} ({st:z.2f})" for name, s, st in columns))
    return indices


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
