"""The ensemble as a method sees it: complex factors, sums over samples, two thin products.

Sample s is Σⱼ Z[j, s] W[j], so the ensemble is ZᵀW, with the modes W and the amplitudes Z both
stored as rows. Its velocity X has N × P entries, and is never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..core.linalg import gram, join, mix, pseudo_inverse, split, total
from ..evaluators.base import Evaluator
from ..geometry.derivatives import orthonormalize
from ..system.frames import Frame, Modes

Amplitudes = Complex[Array, "rank samples"]
Square = Complex[Array, "rank rank"]
Reduced = Callable[[Amplitudes], Amplitudes]
# Maps monomials to the velocity of split amplitudes, which is all that a new sample needs to
# compute its own G. None unless the evaluator is polynomial.
Tensor = Float[Array, "2*rank m"] | None


class Factors(NamedTuple):
    modes: Modes
    amplitudes: Amplitudes


class Factored(NamedTuple):
    """Z = R V, where the rows of V are orthonormal under the weights."""

    r: Square
    v: Amplitudes
    r_inverse: Square


class Measure(eqx.Module):
    """The weights of the samples on this device, scaled so that all devices' sum to one."""

    weights: Float[Array, " samples"]
    axis: str | None = eqx.field(static=True)

    def __init__(self, weights: Float[Array, " samples"], axis: str | None):
        self.weights = weights / total(weights.sum(), axis)
        self.axis = axis

    @property
    def steers(self) -> Bool[Array, " samples"]:
        """False for a weight so small that the sample is lost in Q. It rides along on R⁺."""
        return self.weights > jnp.finfo(self.weights.dtype).eps * self.weights.max()

    def gram(self, a: Amplitudes, b: Amplitudes) -> Square:
        return total(gram(a, b * self.weights), self.axis)

    def factor(self, z: Amplitudes) -> Factored:
        steers = self.steers
        root = jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1)) * (self.weights > 0)
        r, q = orthonormalize(z * root, root, self.axis)
        r_inverse = pseudo_inverse(r)
        v = q * (1 / jnp.where(steers, root, 1))
        v = jax.lax.cond(steers.all(), lambda: v, lambda: jnp.where(steers, v, mix(r_inverse, z)))
        return Factored(r, v, r_inverse)


class Ensemble(eqx.Module):
    frame: Frame
    evaluator: Evaluator
    measure: Measure
    casimirs: Float[Array, "casimirs samples"]
    degree: int | None = eqx.field(static=True)

    def products(self, w: Modes, z: Amplitudes, v: Amplitudes) -> tuple[Amplitudes, Modes, Tensor]:
        """G, which is X projected on the modes; X projected on the rows of `v`; and G's tensor."""
        projected, combined, tensor = self.evaluator.products(
            self.frame.directions(w),
            coordinates(z, self.casimirs),
            split(v.conj() * self.measure.weights),
        )
        combined = tuple(join(total(field, self.measure.axis)) for field in combined)
        return turn(projected, len(w)), self.frame.force(combined), _turn_tensor(tensor, len(w))

    def restrict(self, w: Modes) -> tuple[Reduced, Tensor]:
        """G as a function of the amplitudes, for these modes; and its tensor."""
        project, tensor = self.evaluator.restrict(self.frame.directions(w))

        def reduced(z: Amplitudes) -> Amplitudes:
            return turn(project(coordinates(z, self.casimirs)), len(w))

        return reduced, _turn_tensor(tensor, len(w))


def _turn_tensor(tensor: Array | None, rank: int) -> Tensor:
    return None if tensor is None else split(turn(tensor, rank))


def coordinates(
    z: Amplitudes, casimirs: Float[Array, "casimirs samples"]
) -> Float[Array, "directions samples"]:
    """The real coordinates that go with `Frame.directions`."""
    return jnp.concatenate([split(z), casimirs])


def turn(gradient: Float[Array, "directions samples"], rank: int) -> Amplitudes:
    """Hamilton's equations: ż = −i (∂H/∂Re z + i ∂H/∂Im z)."""
    return -1j * join(gradient[: 2 * rank])


def normal_part(rows: Modes, modes: Modes) -> Modes:
    """What is left of `rows` outside the span of the orthonormal `modes`."""
    return rows - mix(gram(rows, modes), modes)
