"""The entries under `check/`, which tell the problem of a surrogate from any other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.archive import Archive, Entries, to_host
from ..core.chunks import count_samples
from ..system.system import System

Values = Float[np.ndarray, "samples fields size"]


def fingerprint_entries(system: System, params: PyTree) -> Entries:
    samples = np.unique(np.linspace(0, count_samples(params) - 1, 3).astype(int))
    shape, dtype = (len(samples), len(system.zeros()), system.layout.size), system.layout.dtype
    starts = to_host(_evaluate(system, params, samples, np.zeros(shape, dtype))[0])
    # A start at rest or at equilibrium would hide some terms of H. A random point shows them all.
    scale = np.where(_sizes(starts) > 0, _sizes(starts), 1)
    points = (scale * np.random.default_rng(0).uniform(-1, 1, shape)).astype(dtype)
    return {
        "check/samples": samples,
        "check/starts": starts,
        "check/points": points,
        "check/gradients": _evaluate(system, params, samples, points)[1],
    }


def check_fingerprint(archive: Archive, system: System, params: PyTree) -> None:
    samples = archive.read("check/samples", "integer", (None,), range(count_samples(params)))
    shape = (len(samples), len(system.zeros()), system.layout.size)
    starts, points, gradients = (
        archive.read(f"check/{name}", system.layout.dtype.name, shape)
        for name in ("starts", "points", "gradients")
    )
    found = _evaluate(system, params, samples, points)
    for name, new, old in zip(("initial", "hamiltonian"), found, (starts, gradients), strict=True):
        if not _agree(np.asarray(new), old):
            raise ValueError(
                f"The surrogate in {archive.path} was fitted on another problem: `{name}` gives "
                "other values for its steering samples. Pass the problem that it was fitted on, "
                "and as `params` those samples or nothing."
            )


@eqx.filter_jit
def _evaluate(
    system: System, params: PyTree, samples: Int[np.ndarray, " samples"], points: Values
) -> tuple[Float[Array, "samples fields size"], Float[Array, "samples fields size"]]:
    """The initial data of these samples, and their ∇H at the points."""

    def of_one(sample: PyTree, point: Array | Values) -> tuple[Array, Array]:
        return jnp.stack(system.initial(sample)), jnp.stack(system.gradient(tuple(point), sample))

    return jax.vmap(of_one)(jax.tree.map(lambda x: x[samples], params), points)


def _sizes(values: Values) -> Float[np.ndarray, "1 fields 1"]:
    return np.abs(values).max(axis=(0, 2), keepdims=True, where=np.isfinite(values), initial=0)


def _agree(new: Values, old: Values) -> bool:
    """Each field is judged in its own units, unless it is mere round-off beside the other."""
    eps, sizes = np.finfo(old.dtype).eps, _sizes(old)
    slack = eps**0.5 * sizes + 100 * eps * sizes.max()
    return bool(np.isclose(new, old, rtol=0, atol=slack, equal_nan=True).all())
