"""The monomials in which the gradient of a polynomial H is expanded."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.chunks import chunk_size
from ..problem.graphs import gradient_of
from ..problem.system import System
from ..tracing.terms import Powers

# Past these, the tables of the expansion grow large, and polarisation loses digits.
MOST_MONOMIALS = 50_000
MOST_DEGREE = 8


@dataclasses.dataclass(frozen=True)
class Monomials:
    """Products of variables that come in groups: the coordinates, then each leaf of `params`.

    `sizes` counts the variables of each group, and is zero for a leaf that does not enter. Each
    entry of `blocks` gives a degree for each group, and stands for all products of those degrees.
    """

    sizes: tuple[int, ...]
    blocks: tuple[Powers, ...]

    @classmethod
    def of_gradient(cls, terms: frozenset[Powers], directions: int, params: PyTree) -> "Monomials":
        """The monomials of ∇H, given the degrees of its terms."""
        widths = [math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(params)]
        blocks = sorted(terms) or [(0,) * (1 + len(widths))]
        used = [any(powers) for powers in zip(*blocks, strict=True)][1:]
        sizes = (width * enters for width, enters in zip(widths, used, strict=True))
        return cls((directions, *sizes), tuple(blocks))

    @property
    def count(self) -> int:
        return sum(
            math.prod(math.comb(n + k - 1, k) for n, k in zip(self.sizes, block, strict=True) if k)
            for block in self.blocks
        )

    def chunk_size(self, dtype: np.dtype) -> int:
        return chunk_size(self.count * dtype.itemsize, fewest=512)

    def factors(self, block: Powers) -> np.ndarray:
        """For each monomial of the block, the indices of its factors among all the variables."""
        return _factors(self.sizes, block)

    def parameters(self, params: PyTree) -> Float[Array, "parameters samples"]:
        """The entries of `params` that are variables."""
        leaves = jax.tree.leaves(params)
        used = [leaf for leaf, size in zip(leaves, self.sizes[1:], strict=True) if size]
        rows = [leaf.reshape(len(leaf), -1).T for leaf in used]
        return jnp.concatenate(rows) if rows else jnp.zeros((0, len(leaves[0])))

    def __call__(self, variables: Float[Array, "variables samples"]) -> Float[Array, "m samples"]:
        # A last variable of one brings all monomials to one degree, so that one kernel makes them.
        variables = jnp.pad(variables, ((0, 1), (0, 0)), constant_values=1)
        degree = max(1, *map(sum, self.blocks))
        factors = np.concatenate(
            [
                np.pad(self.factors(block), ((0, 0), (0, degree - sum(block))), constant_values=-1)
                for block in self.blocks
            ]
        )
        first, *rest = (variables[column % len(variables)] for column in factors.T)
        return math.prod(rest, start=first)


def find_monomials(system: System, params: PyTree, directions: int) -> Monomials | str:
    """The monomials of ∇H; or why the polynomial evaluator cannot be used."""
    if system.degree is None:
        return "the problem declares no `degree`"
    if not (gradient := gradient_of(system, params)).is_polynomial:
        return "H is not visibly a polynomial in the state and the parameters that multiply it"
    monomials = Monomials.of_gradient(gradient.terms, directions, params)
    if monomials.count <= MOST_MONOMIALS and gradient.degree <= MOST_DEGREE:
        return monomials
    return (
        f"H has degree {gradient.degree} and {monomials.count} monomials at this rank, and the "
        f"limits are {MOST_DEGREE} and {MOST_MONOMIALS}"
    )


@functools.lru_cache(maxsize=64)
def _factors(sizes: tuple[int, ...], block: Powers) -> np.ndarray:
    groups = (
        itertools.combinations_with_replacement(range(end - size, end), degree)
        for end, size, degree in zip(itertools.accumulate(sizes), sizes, block, strict=True)
    )
    rows = [sum(parts, ()) for parts in itertools.product(*groups)]
    return np.array(rows, np.int32).reshape(len(rows), sum(block))


class Polarization(NamedTuple):
    """The coefficient of each monomial of a block, as a weighted sum of derivatives at zero.

    Derivative j is taken along the combination `points[j]` of the directions, as often as the
    block's degree, and once by each of `parameters[j]`.
    """

    points: Int[np.ndarray, "derivatives directions"]
    parameters: Int[np.ndarray, "derivatives k"]
    terms: Int[np.ndarray, "monomials terms"]
    weights: Float[np.ndarray, "monomials terms"]


@functools.lru_cache(maxsize=64)
def polarize(sizes: tuple[int, ...], block: Powers) -> Polarization:
    """For f homogeneous of degree d, Dᵈf[u₁, …, u_d] = Σ_S (−1)^(d − |S|) f(Σ_S uᵢ)."""
    factors, degree, directions = _factors(sizes, block), block[0], sizes[0]
    subsets = np.array(list(itertools.product((1, 0), repeat=degree))[: max(1, 2**degree - 1)], int)
    points = subsets @ np.eye(directions, dtype=int)[factors[:, :degree]]
    # f(cu) = cᵈ f(u), so multiples of one point need only one evaluation.
    multiple = np.maximum(np.gcd.reduce(points, axis=2), 1)
    parameters = np.repeat(factors[:, None, degree:] - directions, len(subsets), axis=1)
    keys = np.concatenate([points // multiple[..., None], parameters], axis=2)
    keys, terms = np.unique(keys.reshape(multiple.size, -1), axis=0, return_inverse=True)
    # The Taylor coefficient of x^α is the derivative over α!, and f is the derivative over d!.
    repeats = np.tril(factors[:, :, None] == factors[:, None, :]).sum(axis=2)
    weights = (-1.0) ** (degree - subsets.sum(axis=1)) * multiple.astype(float) ** degree
    weights /= math.factorial(degree) * repeats.prod(axis=1, dtype=float)[:, None]
    return Polarization(
        keys[:, :directions], keys[:, directions:], terms.reshape(multiple.shape), weights
    )
