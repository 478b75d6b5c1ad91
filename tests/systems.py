"""Small problems, and reference solutions that share no code with the library."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import dynrb_jax as drb


def chain_energy(q, p, params):
    """A periodic chain of quartic oscillators, whose H depends on the parameter g."""
    return jnp.sum(p**2 + q**2 + (jnp.roll(q, 1) - q) ** 2 + params["g"] * q**4 / 2) / 2


@functools.cache
def chain(points=12, degree=4):
    x = 2 * np.pi * np.arange(points) / points

    def initial(params):
        grid = jnp.asarray(x, params["a"].dtype)
        q = params["a"] * jnp.exp(params["b"] * jnp.cos(grid)) / 2
        return q, params["a"] * jnp.sin(grid + params["b"] ** 2) / 2

    return drb.Problem(chain_energy, initial, degree=degree)


def chain_params(count=10, seed=0):
    rows = np.random.default_rng(seed).uniform(0.5, 1.5, (count, 3))
    return {"a": rows[:, 0], "b": rows[:, 1], "g": rows[:, 2]}


def stacked(fields):
    """(q, p), each with a row for each sample, as one array with the rows [q, p]."""
    return np.hstack([np.reshape(field, (len(field), -1)) for field in fields])


def exact(problem, params, end, start=0.0):
    """The full model by SciPy, as `stacked` gives it."""
    params = jax.tree.map(jnp.asarray, params)
    first = jnp.stack(jax.vmap(problem.initial)(params))

    @jax.jit
    def velocity(state):
        q, p = state.reshape(first.shape)
        by_q, by_p = jax.vmap(jax.grad(problem.hamiltonian, (0, 1)))(q, p, params)
        return jnp.stack([by_p, -by_q]).ravel()

    result = solve_ivp(
        lambda t, y: velocity(y), (start, end), first.ravel(), "DOP853", rtol=1e-13, atol=1e-14
    )
    return stacked(result.y[:, -1].reshape(first.shape))


def distance(a, b):
    return float(np.linalg.norm(np.asarray(a) - np.asarray(b)))


def with_failed(solution, samples, since):
    """The solution as it would be if these samples had failed by the saved time `since`."""
    amplitudes = np.array(solution.states.amplitudes)
    amplitudes[since:, :, samples] = np.nan
    return eqx.tree_at(lambda s: s.states.amplitudes, solution, jax.device_put(amplitudes))


def structure_of(frame, size):
    """T J Tᵀ for the frame's map T from canonical coordinates: B, if the frame is right."""
    pairs = frame.pairs(size)
    t = np.hstack(frame.directions(jnp.eye(pairs, dtype=complex)))[: 2 * pairs].T
    return t @ canonical(pairs) @ t.T


def canonical(pairs):
    return np.kron([[0, 1], [-1, 0]], np.eye(pairs))
