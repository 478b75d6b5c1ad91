"""Cheap checks on whether the reduced solution can be believed."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core import devices
from ..core.linalg import dot, join, noise, total
from ..core.rows import Fields, lift_rows, project_rows
from ..evaluators.lifted import Lifted
from ..evaluators.polynomial import Polynomial
from ..methods.ensemble import Ensemble, Factors, coordinates, normal_part
from ..system.system import System

_PROBES = 16
_COMPARED = 4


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


def lost_digits(ensemble: Ensemble, factors: Factors, span: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the polynomial evaluator's round-off matters over this span of time.

    It expands H about zero, where terms such as those of (q − 1000)⁴ are huge and cancel. So a
    few samples are lifted as well.
    """
    evaluator = ensemble.evaluator
    if not isinstance(evaluator, Polynomial):
        return jnp.array(False)
    x = coordinates(factors.amplitudes, ensemble.casimirs)[:, :_COMPARED]
    few = jax.tree.map(lambda leaf: leaf[:_COMPARED], evaluator.params)
    basis = ensemble.frame.directions(factors.modes)
    expanded, lifted = (
        way.restrict(basis)[0](x)[: 2 * len(factors.modes)]
        for way in (dataclasses.replace(evaluator, params=few), Lifted(evaluator.system, few))
    )
    error, speed, size = map(jnp.linalg.norm, (expanded - lifted, lifted, x))
    half_the_digits = jnp.finfo(x.dtype).eps ** 0.5
    lost = error * span > half_the_digits * (speed * span + size)
    return devices.anywhere(lost, ensemble.measure.axis)


def ran_away(
    system: System,
    params: PyTree,
    sizes: Float[Array, "times samples"],
    fields_of: Callable[[Int[Array, " 2"], Int[Array, ""]], Fields],
    axis: str | None = None,
) -> Bool[Array, " times"]:
    """At each saved time, whether the run has gone unstable without overflowing yet.

    Growth alone may be true, as at a saddle. So the largest sample must also have changed its
    energy by far more than its start can explain, and by a fair part of its present terms.
    `sizes` are squared norms, and `fields_of(times, sample)` gives one sample at two times.
    """
    system, params, sizes = constant((system, params, sizes))
    grown = sizes.max(axis=1) > 9 * devices.gather(sizes[0].max(), axis).max()

    def gained_energy(index: Array) -> Array:
        sample = jnp.argmax(sizes[index])
        fields = constant(fields_of(jnp.stack([0, index]), sample))
        theta = jax.tree.map(lambda x: x[sample], params)
        energy, gradient = jax.vmap(jax.value_and_grad(system.energy), (0, None))(fields, theta)
        # work[i, j] = Σ |∇H(uᵢ)| |uⱼ|, where u₀ is the start and u₁ the present.
        work = project_rows(*jax.tree.map(jnp.abs, (gradient, fields)))
        drift = jnp.abs(energy[1] - energy[0])
        round_off = 1e3 * jnp.finfo(drift.dtype).eps * jnp.abs(energy[0])
        return ~(drift <= jnp.maximum(3 * work[0].sum(), work[1, 1] / 100) + round_off)

    return devices.anywhere(grown & jax.lax.map(gained_energy, jnp.arange(len(sizes))), axis)


def factors_ran_away(
    system: System, params: PyTree, casimirs: Array, saved: Factors, axis: str | None = None
) -> Bool[Array, " times"]:
    """`ran_away` for the factors at the saved times. Only one sample is ever lifted."""
    casimirs, saved = constant((casimirs, saved))

    def fields_of(times: Array, sample: Array) -> Fields:
        c = dot(saved.amplitudes[times, None, :, sample], saved.modes[times])[:, 0]
        moving = system.frame.decode(c)
        still = lift_rows(casimirs[:, sample], system.frame.kernel(moving))
        return tuple(map(jnp.add, moving, still))

    return ran_away(system, params, (jnp.abs(saved.amplitudes) ** 2).sum(axis=1), fields_of, axis)


def constant(tree: PyTree) -> PyTree:
    """Hide a check's inputs from differentiation."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
