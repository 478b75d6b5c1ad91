"""Spare ∇H its own Fourier transforms, where the steps are in Fourier modes already.

A spectral Laplacian takes ψ to its modes and back, so each stage would make four transforms where
two will do. Such a term is linear and constant, so it is found once for each sample, as a
*multiplier* of the modes, and tested.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..core.linalg import length, noise
from ..core.rows import Fields
from ..problem.graphs import Function, gradient_of
from ..problem.system import System
from ..tracing.graph import evaluate
from .splittings import Maps, Point


class Multiplier(NamedTuple):
    """The transforms add `rates` times c to ċ."""

    rates: Complex[Array, " n"]
    # The Frobenius norm of what that misses of their operator, from one random vector.
    defect: Float[Array, ""]


def find_multiplier(
    system: System, maps: Maps, fields: Fields, sample: PyTree, t: Array
) -> Multiplier | None:
    """None if ∇H has no such transforms. Any `fields` at which it is defined will do."""
    # One norm could not test several leaves, since a small one may be fed by a large one.
    if not system.layout.is_complex or len(system.layout.shapes) > 1 or maps.omega is None:
        return None
    if not (function := _gradient_of(system, sample)).transforms:
        return None

    def added(c: Point) -> Point:
        spectra = evaluate(function.transforms, function.known(system, maps.decode(c), sample, t))
        gradient = functools.partial(local_gradient, system, fields, sample, t)
        return maps.force(jax.jvp(gradient, (spectra,), (spectra,))[1])

    random = jnp.exp(1j * np.pi * noise(maps.omega.shape, system.layout.dtype))
    rates, image = jax.vmap(added)(jnp.stack([jnp.ones_like(random), random]))
    return Multiplier(rates, length(image - rates * random))


def local_gradient(
    system: System, fields: Fields, sample: PyTree, t: Array, spectra: list[Array] | None = None
) -> Fields:
    """∇H with zeros for the results of those transforms, or else with the given `spectra`."""
    function = _gradient_of(system, sample)
    transforms = function.transforms
    spectra = spectra or [jnp.zeros(x.shape, x.dtype) for x in transforms]
    known = function.known(system, fields, sample, t) | dict(zip(transforms, spectra, strict=True))
    return tuple(function.graph.run(known))


def _gradient_of(system: System, sample: PyTree) -> Function:
    return gradient_of(system, jax.tree.map(lambda x: x[None], sample))
