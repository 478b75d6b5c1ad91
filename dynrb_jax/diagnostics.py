"""Cheap checks on whether the reduced solution can be believed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from . import sharding
from .ensemble import Ensemble, Factors, Measure, normal_part
from .evaluators import lift_rows, project_rows
from .geometry.linalg import dot, join, noise, total
from .problem import System

_PROBES = 16


def missed_fraction(ensemble: Ensemble, factors: Factors, count: int) -> Float[Array, ""]:
    """‖X − ΠX‖ / ‖X‖, for the projection Π on the tangent space.

    The missed part is measured along random combinations of samples at right angles to V, which
    costs one more evaluation. It is exact where those are all that there are.
    """
    (w, z), measure = factors, ensemble.measure
    rank, weighted = len(w), measure.weights > 0
    if count <= rank:
        # With a fixed basis there may be fewer samples than modes; V then spans them all.
        return jnp.zeros((), measure.weights.dtype)
    probes = min(_PROBES, count - rank)
    seed = 0 if measure.axis is None else jax.lax.axis_index(measure.axis)
    random = join(noise((2 * probes, z.shape[1]), measure.weights.dtype, seed + 1))
    random /= jnp.sqrt(jnp.where(weighted, measure.weights, jnp.inf))
    g, xv, _ = ensemble.products(w, z, measure.factor(jnp.concatenate([z, random])).v)
    outside = (jnp.abs(normal_part(xv, w)) ** 2).sum(axis=1)
    free = total(weighted.sum(), measure.axis) - rank
    missed = outside[rank:].sum() * jnp.maximum(free / probes, 1).astype(outside.dtype)
    whole = jnp.trace(measure.gram(g, g)).real + outside[:rank].sum() + missed
    return jnp.sqrt(missed / jnp.where(whole > 0, whole, 1))


def ran_away(
    system: System, params: PyTree, casimirs: Array, measure: Measure, saved: Factors
) -> Bool[Array, " times"]:
    """At each saved time, whether the run has gone unstable without overflowing yet.

    Growth alone may be true, as at a saddle. So the largest sample must also have changed its
    energy by far more than its start can explain, and by a fair part of its present terms.
    """
    sizes = (jnp.abs(saved.amplitudes) ** 2).sum(axis=1)
    grown = sizes.max(axis=1) > 9 * sharding.gather(sizes[0].max(), measure.axis).max()

    def gained_energy(index: Array) -> Array:
        sample, times = jnp.argmax(sizes[index]), jnp.stack([0, index])
        c = dot(saved.amplitudes[times, None, :, sample], saved.modes[times])[:, 0]
        moving = system.frame.decode(c)
        fields = tuple(
            map(jnp.add, moving, lift_rows(casimirs[:, sample], system.frame.kernel(moving)))
        )
        theta = jax.tree.map(lambda x: x[sample], params)
        energy, gradient = jax.vmap(jax.value_and_grad(system.energy), (0, None))(fields, theta)
        # work[i, j] = Σ |∇H(uᵢ)| |uⱼ|, where u₀ is the start and u₁ the present.
        work = project_rows(*jax.tree.map(jnp.abs, (gradient, fields)))
        drift = jnp.abs(energy[1] - energy[0])
        round_off = 1e3 * jnp.finfo(drift.dtype).eps * jnp.abs(energy[0])
        return ~(drift <= jnp.maximum(3 * work[0].sum(), work[1, 1] / 100) + round_off)

    return sharding.anywhere(
        grown & jax.lax.map(gained_energy, jnp.arange(len(sizes))), measure.axis
    )
