"""Recover the height and the width of a hump of water from a few noisy gauge readings.

The surrogate is fitted once. Each step of the search then differentiates one cheap new sample.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dynrb_jax as drb

RANGES = {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)}
TRUTH = {"alpha": 0.137, "beta": 0.62}
TIMES = np.linspace(0, 3, 4)
GAUGES = np.array([64, 72, 80, 88])
NOISE = 2e-4


def main() -> dict[str, float]:
    steering = drb.models.parameter_grid(6, **RANGES)
    problem = drb.balance(drb.models.shallow_water(128), steering)
    surrogate = drb.fit(problem, steering, TIMES, rank=6, dt=0.25)

    # The readings come from the full model, so the surrogate's own error counts too.
    truth = {name: jnp.array([value]) for name, value in TRUTH.items()}
    heights, _ = drb.baselines.full_model(problem, truth, TIMES, dt=0.02)
    readings = heights[1:, 0, GAUGES]
    readings += NOISE * np.random.default_rng(0).normal(size=readings.shape)

    def hump(unknowns):
        """One sample, which the sigmoid keeps within the ranges that the surrogate knows."""
        return {
            name: low + (high - low) * jax.nn.sigmoid(unknowns[name])
            for name, (low, high) in RANGES.items()
        }

    def misfit(unknowns):
        solution = surrogate(hump(unknowns))
        predicted = solution.observe(lambda h, phi, _: h[GAUGES], index=slice(1, None))[:, 0]
        return jnp.mean(((predicted - readings) / NOISE) ** 2)

    optimizer = optax.adam(0.1)

    @jax.jit
    def improve(unknowns, state):
        value, gradient = jax.value_and_grad(misfit)(unknowns)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(unknowns, updates), state, value

    unknowns = {name: jnp.zeros(1) for name in RANGES}
    state = optimizer.init(unknowns)
    for iteration in range(201):
        unknowns, state, value = improve(unknowns, state)
        if iteration % 50 == 0:
            print(f"iteration {iteration:3}: misfit {value:.3g} noise variances")

    found = {name: float(value[0]) for name, value in hump(unknowns).items()}
    for name, value in found.items():
        print(f"{name} = {value:.4f}, truly {TRUTH[name]}")
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
