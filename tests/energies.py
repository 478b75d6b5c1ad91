"""Energies of many builds on one line of points, for the tests of the sampled evaluator."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

import dynrb_jax as drb
from dynrb_jax.problem.problem import with_frame

N = 96
X = np.linspace(-6, 6, N, endpoint=False)
DX = X[1] - X[0]
K = 2 * np.pi * np.fft.fftfreq(N, DX)

_random = np.random.default_rng(0)
_EDGES = np.stack([np.arange(N), (np.arange(N) + 1) % N], axis=1)[_random.permutation(N)]
_DIFFERENCE = (np.roll(np.eye(N), 1, axis=1) - np.eye(N)) / DX
_SPARSE = sparse.BCOO.fromdense(_DIFFERENCE)
_WAVES = np.cos(np.outer(np.arange(1, 5), X) * np.pi / 6)
_LAYERS = [_random.normal(size=shape) / shape[0] ** 0.5 for shape in ((1, 6), (6, 6), (6,))]


def samples(count, seed, wide=False):
    random = np.random.default_rng(seed)
    ranges = {"a": (0.6, 1.0), "w": (0.4, 0.7), "g": (0.8, 1.2)}
    params = {name: random.uniform(*limits, count) for name, limits in ranges.items()}
    params["xi"] = random.uniform(-0.05, 0.05, (count, len(_WAVES)))
    return params | ({"field": 1 + params["xi"] @ _WAVES} if wide else {})


def bump(s):
    return s["a"] * jnp.exp(-s["w"] * X**2)


def slope(q):
    return (jnp.roll(q, -1) - q) / DX


def elastic(q):
    return jnp.sum(slope(q) ** 2) / 2


def stencil(q, s):
    return elastic(q) + s["g"] * jnp.sum(1 - jnp.cos(q))


def spectral(q, s):
    derivative = jnp.fft.irfft(1j * K[: N // 2 + 1] * jnp.fft.rfft(q), N)
    return s["g"] * jnp.sum(jnp.sqrt(1 + derivative**2))


def index_table(q, s):
    stretch = (q[_EDGES[:, 1]] - q[_EDGES[:, 0]]) / DX
    return jnp.sum(stretch**2 / 2 + s["g"] * stretch**4 / 8)


def convolution(q, s):
    smoothed = jnp.convolve(q**2, np.hanning(9) / 4, mode="same")
    return elastic(q) + s["g"] * jnp.sum(q**2 * smoothed) / 4


def nested_sums(q, s):
    return elastic(q) + 4 * jnp.exp(s["g"] * (slope(q) @ slope(q)) / 20)


def kinks(q, s):
    wall = jnp.maximum(q - 0.2, 0) ** 3 + jnp.where(X > 0, jnp.abs(q) ** 2.5, jax.nn.softplus(q))
    return elastic(q) + s["g"] * jnp.sum(wall) / 4


def branches(q, s):
    local = jax.lax.cond(s["g"] > 0, lambda: s["g"] * jnp.sum(q**4), lambda: jnp.sum(q**2))
    return elastic(q) + local / 4


def network(q, s):
    first, second, last = _LAYERS
    return elastic(q) + s["g"] * jnp.sum(jnp.tanh(jnp.tanh(q[:, None] @ first) @ second) @ last)


def sparse_matrix(q, s):
    return jnp.sum(jnp.cosh(s["g"] * (_SPARSE @ q)))


def random_field(q, s):
    return jnp.sum(jnp.exp(s["xi"] @ _WAVES) * slope(q) ** 2 / 2 + q**4 / 4)


def linear(q, s):
    return elastic(q) - jnp.sin(s["g"]) * (np.exp(-(X**2)) @ q)


def wide_coefficient(q, s):
    return elastic(q) + jnp.sum(jnp.roll(s["field"], 1) * (1 - jnp.cos(q)))


def load(q, s):
    return elastic(q) + jnp.sum(q**4) / 4 - s["field"] @ q


def ranked(q, s):
    return elastic(q) + 3 * s["g"] * jnp.sort(q * np.cos(3 * X) - s["w"] * jnp.sin(X)) @ np.cos(
        5 * X
    )


FITTED = (
    stencil,
    spectral,
    index_table,
    convolution,
    nested_sums,
    kinks,
    branches,
    network,
    sparse_matrix,
    random_field,
    linear,
    wide_coefficient,
)
# One for each layout of islands: none, three levels, a second shape, and a wide input. For the
# others, the rule of a single stage is tested, which costs far less to compile.
RUN_WHOLE = (linear, nested_sums, network, wide_coefficient)


def unbalanced(potential):
    return drb.Problem(
        lambda q, p, s: jnp.sum(p**2) / 2 + potential(q, s), lambda s: (bump(s), 0 * bump(s))
    )


@functools.cache
def _frame():
    return drb.balance(unbalanced(stencil), samples(4, 0), by="fourier").frame


def wave(potential):
    """One set of coordinates serves for all, which saves compiling `balance` for each."""
    return with_frame(unbalanced(potential), _frame())


class _Trainable(eqx.Module):
    strengths: jax.Array

    def __call__(self, q, p, s):
        wells = s["g"] * jnp.sum(self.strengths * (1 - jnp.cos(q)))
        return jnp.sum(p**2) / 2 + elastic(q) + wells


def trainable(strengths):
    return drb.Problem(_Trainable(strengths), lambda s: (bump(s), 0 * bump(s)))
