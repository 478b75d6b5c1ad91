"""Products with the Hessian of H, safe from kinks and from the range of floating point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..coordinates.layout import leaf_bounds, per_leaf
from ..core.linalg import noise
from ..problem.system import System
from .typical import Stacked


class Responses(NamedTuple):
    """Each leaf's own block of the Hessian, applied to vectors, is `roots`² times `shapes`.

    The product itself may be out of range. Where a block is zero or undefined, its root is NaN.
    """

    shapes: Float[Array, "vectors fields size"]
    roots: Float[Array, "fields leaves"]


class Hessian(NamedTuple):
    """The Hessian at one state. `sizes` holds a typical magnitude for each entry of the state."""

    system: System
    state: Stacked
    sizes: Stacked
    sample: PyTree
    t: Float[Array, ""]

    def gradient(self, state: Stacked) -> Stacked:
        """Without any force: loss has no frequency, and friction may have no derivative."""
        return jnp.stack(self.system.slope(tuple(state), self.sample, self.t))

    def apply(self, direction: Stacked) -> tuple[Stacked, Stacked]:
        """The product with a direction, and its change from one point beside the state to the next.

        At zero, JAX takes the Hessian of `abs(z)**2` as zero and that of `norm(x)**2` as NaN. So
        we take it at two points close by, and extrapolate. If the two differ much, the Hessian
        vanishes or is singular at the state.
        """
        info = jnp.finfo(self.state.dtype)
        reach = float(info.eps) ** (2 / 3) * (self.sizes + jnp.abs(self.state))
        # Entries that are zero move too, by an amount whose inverse square is still finite.
        least, most = float(info.tiny) ** (1 / 3), reach.max(axis=1, keepdims=True)
        reach += jnp.where((most > 0) & (most < least), most, least)
        offsets = (
            np.array([1, 2], info.dtype)[:, None, None] * reach * noise(reach.shape, info.dtype, 7)
        )
        near, far = jax.vmap(lambda x: jax.jvp(self.gradient, (x,), (direction,))[1])(
            self.state + offsets
        )
        return near + (near - far), near - far

    def respond(self, vectors: Float[Array, "vectors size"]) -> Responses:
        """Apply the block of each leaf of each field to its part of the vectors."""
        layout, info = self.system.layout, jnp.finfo(self.state.dtype)
        fields, size = self.state.shape
        # In extreme units a product overflows or vanishes, unless the vector is scaled to suit.
        # The last length that works is kept, and 0 stands for the size of the leaf.
        extreme = 2.0 ** (3 * info.maxexp // 4)
        tries = [
            (field, leaf, start, end, length)
            for field in range(fields)
            for leaf, (start, end) in enumerate(leaf_bounds(layout))
            for length in (1 / extreme, extreme, 1, 0)
        ]
        sizes = per_leaf(jnp.max, self.sizes, layout)

        def attempt(found: Responses, row: tuple) -> tuple[Responses, None]:
            (field, leaf, start, end), length = row
            length = jnp.where(length == 0, sizes[field, leaf], length)
            entry = jnp.arange(size)
            inside = (jnp.arange(fields) == field)[:, None] & (start <= entry) & (entry < end)
            product, change = jax.vmap(self.apply)(jnp.where(inside, length * vectors[:, None], 0))
            both = jnp.abs(jnp.stack([product, change]))
            top, drift = jnp.where(
                inside, jnp.nan_to_num(both, nan=jnp.inf, posinf=jnp.inf), 0
            ).max((1, 2, 3))
            usable = (
                is_steady(top, drift) & (top > info.tiny / info.eps) & (top < info.max * info.eps)
            )
            root = jnp.where(usable, jnp.sqrt(top) / jnp.sqrt(length), found.roots[field, leaf])
            shapes = jnp.where(usable & inside, product / top, found.shapes)
            return Responses(shapes, found.roots.at[field, leaf].set(root)), None

        table = np.array(tries)
        nothing = Responses(
            jnp.zeros((len(vectors), fields, size), info.dtype), jnp.full_like(sizes, jnp.nan)
        )
        rows = tuple(table[:, :4].T.astype(np.int32)), table[:, 4].astype(info.dtype)
        return jax.lax.scan(attempt, nothing, rows)[0]


def is_steady(product: Array, change: Array) -> Array:
    """Whether the sizes of what `Hessian.apply` returns show a Hessian that is well defined."""
    return change <= product / 8


def is_positive(values: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Which values stand above the round-off of the largest."""
    return values > 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


def make_positive(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Raise those that are not positive to the smallest that is; NaN if none is."""
    positive = is_positive(values)
    smallest = jnp.where(positive.any(), values.min(where=positive, initial=jnp.inf), jnp.nan)
    return jnp.where(positive, values, smallest)
