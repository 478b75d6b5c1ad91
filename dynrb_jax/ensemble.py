"""The ensemble as a method sees it: complex factors, sums over samples, two thin products.

Sample s is Σⱼ Z[j, s] W[j], so the ensemble is ZᵀW, with the modes W and the amplitudes Z both
stored as rows. Its velocity X has N × P entries, and is never formed.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .evaluators import Evaluator, Gradients, PolynomialGradients
from .frames import Frame, Modes
from .geometry.derivatives import orthonormalize
from .geometry.linalg import gram, join, mix, pseudo_inverse, split, total

Amplitudes = Complex[Array, "rank samples"]
Square = Complex[Array, "rank rank"]
# Maps monomials to the velocity of split amplitudes; None unless the evaluator is polynomial.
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

    def gram(self, a: Amplitudes, b: Amplitudes) -> Square:
        return total(gram(a, b * self.weights), self.axis)

    def factor(self, z: Amplitudes) -> Factored:
        # A sample of negligible weight cannot be recovered from Q. It rides along on R⁺ instead.
        steers = self.weights > jnp.finfo(z.dtype).eps * self.weights.max()
        root = jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1)) * (self.weights > 0)
        r, q = orthonormalize(z * root, root, self.axis)
        r_inverse = pseudo_inverse(r)
        v = jnp.where(steers, q / jnp.where(steers, root, 1), mix(r_inverse, z))
        return Factored(r, v, r_inverse)


class Ensemble(eqx.Module):
    frame: Frame
    evaluator: Evaluator
    measure: Measure
    casimirs: Float[Array, "casimirs samples"]
    degree: int | None = eqx.field(static=True)

    def at(self, modes: Modes) -> "Field":
        return Field(self, self.evaluator.at(self.frame.directions(modes)), len(modes))


class Field(eqx.Module):
    """The velocity X of the ensemble, for given modes W and any amplitudes."""

    ensemble: Ensemble
    gradients: Gradients
    rank: int = eqx.field(static=True)

    def reduced(self, z: Amplitudes) -> Amplitudes:
        """G: X projected on the modes."""
        projected, _ = self.gradients.products(coordinates(z, self.ensemble.casimirs), None)
        return turn(projected, self.rank)

    def products(self, z: Amplitudes, v: Amplitudes) -> tuple[Amplitudes, Modes]:
        """G, and X projected on the rows of `v`."""
        frame, measure = self.ensemble.frame, self.ensemble.measure
        projected, combined = self.gradients.products(
            coordinates(z, self.ensemble.casimirs), split(v.conj() * measure.weights)
        )
        assert combined is not None
        combined = tuple(join(total(field, measure.axis)) for field in combined)
        return turn(projected, self.rank), frame.force(combined)

    @property
    def tensor(self) -> Tensor:
        """All that a new sample needs to compute its own G."""
        if not isinstance(self.gradients, PolynomialGradients):
            return None
        return split(turn(self.gradients.reduced, self.rank))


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
