"""The full model: every sample on its own, a chunk at a time."""

from collections.abc import Callable
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.chunks import chunk_size, map_chunks
from ..core.devices import flag_first_sample
from ..core.rows import Fields, lift_rows, project_rows
from ..core.status import Status, Verdict, all_clear, announce
from ..core.values import Numbers, check_choice, check_count
from ..geometry.derivatives import Convergence, no_iteration
from ..methods.gauss import gauss_step
from ..system.checks import check_system
from ..system.frames import Frame, Modes
from ..system.problem import Problem
from ..system.system import System
from .checks import check_times
from .monitors import ran_away
from .run import conclude, judge_step
from .schedule import Schedule, march

FullMethod = Literal["rk4", "exponential", "midpoint"]

# Far below the midpoint rule's own error, and two or three iterations cheaper than round-off.
_MIDPOINT_RTOL = 1e-12


def full_model(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    dt: float,
    method: FullMethod = "rk4",
    chunk: int | None = None,
    throw: bool = True,
) -> PyTree:
    """Solve every sample with no reduction.

    Args:
        problem: The system.
        params: As for `solve`.
        ts: As for `solve`.
        dt: As for `solve`.
        method: Classical `"rk4"`; `"exponential"`, Lawson's RK4 on the frequencies that `balance`
            found; or implicit `"midpoint"`.
        chunk: How many samples to solve at once; by default as many as suit the device.
        throw: Raise for a failure. If False, the chunk that failed is NaN from then on.

    Returns:
        `(q, p)`, or u, each of shape `(times, P, *shape)`.
    """
    schedule = check_times(ts, dt)
    check_choice(method, "method", get_args(FullMethod))
    system, params = check_system(problem, params)
    if method == "exponential" and problem.frame.frequencies is None:
        raise ValueError("The exponential method needs frequencies: `balance` the problem first.")
    size = full_chunk_size(system) if chunk is None else check_count(chunk, "chunk")
    result, verdict = _solve_all(system, params, schedule, method, size)
    return announce(verdict, result) if throw else result


def full_chunk_size(system: System) -> int:
    # A step holds several copies of the state, and no matrix product needs a wide chunk.
    return chunk_size(8 * system.sample_bytes, fewest=1)


@eqx.filter_jit
def _solve_all(
    system: System, params: PyTree, schedule: Schedule, method: FullMethod, size: int
) -> tuple[PyTree, Verdict]:
    def on_chunk(params: PyTree, _: Array) -> tuple:
        saved, verdicts = solve_chunk(system, params, schedule, method)
        return (tuple(field.swapaxes(0, 1) for field in saved), verdicts), None

    (saved, verdicts), _ = map_chunks(on_chunk, params, size)
    return system.layout.unflatten(tuple(x.swapaxes(0, 1) for x in saved)), first_failure(verdicts)


def first_failure(verdicts: Verdict) -> Verdict:
    """One verdict, from one for each sample."""
    first = jax.tree.map(lambda x: x[jnp.argmax(verdicts.failed)], verdicts)
    bad_start = verdicts.code == Status.NOT_FINITE
    return flag_first_sample(bad_start, Status.NOT_FINITE, None).then(first)


def solve_chunk(
    system: System, params: PyTree, schedule: Schedule, method: FullMethod
) -> tuple[Fields, Verdict]:
    """The fields at each saved time, and a verdict for each sample."""
    frame, start = system.frame, jax.vmap(system.initial)(params)

    kernel, (moving_part, force) = frame.kernel(start), frame.real_maps()
    still = lift_rows(project_rows(start, kernel), kernel)

    def gradient(fields: Fields) -> Fields:
        return jax.vmap(system.gradient)(fields, params)

    def velocity(fields: Fields) -> Fields:
        return frame.apply_structure(gradient(fields))

    def decode(c: Modes) -> Fields:
        return tuple(map(jnp.add, moving_part(c), still)) if len(kernel[0]) else moving_part(c)

    def advance(carry: tuple, t: Array, dt: Array, _: None) -> tuple:
        (state, verdict), h = carry, dt.astype(system.layout.dtype)
        convergence = no_iteration(h)
        if method == "exponential":
            state = _lawson(lambda c: force(gradient(decode(c))), frame, state, h)
        elif method == "rk4":
            state = rk4_step(velocity, state, h)
        else:
            state, convergence = _midpoint(velocity, state, h)
        return (state, verdict.then(judge_step(state, convergence, t + dt, None))), None

    state = frame.encode(start) if method == "exponential" else start
    carry: tuple = (state, all_clear())
    (states, verdicts), _ = march(advance, carry, schedule, running=lambda c: ~c[1].failed)
    fields = jax.vmap(decode)(states) if method == "exponential" else states
    sizes = (jnp.concatenate(fields, axis=2) ** 2).sum(axis=2)
    unstable = ran_away(system, params, sizes, lambda *at: tuple(field[at] for field in fields))
    fields, verdict = conclude(fields, verdicts, unstable, schedule)
    finite = jnp.isfinite(jnp.hstack(start)).all(axis=1)
    code = jnp.where(finite, verdict.code, jnp.int32(Status.NOT_FINITE))
    return fields, Verdict(code, jnp.full(code.shape, verdict.where))


def rk4_step(velocity: Callable[[Fields], Fields], u: Fields, h: Array) -> Fields:
    """The stages are a loop, or the compiler would fuse them and compute their stencils anew."""

    def stage(carry: tuple, factors: Array) -> tuple:
        slope = velocity(carry[0])
        return tuple(
            tuple(x + factor * k for x, k in zip(start, slope, strict=True))
            for start, factor in zip((u, carry[1]), factors, strict=True)
        ), None

    # For each stage: the next one's node, and its own weight.
    table = jnp.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]], h.dtype)
    return jax.lax.scan(stage, (u, u), h * table)[0][1]


def _lawson(velocity: Callable[[Modes], Modes], frame: Frame, c: Modes, h: Array) -> Modes:
    omega, (half, whole) = frame.frequencies, frame.phases(h, {0.5, 1.0}).values()
    assert omega is not None

    def remainder(c: Modes) -> Modes:
        return velocity(c) + 1j * omega * c

    k1, middle = half * remainder(c), half * c
    k2 = remainder(middle + h / 2 * k1)
    k3 = remainder(middle + h / 2 * k2)
    k4 = remainder(whole * c + h * (half * k3))
    return half * (middle + h / 6 * (k1 + 2 * (k2 + k3))) + h / 6 * k4


def _midpoint(
    velocity: Callable[[Fields], Fields], u: Fields, h: Array
) -> tuple[Fields, Convergence]:
    new, _, convergence = gauss_step(
        lambda values: [jnp.stack(velocity(tuple(values[0])))], jnp.stack(u), h, rtol=_MIDPOINT_RTOL
    )
    return tuple(new), convergence
