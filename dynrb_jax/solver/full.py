"""The full model: every sample on its own, a chunk at a time."""

from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.chunks import chunk_size, map_chunks
from ..core.devices import flag_first_sample
from ..core.linalg import length
from ..core.rows import Fields
from ..core.status import Status, Verdict, all_clear, announce, flag, traced
from ..core.values import Numbers, check_choice, check_count
from ..methods.evaluator import Time
from ..methods.unreduced import FullMethod, FullScheme
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.system import System
from .checks import check_saved_times, check_times
from .instability import find_instability, has_gained, start_watch, watch_energy
from .loop import march
from .monitors import conclude, explain, judge_clock, judge_step
from .schedule import Schedule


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
        method: Classical `"rk4"`; `"exponential"`, RK4 that is exact on the frequencies that
            `balance` found; or implicit `"midpoint"`.
        chunk: How many samples to solve at once; by default as many as suit the device.
        throw: Raise for a failure. If False, the chunk that failed is NaN from then on.

    Returns:
        `(q, p)`, or u, each of shape `(times, P, *shape)`.
    """
    check_choice(method, "method", get_args(FullMethod))
    system, params = check_system(problem, params)
    schedule = check_times(ts, dt, bounded=traced((system, params)))
    if method == "exponential" and problem.frame.frequencies is None:
        raise ValueError("The exponential method needs frequencies: `balance` the problem first.")
    size = full_chunk_size(system) if chunk is None else check_count(chunk, "chunk")
    result, verdict = _solve_all(system, params, schedule, method, size)
    if not throw:
        return result
    start = jax.device_put(check_saved_times(ts)[0])
    return announce(explain(verdict, system, params, start), result)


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
    verdict = first_failure(verdicts).then(judge_clock(system, schedule))
    return system.layout.unflatten(tuple(x.swapaxes(0, 1) for x in saved)), verdict


def first_failure(verdicts: Verdict) -> Verdict:
    """One verdict, from one for each sample."""
    first = jax.tree.map(lambda x: x[jnp.argmax(verdicts.failed)], verdicts)
    bad_start = verdicts.code == Status.NOT_FINITE
    return flag_first_sample(bad_start, Status.NOT_FINITE, None).then(first)


def solve_chunk(
    system: System, params: PyTree, schedule: Schedule, method: FullMethod, together: bool = False
) -> tuple[Fields, Verdict]:
    """The fields at each saved time, and a verdict for each sample."""
    start = jax.vmap(system.initial)(params)
    scheme = FullScheme(system, params, start, method, together)

    def advance(carry: tuple, t: Time, dt: Time, _: None) -> tuple:
        before, verdict, gains = carry
        after, convergence = scheme.step(before, t, dt.astype(system.layout.dtype))

        def step_of(sample: Array) -> Fields:
            both = jax.tree.map(lambda a, b: jnp.stack([a[sample], b[sample]]), before, after)
            return scheme.decode(both, sample)

        sizes = length(jnp.hstack(jax.tree.leaves(after)))
        gains = watch_energy(system, params, gains, sizes, step_of, t, dt)
        return (after, verdict.then(judge_step(after, convergence, t + dt)), gains), None

    carry: tuple = (scheme.encode(start), all_clear(), start_watch(system))
    (states, verdicts, gains), _ = march(advance, carry, schedule, running=lambda c: ~c[1].failed)
    fields = jax.vmap(scheme.decode)(states)
    sizes = length(jnp.concatenate(fields, axis=2))
    unstable = find_instability(
        system, params, sizes, lambda *at: tuple(x[at] for x in fields), schedule, has_gained(gains)
    )
    fields, verdict = conclude(fields, verdicts, unstable, schedule)
    finite = jnp.isfinite(jnp.hstack(start)).all(axis=1)
    return fields, flag(~finite, Status.NOT_FINITE).then(verdict)
