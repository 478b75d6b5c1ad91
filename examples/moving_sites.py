"""Draw the sites of the sampled evaluator as they follow two waves: `docs/sites.png`.

The sites are no part of the public interface, so this reads them from the surrogate's record.
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import dynrb_jax as drb

POINTS, END, STEPS = 256, 7.0, 140


def main(path: str = "docs/sites.png") -> None:
    params = drb.models.parameter_grid(10, alpha=(0.1, 0.15), beta=(0.5, 1.5))
    problem = drb.balance(drb.models.shallow_water(POINTS), params)
    ts = np.linspace(0, END, STEPS + 1)
    surrogate = drb.fit(problem, params, ts, rank=8, dt=END / STEPS, evaluator=drb.Sampled(sites=8))

    x = np.linspace(-10, 10, POINTS, endpoint=False)
    heights = np.array([surrogate.solution.mean(index)[0] for index in range(len(ts))])
    # With every step saved, the record has one block for each, after those of the first step.
    sites = np.asarray(surrogate.predictor.carrier.tape.stages[0].stops[0].sites)[-STEPS:, 0]

    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    image = axes.pcolormesh(x, ts, heights, cmap="Blues", vmin=1, vmax=1.08, rasterized=True)
    for start, end, places in zip(ts, ts[1:], x[sites], strict=False):
        lines = axes.vlines(places, start, end, color="#d55e00", linewidth=2)
    axes.legend([lines], [f"the 8 sites, of {POINTS} grid points"], loc="upper center")
    axes.set(xlabel="x", ylabel="t")
    figure.colorbar(image, label="mean height of the water", extend="max")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
