"""The full models that we race, stripped of every check.

The step count and the tolerance are traced, so that searching for them compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Complex, Float, PyTree

import dynrb_jax as drb
from dynrb_jax.coordinates import Scaled
from dynrb_jax.core.compiling import ONE_CORE
from dynrb_jax.methods.exponential import Weights, step_weights
from dynrb_jax.methods.unreduced import rk4_step

from .equations import Equation, Schrodinger, Water
from .sweeps.schemes import BLANES_MOAN

Pair = tuple[Array, Array]
# (params of a chunk, effort) -> (q, p) at the end.
Solver = Callable[[PyTree, Array], Pair]

# On our cases this splitting needs far fewer transforms than Strang's.
_KICKS, _DRIFTS = BLANES_MOAN
# `turning_etd` keeps its weights for so many steps, since they cost as much as a step.
_KEPT = 10


def in_chunks(solver: Solver, size: int) -> Solver:
    def solve(params: PyTree, effort: Array) -> Pair:
        chunks = jax.tree.map(lambda x: x.reshape(-1, size), params)
        fields = jax.lax.map(lambda chunk: solver(chunk, effort), chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), fields)

    return solve


def spread(solver: Solver, size: int, mesh: Mesh, fixed_steps: bool) -> Solver:
    """Compiled, with each device of the mesh working through its own chunks.

    Fixed steps get the compiler options of our own full solver. Those make `Tsit5` no faster.
    """
    each, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs: dict = {"in_specs": (each, whole), "out_specs": each, "check_vma": False}
    on_devices = jax.shard_map(in_chunks(solver, size), mesh=mesh, **specs)

    def solve(params: PyTree, effort: Array) -> Pair:
        count = len(jax.tree.leaves(params)[0])
        filling = (0, -count % (size * mesh.size))
        fields = on_devices(jax.tree.map(lambda x: jnp.pad(x, filling, "edge"), params), effort)
        return fields[0][:count], fields[1][:count]

    tuned = fixed_steps and mesh.devices.flat[0].platform == "cpu"
    return jax.jit(solve, compiler_options=ONE_CORE if tuned else None)


def as_pair(state: Any) -> Pair:
    """(q, p) as it is, and ψ as its real and imaginary parts."""
    return state if isinstance(state, tuple) else (state.real, state.imag)


def _velocity(problem: drb.Problem, sample: PyTree, state: Pair, t: Array) -> Pair:
    def call(function: Callable, q: Array, p: Array) -> Any:
        fields = (jax.lax.complex(q, p),) if problem.is_complex else (q, p)
        return function(*fields, sample, *(t,) * problem.time_dependent)

    def energy(q: Array, p: Array) -> Array:
        return call(problem.hamiltonian, q, p) / (2 if problem.is_complex else 1)

    by_q, by_p = jax.grad(energy, (0, 1))(*state)
    if problem.force is None:
        return by_p, -by_q
    dq, dp = as_pair(call(problem.force, *state))
    return by_p + dq, dp - by_q


def _lawson(field: Callable, half_flow: Callable, state: PyTree, h: Array, steps: Array) -> PyTree:
    """Lawson's RK4, which is the classical one if the flow is the identity."""

    def add(x: PyTree, factor: Array, k: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a + factor * b, x, k)

    def step(index: Array, state: PyTree) -> PyTree:
        t = index * h
        k1, middle = half_flow(field(state, t)), half_flow(state)
        k2 = field(add(middle, h / 2, k1), t + h / 2)
        k3 = field(add(middle, h / 2, k2), t + h / 2)
        k4 = field(half_flow(add(middle, h, k3)), t + h)
        slope = jax.tree.map(lambda a, b, c: a + 2 * (b + c), k1, k2, k3)
        return add(half_flow(add(middle, h / 6, slope)), h / 6, k4)

    return jax.lax.fori_loop(0, steps, step, state)


