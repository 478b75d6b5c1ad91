"""The entries under `check/`, which tell the problem of a surrogate from any other."""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core import devices
from ..core.archive import Archive, Entries, complex_name, for_file
from ..core.chunks import count_samples, take_samples
from ..core.linalg import dot
from ..core.picking import spread_out
from ..problem.system import System
from ..solver.state import State

Values = Float[np.ndarray, "samples fields size"]
# The amplitudes of some samples at each saved time.
Predict = Callable[[PyTree], Array]

# A driven H is examined at this many times, through this many random sums of its gradient.
_TIMES, _SUMS = 256, 4
# Few, since they are solved again at every load.
_CHECKED_SAMPLES = 8


def fingerprint_entries(system: System, params: PyTree, ts: Float[Array, " times"]) -> Entries:
    samples = spread_out(count_samples(params), 3)
    shape, dtype = (len(samples), len(system.zeros()), system.layout.size), system.layout.dtype
    random, times = np.random.default_rng(0), for_file(ts)[:1].astype(np.float64)
    offsets, sums = random.uniform(-1, 1, shape), random.normal(size=(_SUMS, shape[-1]))
    if system.time_dependent:
        # Uneven, so that no periodic drive is always caught in one phase.
        fractions = (np.arange(_TIMES) + random.uniform(size=_TIMES)) / _TIMES
        times = np.append(times, times[0] + fractions * (for_file(ts)[-1] - times[0]))
    probes = (times, sums.astype(dtype))
    starts = for_file(_evaluate(system, params, samples, np.zeros(shape, dtype), *probes)[0])
    # A start at rest or at equilibrium would hide some terms of H. A random point shows them all.
    points = (np.where(_sizes(starts) > 0, _sizes(starts), 1) * offsets).astype(dtype)
    _, gradients, drive = _evaluate(system, params, samples, points, *probes)
    entries: Entries = {
        "samples": samples,
        "starts": starts,
        "points": points,
        "gradients": gradients,
    }
    entries["force"] = system.has_force
    if system.time_dependent:
        entries |= {"times": times, "sums": probes[1], "drive": drive}
    return {f"check/{name}": value for name, value in entries.items()}


def refuse(archive: Archive, difference: str) -> NoReturn:
    raise ValueError(
        f"The surrogate in {archive.path} was fitted on another problem: {difference}. Pass "
        "the problem that it was fitted on, and as `params` those samples or nothing."
    )


def check_fingerprint(archive: Archive, system: System, params: PyTree) -> None:
    driven, forced = "check/times" in archive, bool(archive.optional("check/force", "bool", ()))
    if driven != system.time_dependent:
        refuse(archive, f"that one had `time_dependent={driven}`")
    if forced != system.has_force:
        refuse(archive, f"that one had {'a' if forced else 'no'} `force`")
    samples = archive.read("check/samples", "integer", (None,), range(count_samples(params)))
    real, size = system.layout.dtype.name, system.layout.size
    shape = (len(samples), len(system.zeros()), size)
    starts, points, gradients = (
        archive.read(f"check/{name}", real, shape) for name in ("starts", "points", "gradients")
    )
    times = archive.read("check/times", "float", (None,)) if driven else np.zeros(1)
    sums = archive.read("check/sums", real, (None, size)) if driven else np.zeros((1, size), real)
    found = jax.tree.map(np.asarray, _evaluate(system, params, samples, points, times, sums))
    field = "`hamiltonian` or `force`" if forced else "`hamiltonian`"
    if not _agree(found[0], starts):
        refuse(archive, "`initial` gives other values for its steering samples")
    if not _agree(found[1], gradients):
        refuse(archive, f"{field} gives other values for its steering samples")
    if driven and not _agree(found[2], archive.read("check/drive", real, found[2].shape)):
        refuse(archive, f"{field} gives other values at later times")


@eqx.filter_jit
def _evaluate(
    system: System,
    params: PyTree,
    samples: Int[np.ndarray, " samples"],
    points: Values,
    times: Float[np.ndarray, " times"],
    sums: Float[np.ndarray, "sums size"],
) -> tuple[Array, Array, Array | None]:
    """These samples' starts, their gradients at the points, and sums of those at each time."""
    chosen = jax.tree.map(lambda x: x[samples], params)

    def gradients(t: Array) -> Array:
        return jnp.stack(
            jax.vmap(system.gradient, (0, 0, None))(tuple(points.swapaxes(0, 1)), chosen, t), 1
        )

    starts, drive = jnp.stack(jax.vmap(system.initial)(chosen), 1), None
    if system.time_dependent:
        drive = jax.lax.map(lambda t: dot(gradients(t), jnp.transpose(sums)), times)
        drive = drive.reshape(-1, *drive.shape[2:])
    return starts, gradients(times[0]), drive


def _sizes(values: Values) -> Float[np.ndarray, "1 fields 1"]:
    return np.abs(values).max(axis=(0, 2), keepdims=True, where=np.isfinite(values), initial=0)


def _agree(new: Values, old: Values) -> bool:
    """Each field is judged in its own units, unless it is mere round-off beside the other."""
    eps, sizes = np.finfo(old.dtype).eps, _sizes(old)
    slack = eps**0.5 * sizes + 100 * eps * sizes.max()
    return bool(np.isclose(new, old, rtol=0, atol=slack, equal_nan=True).all())


def witness_entries(predict: Predict, params: PyTree) -> Entries:
    """The results of a few samples, which loading computes again to test the rules."""
    samples = spread_out(count_samples(params), _CHECKED_SAMPLES)
    return {"check/riders": samples, "check/ridden": predict(take_samples(params, samples))}


def rules_apply(archive: Archive, predict: Predict, params: PyTree, states: State) -> bool:
    samples = archive.read("check/riders", "integer", (None,), range(count_samples(params)))
    dtype, shape = states.layout.dtype, (*states.modes.shape[:2], len(samples))
    old = archive.read("check/ridden", complex_name(dtype), shape)
    try:
        new = devices.on_host(predict(take_samples(params, samples)))
    except Exception:  # Rules for other islands may fail in any way.
        return False
    size = np.abs(old).max(axis=(1, 2), keepdims=True, where=np.isfinite(old), initial=0)
    slack = np.finfo(dtype).eps ** 0.4 * size
    return new.shape == shape and np.allclose(new, old, rtol=0, atol=slack, equal_nan=True)
