"""Response surfaces: each sample's state as a weighted sum of a few full solves."""

import itertools

import numpy as np
from jaxtyping import Complex, Float, PyTree
from numpy.polynomial.chebyshev import chebpts1, chebvander

Weights = Float[np.ndarray, "samples solves"]
Waves = Complex[np.ndarray, "samples *grid"]


def chebyshev_nodes(ranges: dict, counts: tuple[int, ...]) -> PyTree:
    axes = [
        (low + high) / 2 + (high - low) / 2 * chebpts1(count)
        for (low, high), count in zip(ranges.values(), counts, strict=True)
    ]
    grids = np.meshgrid(*axes, indexing="ij")
    return {name: grid.ravel() for name, grid in zip(ranges, grids, strict=True)}


def chebyshev_weights(ranges: dict, counts: tuple[int, ...], params: PyTree) -> Weights:
    """For each sample, the weight of each node's solution in its interpolant."""
    weights = np.ones((1, 1))
    for x, count in zip(_standard(ranges, params), counts, strict=True):
        lagrange = chebvander(x, count - 1) @ np.linalg.inv(chebvander(chebpts1(count), count - 1))
        weights = (weights[:, :, None] * lagrange[:, None]).reshape(len(x), -1)
    return weights


def crowd_ends(ranges: dict, uniform: PyTree) -> PyTree:
    """Uniform samples, moved so that they have Chebyshev's density."""
    return {
        name: (low + high) / 2 + (high - low) / 2 * np.sin(np.pi / 2 * x)
        for (name, (low, high)), x in zip(ranges.items(), _standard(ranges, uniform), strict=True)
    }


def fit_weights(ranges: dict, degree: int, nodes: PyTree, params: PyTree) -> Weights:
    """Each solve's weight in the least-squares fit of a polynomial of this total degree."""
    every = itertools.product(range(degree + 1), repeat=len(ranges))
    powers = np.array([p for p in every if sum(p) <= degree]).T

    def terms(samples: PyTree) -> np.ndarray:
        pairs = zip(_standard(ranges, samples), powers, strict=True)
        return np.prod([chebvander(x, degree)[:, power] for x, power in pairs], axis=0)

    return terms(params) @ np.linalg.pinv(terms(nodes))


def in_phase_with(psi: Waves, others: Waves) -> Waves:
    """Each sample, turned as a whole so that it lies nearest to its partner among the `others`."""
    overlap = np.sum(psi.conj() * others, axis=tuple(range(1, psi.ndim)), keepdims=True)
    return psi * np.exp(1j * np.angle(overlap))


def _standard(ranges: dict, params: PyTree) -> list[np.ndarray]:
    """Each parameter, mapped to [−1, 1]."""
    return [
        (2 * np.asarray(params[name], float) - low - high) / (high - low)
        for name, (low, high) in ranges.items()
    ]