def rk4(problem: drb.Problem, end: float) -> Solver:
    def solve(sample: PyTree, steps: Array) -> Pair:
        start = tuple(map(jnp.asarray, as_pair(problem.initial(sample))))
        h = jnp.asarray(end / steps, start[0].dtype)
        field = functools.partial(_velocity, problem, sample)
        if start[0].ndim == 1:
            return _lawson(field, lambda u: u, start, h, steps)
        # Written out, the stages fuse and repeat their stencils: three times slower in 2D.
        return jax.lax.fori_loop(0, steps, lambda n, u: rk4_step(field, u, n * h, h), start)

    return jax.vmap(solve, (0, None))


def exponential_rk4(equation: Equation, balanced: drb.Problem, end: float) -> Solver:
    """With the same frequencies as the reduced model, and the fewest transforms that will do."""
    shape = equation.shape
    omega = np.asarray(balanced.frame.frequencies).reshape(shape)

    def as_one_complex_field(sample: PyTree, steps: Array) -> Pair:
        h = jnp.asarray(end / steps, omega.dtype)

        # The frequencies differ from K by a constant.
        shift = np.median(omega - equation.kinetic).astype(omega.dtype)
        phase = jnp.exp(-0.5j * h * (equation.kinetic + shift).astype(omega.dtype))

        def field(c: Array, t: Array) -> Array:
            psi = jnp.fft.ifftn(c)
            v = equation.potential(psi.real**2 + psi.imag**2, sample, t) - shift
            return jnp.fft.fftn(jax.lax.complex(v * psi.imag, -v * psi.real))

        start = jnp.fft.fftn(jax.lax.complex(*as_pair(balanced.initial(sample))))
        return as_pair(jnp.fft.ifftn(_lawson(field, lambda c: phase * c, start, h, steps)))

    def as_two_real_fields(sample: PyTree, steps: Array) -> Pair:
        h = jnp.asarray(end / steps, omega.dtype)
        stretch = np.asarray(balanced.frame.stretch)
        w, ratio = (x[..., : shape[-1] // 2 + 1] for x in (omega, stretch**2))
        cos, sin = jnp.cos(w * h / 2), jnp.sin(w * h / 2)
        to_q, to_p = sin * ratio, sin / ratio

        def fields(c: Pair) -> Pair:
            return jnp.fft.irfftn(c[0], shape), jnp.fft.irfftn(c[1], shape)

        def field(c: Pair, t: Array) -> Pair:
            if equation.points == equation.given:
                dq, dp = map(jnp.fft.rfftn, _velocity(balanced, sample, fields(c), t))
            else:
                dq, dp = _spectral_velocity(equation, *c)
            return dq - w * ratio * c[1], dp + w / ratio * c[0]

        def half_flow(c: Pair) -> Pair:
            return cos * c[0] + to_q * c[1], cos * c[1] - to_p * c[0]

        start = tuple(map(jnp.fft.rfftn, balanced.initial(sample)))
        return fields(_lawson(field, half_flow, start, h, steps))

    complex_field = isinstance(equation, Schrodinger)
    return jax.vmap(as_one_complex_field if complex_field else as_two_real_fields, (0, None))


def turning_etd(equation: Schrodinger, end: float) -> Solver:
    """The reduced model's scheme for ψ: Krogstad's, turning with each sample's own phase."""
    initial = equation.problem().initial

    def solve(sample: PyTree, steps: Array) -> Pair:
        start = jnp.fft.fftn(jax.lax.complex(*as_pair(initial(sample))))
        dtype = start.real.dtype
        h, kinetic = jnp.asarray(end / steps, dtype), equation.kinetic.astype(dtype)

        def field(c: Array, t: Array, level: Array | float) -> Array:
            psi = jnp.fft.ifftn(c)
            v = equation.potential(psi.real**2 + psi.imag**2, sample, t) - level
            return jnp.fft.fftn(jax.lax.complex(v * psi.imag, -v * psi.real))

        def mean(c: Array, image: Array) -> Array:
            return jnp.vdot(c, image).real / jnp.vdot(c, c).real

        def block(index: Array, c: Array) -> Array:
            energy = mean(c, kinetic * c)
            omega = (kinetic - energy).ravel()
            frame = Scaled(jnp.ones(()), frequencies=omega, off_centre=jnp.array(True))
            w = Weights(*(x.reshape(4, *c.shape) for x in step_weights(4, frame, h)))

            def step(n: Array, c: Array) -> Array:
                first = field(c, n * h, 0.0)
                level = mean(c, 1j * first)
                slopes = [first + 1j * level * c]
                for i, node in enumerate((0.5, 0.5, 1.0)):
                    stage = w.start[i] * c + w.latest[i] * slopes[i]
                    stage += w.first[i] * slopes[0] if i else 0
                    slopes.append(field(stage, (n + node) * h, level))
                c = w.start[3] * c + sum(b * k for b, k in zip(w.final, slopes, strict=True))
                return jnp.exp(-1j * (energy + level) * h) * c

            last = jnp.minimum((index + 1) * _KEPT, steps)
            return jax.lax.fori_loop(index * _KEPT, last, step, c)

        return as_pair(jnp.fft.ifftn(jax.lax.fori_loop(0, -(-steps // _KEPT), block, start)))

    return jax.vmap(solve, (0, None))


def _spectral_velocity(water: Water, h: Array, phi: Array) -> Pair:
    """Where there is no stencil: one transform each way for h, and for each slope of φ."""
    symbols = np.meshgrid(*[water.derivative.astype(h.dtype)] * water.dims, indexing="ij")
    symbols = [d[..., : h.shape[-1]] for d in symbols]
    depth, *slopes = (jnp.fft.irfftn(c, water.shape) for c in (h, *(d * phi for d in symbols)))
    outflow = sum(d * jnp.fft.rfftn(depth * u) for d, u in zip(symbols, slopes, strict=True))
    return -outflow, -h - jnp.fft.rfftn(sum(u**2 for u in slopes) / 2)


def split_step(equation: Schrodinger, end: float) -> Solver:
    """Split-step Fourier. Time passes in the kinetic flows only, which keeps the order."""
    initial = equation.problem().initial
    # A step's last kick joins the next step's first, since neither changes |ψ|.
    joined = [2 * _KICKS[0], *_KICKS[1:-1]]

    def solve(sample: PyTree, steps: Array) -> Pair:
        start = jax.lax.complex(*as_pair(initial(sample)))
        dtype = start.real.dtype
        h = jnp.asarray(end / steps, dtype)
        flows = jnp.exp(-1j * h * np.multiply.outer(_DRIFTS, equation.kinetic).astype(dtype))
        nodes = (np.cumsum(_DRIFTS) - _DRIFTS).astype(dtype)

        def kick(psi: Array, t: Array, span: Array) -> Array:
            v = equation.potential(psi.real**2 + psi.imag**2, sample, t)
            return psi * _rotation(-span * v)

        def step(index: Array, psi: Array) -> Array:
            for node, weight, flow in zip(nodes, joined, flows, strict=True):
                psi = jnp.fft.ifftn(flow * jnp.fft.fftn(kick(psi, (index + node) * h, weight * h)))
            return psi

        edge = _KICKS[0] * h
        psi = jax.lax.fori_loop(0, steps, step, kick(start, 0 * h, -edge))
        return as_pair(kick(psi, steps * h, edge))

    return jax.vmap(solve, (0, None))


def _rotation(angle: Float[Array, "*grid"]) -> Complex[Array, "*grid"]:
    """exp(i angle) by its series, to 3e-8 up to one radian. With sin and cos a step takes twice
    as long, and with Padé's formula a sixth longer."""
    cos = sin = jnp.ones_like(angle)
    for n in (9, 7, 5, 3, 1):
        cos = 1 - angle**2 * (1 / (n * (n + 1))) * cos
    for n in (8, 6, 4, 2):
        sin = 1 - angle**2 * (1 / (n * (n + 1))) * sin
    return jax.lax.complex(cos, angle * sin)


def tsit5(problem: drb.Problem, end: float) -> Solver:
    """What a JAX user would write. An effort of e is a tolerance of 10^(−e/4)."""

    def solve(sample: PyTree, effort: Array) -> Pair:
        start = tuple(map(jnp.asarray, as_pair(problem.initial(sample))))
        tolerance = jnp.asarray(10.0 ** (-effort / 4), start[0].dtype)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, sample: _velocity(problem, sample, state, t)),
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
