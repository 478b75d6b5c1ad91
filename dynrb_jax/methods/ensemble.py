"""The ensemble as a method sees it: complex factors, sums over samples, two thin products.

Sample s is Σⱼ Z[j, s] W[j], so the ensemble is ZᵀW, with the modes W and the amplitudes Z both
stored as rows. Its velocity X has N × P entries, and is never formed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..coordinates import Frame, Modes
from ..core import devices
from ..core.linalg import gram, join, mix, pseudo_inverse, split, total
from ..core.rows import Fields
from ..geometry.derivatives import orthonormalize
from ..problem.system import System
from .evaluator import Coordinates, Evaluator, Rule, Time, turn

Amplitudes = Complex[Array, "rank samples"]
Square = Complex[Array, "rank rank"]
Reduced = Callable[[Amplitudes], Amplitudes]


class Factors(NamedTuple):
    modes: Modes
    amplitudes: Amplitudes


class Factored(NamedTuple):
    """Z = R V, where the rows of V are orthonormal under the weights."""

    r: Square
    v: Amplitudes
    r_inverse: Square


class Measure(eqx.Module):
    """The weights of the samples on this device, and the only way to the other devices' samples.

    The weights of all devices sum to one.
    """

    weights: Float[Array, " samples"]
    _axis: str | None = eqx.field(static=True)

    def __init__(self, weights: Float[Array, " samples"], axis: str | None = None):
        self.weights = weights / total(weights.sum(), axis)
        self._axis = axis

    @property
    def steers(self) -> Bool[Array, " samples"]:
        """False for a weight so small that the sample is lost in Q. It rides along on R⁺."""
        return self.weights > jnp.finfo(self.weights.dtype).eps * self.weights.max()

    @property
    def device(self) -> ArrayLike:
        """The number of this device, from zero."""
        return 0 if self._axis is None else jax.lax.axis_index(self._axis)

    def total(self, x: Array) -> Array:
        """The sum over the devices."""
        return total(x, self._axis)

    def gather(self, x: Any) -> Any:
        """Each device's value, stacked."""
        return devices.gather(x, self._axis)

    def gram(self, a: Amplitudes, b: Amplitudes) -> Square:
        return self.total(gram(a, b * self.weights))

    def factor(self, z: Amplitudes, once: bool = False) -> Factored:
        steers = self.steers
        root = jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1)) * (self.weights > 0)
        r, q = orthonormalize(z * root, root, self._axis, once)
        r_inverse = pseudo_inverse(r)
        v = q * (1 / jnp.where(steers, root, 1))
        v = devices.when(~steers.all(), lambda v: jnp.where(steers, v, mix(r_inverse, z)), v)
        return Factored(r, v, r_inverse)


class Ensemble(eqx.Module):
    system: System
    evaluator: Evaluator
    measure: Measure
    casimirs: Float[Array, "casimirs samples"]

    @property
    def frame(self) -> Frame:
        return self.system.frame

    def products(
        self, w: Modes, z: Amplitudes, v: Amplitudes, t: Time
    ) -> tuple[Amplitudes, Modes, Rule]:
        """G, which is X projected on the modes; X projected on the rows of `v`; and G's rule."""
        projected, combined, rule = self.evaluator.products(
            *self.real_factors(Factors(w, z)), split(v.conj() * self.measure.weights), t
        )
        combined = tuple(join(self.measure.total(field)) for field in combined)
        return turn(projected, len(w)), self.frame.force(combined), rule

    def restrict(self, w: Modes, t: Time) -> tuple[Reduced, Rule]:
        """G as a function of the amplitudes, for these modes; and its rule."""
        project, rule = self.evaluator.restrict(self.frame.directions(w), t)

        def reduced(z: Amplitudes) -> Amplitudes:
            return turn(project(coordinates(z, self.casimirs)), len(w))

        return reduced, rule

    def real_factors(self, factors: Factors) -> tuple[Fields, Coordinates]:
        """The basis in the user's coordinates, and each sample's coordinates in it."""
        return self.frame.directions(factors.modes), coordinates(factors.amplitudes, self.casimirs)


def coordinates(
    z: Amplitudes, casimirs: Float[Array, "casimirs samples"]
) -> Float[Array, "directions samples"]:
    """The real coordinates that go with `Frame.directions`."""
    return jnp.concatenate([split(z), casimirs])


def normal_part(rows: Modes, modes: Modes) -> Modes:
    """What is left of `rows` outside the span of the orthonormal `modes`."""
    return rows - mix(gram(rows, modes), modes)
