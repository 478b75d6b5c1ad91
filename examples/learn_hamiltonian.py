"""Learn the stiffness of a chain's quartic springs from the trajectories of an ensemble.

The Hamiltonian is an `equinox.Module`, and the gradient for its array goes through `solve`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dynrb_jax as drb

TRUTH = 0.8
TIMES = np.linspace(0, 2, 3)
ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)


class Chain(eqx.Module):
    stiffness: jax.Array

    def __call__(self, q, p, params):
        stretch = jnp.roll(q, 1) - q
        return jnp.sum(p**2 / 2 + stretch**2 / 2 + self.stiffness * q**4 / 4)


def initial(amplitude):
    return amplitude * jnp.exp(jnp.cos(ANGLES) - 1), jnp.zeros(len(ANGLES))


def main() -> float:
    amplitudes = jnp.linspace(0.5, 1, 12)
    true_problem = drb.Problem(Chain(jnp.array(TRUTH)), initial)
    observed, _ = drb.baselines.full_model(true_problem, amplitudes, TIMES, dt=0.02)

    def misfit(chain):
        solution = drb.solve(drb.Problem(chain, initial), amplitudes, TIMES, rank=4, dt=0.1)
        predicted = jnp.stack([solution.lift(i)[0] for i in range(len(TIMES))])
        return jnp.mean((predicted - observed) ** 2)

    optimizer = optax.adam(0.05, b1=0.7)

    @jax.jit
    def improve(chain, state):
        value, gradient = jax.value_and_grad(misfit)(chain)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(chain, updates), state, value

    chain = Chain(jnp.full((), 0.2, float))
    state = optimizer.init(chain)
    for iteration in range(61):
        chain, state, value = improve(chain, state)
        if iteration % 20 == 0:
            print(f"iteration {iteration:2}: misfit {value:.3g}")

    print(f"stiffness = {chain.stiffness:.4f}, truly {TRUTH}")
    return float(chain.stiffness)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
