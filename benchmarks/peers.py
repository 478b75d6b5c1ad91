"""The full model, stripped of every check, and the other ways to answer the same question.

The step count and the tolerance are traced, so that searching for them compiles nothing.
"""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import dynrb_jax as drb
from dynrb_jax.methods.unreduced import rk4_step

# (params of a chunk, effort) -> (q, p) at the end.
Solver = Callable[[PyTree, Array], tuple[Array, Array]]


def in_chunks(solver: Solver, size: int) -> Solver:
    def solve(params: PyTree, effort: Array) -> tuple[Array, Array]:
        chunks = jax.tree.map(lambda x: x.reshape(-1, size), params)
        fields = jax.lax.map(lambda chunk: solver(chunk, effort), chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), fields)

    return solve


def _velocity(problem: drb.Problem, state: tuple, sample: PyTree) -> tuple[Array, Array]:
    by_q, by_p = jax.grad(problem.hamiltonian, (0, 1))(*state, sample)
    return by_p, -by_q


def _lawson(field: Callable, half_flow: Callable, state: PyTree, h: Array, steps: Array) -> PyTree:
    """Lawson's RK4, which is the classical one if the flow is the identity."""

    def add(x: PyTree, factor: Array, k: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a + factor * b, x, k)

    def step(_: Array, state: PyTree) -> PyTree:
        k1, middle = half_flow(field(state)), half_flow(state)
        k2 = field(add(middle, h / 2, k1))
        k3 = field(add(middle, h / 2, k2))
        k4 = field(half_flow(add(middle, h, k3)))
        slope = jax.tree.map(lambda a, b, c: a + 2 * (b + c), k1, k2, k3)
        return add(half_flow(add(middle, h / 6, slope)), h / 6, k4)

    return jax.lax.fori_loop(0, steps, step, state)


def rk4(problem: drb.Problem, end: float) -> Solver:
    def solve(sample: PyTree, steps: Array) -> tuple[Array, Array]:
        start = problem.initial(sample)
        h = jnp.asarray(end / steps, start[0].dtype)
        field = functools.partial(_velocity, problem, sample=sample)
        if start[0].ndim == 1:
            return _lawson(field, lambda u: u, start, h, steps)
        # Written out, the stages fuse and repeat their stencils: three times slower in 2D.
        return jax.lax.fori_loop(
            0, steps, lambda _, u: rk4_step(lambda u, _: field(u), u, h, h), start
        )

    return jax.vmap(solve, (0, None))


def exponential_rk4(balanced: drb.Problem, end: float) -> Solver:
    """With the same frequencies as the reduced model, and the fewest transforms that will do."""
    stretch = np.asarray(balanced.frame.stretch)
    omega, shape = np.asarray(balanced.frame.frequencies).reshape(stretch.shape), stretch.shape

    def as_one_complex_field(sample: PyTree, steps: Array) -> tuple[Array, Array]:
        h = jnp.asarray(end / steps, omega.dtype)
        phase = jnp.exp(-0.5j * h * omega)

        def field(c: Array) -> Array:
            u = jnp.fft.ifftn(c)
            velocity = _velocity(balanced, (u.real, u.imag), sample)
            return jnp.fft.fftn(jax.lax.complex(*velocity)) + 1j * omega * c

        start = jnp.fft.fftn(jax.lax.complex(*balanced.initial(sample)))
        u = jnp.fft.ifftn(_lawson(field, lambda c: phase * c, start, h, steps))
        return u.real, u.imag

    def as_two_real_fields(sample: PyTree, steps: Array) -> tuple[Array, Array]:
        h = jnp.asarray(end / steps, omega.dtype)
        w, ratio = (x[..., : shape[-1] // 2 + 1] for x in (omega, stretch**2))
        cos, sin = jnp.cos(w * h / 2), jnp.sin(w * h / 2)
        to_q, to_p = sin * ratio, sin / ratio

        def fields(c: tuple) -> tuple[Array, Array]:
            return jnp.fft.irfftn(c[0], shape), jnp.fft.irfftn(c[1], shape)

        def field(c: tuple) -> tuple[Array, Array]:
            dq, dp = map(jnp.fft.rfftn, _velocity(balanced, fields(c), sample))
            return dq - w * ratio * c[1], dp + w / ratio * c[0]

        def half_flow(c: tuple) -> tuple[Array, Array]:
            return cos * c[0] + to_q * c[1], cos * c[1] - to_p * c[0]

        start = tuple(map(jnp.fft.rfftn, balanced.initial(sample)))
        return fields(_lawson(field, half_flow, start, h, steps))

    # Where q and p are alike but for a constant shift, one complex field and that shift will do.
    alike = np.median(np.abs(stretch - 1)) < 1e-2
    return jax.vmap(as_one_complex_field if alike else as_two_real_fields, (0, None))


def tsit5(problem: drb.Problem, end: float) -> Solver:
    """What a JAX user would write. An effort of e is a tolerance of 10^(−e/4)."""

    def solve(sample: PyTree, effort: Array) -> tuple[Array, Array]:
        start = problem.initial(sample)
        tolerance = jnp.asarray(10.0 ** (-effort / 4), start[0].dtype)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, sample: _velocity(problem, state, sample)),
            diffrax.Tsit5(),
            t0=jnp.zeros_like(tolerance),
            t1=jnp.full_like(tolerance, end),
            dt0=None,
            y0=start,
            args=sample,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            max_steps=200_000,
            throw=False,
        )
        return solution.ys[0][0], solution.ys[1][0]

    return jax.vmap(solve, (0, None))


def chebyshev_nodes(ranges: dict, counts: tuple[int, ...]) -> PyTree:
    axes = [
        (low + high) / 2 + (high - low) / 2 * np.cos(_angles(count))
        for (low, high), count in zip(ranges.values(), counts, strict=True)
    ]
    grids = np.meshgrid(*axes, indexing="ij")
    return {name: grid.ravel() for name, grid in zip(ranges, grids, strict=True)}


def chebyshev_weights(ranges: dict, counts: tuple[int, ...], params: PyTree) -> Array:
    """For each sample, the weight of each node's solution in its interpolant."""
    weights = 1.0
    for (name, (low, high)), count in zip(ranges.items(), counts, strict=True):
        angle = jnp.arccos(jnp.clip((2 * params[name] - low - high) / (high - low), -1, 1))
        degrees = np.arange(count)
        transform = (
            np.cos(np.outer(degrees, _angles(count))) * (2 - (degrees == 0))[:, None] / count
        )
        lagrange = jnp.cos(angle[:, None] * degrees) @ transform
        weights = (jnp.expand_dims(weights, -1) * lagrange[:, None]).reshape(len(angle), -1)
    return weights


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count
