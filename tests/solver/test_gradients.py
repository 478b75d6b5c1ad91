"""Derivatives against central differences, the full model, and closed forms.

Compiling takes nearly all the time, so each case combines several features.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import dynrb_jax as drb
from dynrb_jax import geometry
from dynrb_jax.core import chunks, qr

HUMPS = {"alpha": (0.1, 0.15), "beta": (0.2, 1.5)}


def score(fields):
    """A smooth function that treats every sample and grid point differently."""
    phases = (np.arange(u.size).reshape(u.shape) for u in jax.tree.leaves(fields))
    return sum(jnp.sin(u + a).sum() for u, a in zip(jax.tree.leaves(fields), phases, strict=True))


def difference(function, x, direction, h=1e-4):
    """The central difference of fourth order."""

    def at(t):
        return np.asarray(function(jax.tree.map(lambda a, d: a + t * h * d, x, direction)))

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


def directions(x):
    """A random direction for each leaf in turn, so that a large derivative hides no small one."""
    leaves, tree = jax.tree.flatten(x)
    rng = np.random.default_rng(0)
    for moved in leaves:
        yield tree.unflatten([(a is moved) * a * rng.normal(size=np.shape(a)) for a in leaves])


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def check(function, x, mode):
    """Compare forward mode, reverse mode or both with central differences."""

    @jax.jit
    def run(x, direction):
        if mode == "forward":
            value, slope = jax.jvp(function, (x,), (direction,))
            return value, jnp.stack([slope])
        value, linear = jax.linearize(function, x) if mode == "both" else jax.vjp(function, x)
        (gradient,) = (jax.linear_transpose(linear, x) if mode == "both" else linear)(1.0)
        slope = ravel_pytree(gradient)[0] @ ravel_pytree(direction)[0]
        return value, jnp.stack([slope, linear(direction)] if mode == "both" else [slope])

    x = jax.tree.map(lambda a: np.array(a, float), x)
    for direction in directions(x):
        expected = difference(lambda x, d=direction: run(x, d)[0], x, direction)
        assert abs(expected) > 1e-9
        assert_allclose(run(x, direction)[1], expected, rtol=1e-6)


@functools.cache
def water(points=24):
    return drb.balance(drb.models.shallow_water(points), humps())


def humps(count=8, seed=0):
    return drb.models.random_parameters(count, seed=seed, **HUMPS)


class Chain(eqx.Module):
    """Its H depends on an array of its own, and on the parameter g."""

    springs: jax.Array

    def __call__(self, q, p, params):
        stretch = jnp.roll(q, 1) - q
        return jnp.sum(p**2 + q**2 + self.springs * stretch**2 + params["g"] * q**3 / 3) / 2


def chain(springs):
    return drb.Problem(Chain(springs), systems.chain().initial, degree=3)


SPRINGS = np.linspace(0.8, 1.2, 12)
WEIGHTS = np.linspace(0.5, 2, 8)


def solved(problem, params, weights, end, **options):
    return drb.solve(problem, params, [0, end], dt=end / 3, weights=weights, **options).lift()


def stepped(problem, params, weights, end, rank, **options):
    def advance(state, _):
        return drb.step(problem, params, state, end / 3, **options)

    state = drb.init(problem, params, rank=rank, weights=weights)
    return drb.lift(problem, jax.lax.scan(advance, state, length=3)[0])


def fitted(problem, params, weights, end, **options):
    surrogate = drb.fit(problem, params, [0, end], dt=end / 3, weights=weights, **options)
    return surrogate(jax.tree.map(lambda x: (x[:3] + x[3:6]) / 2, params)).lift()


CAYLEY, EXP = drb.MuntheKaas("cayley"), drb.MuntheKaas("exp")


def name(value):
    if isinstance(value, drb.PartitionedRK):
        return f"PartitionedRK{value.order}-{getattr(value.basis, 'coordinates', 'tangent')}"
    return type(value).__name__ if isinstance(value, eqx.Module) else None


@pytest.mark.parametrize(
    ("method", "evaluator", "route", "mode"),
    [
        (drb.ProjectedRK(), "polynomial", fitted, "both"),
        (drb.PartitionedRK(2), "lifted", solved, "reverse"),
        (drb.PartitionedRK(3, CAYLEY), "lifted", solved, "forward"),
        (drb.EnergyConserving(), "lifted", solved, "reverse"),
    ],
    ids=name,
)
@pytest.mark.slow
def test_balanced_shallow_water(method, evaluator, route, mode):
    problem = water()

    def loss(params):
        return score(route(problem, params, None, 0.3, rank=2, method=method, evaluator=evaluator))

    check(loss, humps(), mode)


@pytest.mark.parametrize(
    ("method", "evaluator", "route", "mode"),
    [
        (drb.ProjectedRK(2), "lifted", stepped, "both"),
        (drb.PartitionedRK(2, EXP), "polynomial", fitted, "reverse"),
        (drb.PartitionedRK(3), "lifted", solved, "reverse"),
        (drb.EnergyConserving(), "lifted", stepped, "forward"),
    ],
    ids=name,
)
@pytest.mark.slow
def test_parameters_in_h_arrays_of_a_module_weights_and_the_step(method, evaluator, route, mode):
    def loss(x):
        options = {"rank": 2, "method": method, "evaluator": evaluator}
        end = x.get("end", 0.15)
        return score(route(chain(x["springs"]), x["params"], x["weights"], end, **options))

    x = {"params": systems.chain_params(8), "springs": SPRINGS, "weights": WEIGHTS}
    check(loss, x | {"end": 0.15} if route is stepped else x, mode)


@pytest.mark.slow
def test_a_poisson_problem_under_a_tolerance_through_a_lifted_surrogate():
    params = drb.models.random_parameters(8, a=(0.45, 0.55), w=(0.45, 0.55))
    problem = drb.balance(drb.models.kdv(32), params)

    def loss(params):
        options = {"method": drb.ProjectedRK(2), "evaluator": "lifted", "tol": 2e-3}
        surrogate = drb.fit(problem, params, [0, 0.2], rank=4, dt=0.1, **options)
        solution = surrogate(jax.tree.map(lambda x: (x[:3] + x[3:6]) / 2, params))
        # The tolerance must hide some modes, or it would not be tested.
        return jnp.where(solution.ranks[-1] < 4, score(solution.lift()), jnp.nan)

    check(loss, params, "reverse")


@pytest.mark.slow
def test_cholesky_qr_several_chunks_and_blocks_of_steps(monkeypatch):
    """The routes of a large run, on shapes that no other test has compiled."""
    monkeypatch.setattr(qr, "_SMALL", 0)
    monkeypatch.setattr(chunks, "_CPU_BYTES", 0)
    problem, params, rank = water(30), humps(35), 3
    assert 2 * chunks.chunk_size(2 * 30 * 8) < 35

    def loss(params):
        options = {"method": drb.ProjectedRK(2), "evaluator": "lifted"}
        solution = drb.solve(problem, params, [0, 0.2, 0.67], rank=rank, dt=0.01, **options)
        return score([solution.lift(index)[0][:, ::3] for index in (1, 2)])

    check(loss, params, "reverse")


@pytest.mark.slow
def test_a_hessian_vector_product():
    def loss(params):
        options = {"rank": 2, "method": drb.ProjectedRK(2), "evaluator": "lifted"}
        return score(solved(chain(SPRINGS), params, None, 0.3, **options))

    params = systems.chain_params(8)
    direction = jax.tree.map(lambda *leaves: sum(leaves), *directions(params))
    run = jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (direction,)))
    expected = difference(lambda x: flat(run(x)[0]), params, direction, h=2e-3)
    assert systems.distance(flat(run(params)[1]), expected) < 1e-6 * np.linalg.norm(expected)


ANGLES = 2 * np.pi * np.arange(16) / 16
WAVES = np.exp(1j * np.outer([0, 1, -1], ANGLES))


def waves(params):
    """Three orthogonal waves of one norm, so that the singular values are those of `params`."""
    c = params["amplitudes"] @ WAVES
    return c.real, c.imag


WAVE_PROBLEM = drb.Problem(systems.chain_energy, waves)


@jax.jit
@jax.grad
def reduced_gradient(params):
    return score(drb.solve(WAVE_PROBLEM, params, [0, 0.2], rank=8, dt=0.02).lift())


@jax.jit
@jax.grad
def full_gradient(params):
    q, p = drb.baselines.full_model(WAVE_PROBLEM, params, [0, 0.2], dt=0.005)
    return score((q[-1], p[-1]))


def degenerate_amplitudes(kind):
    rows = np.random.default_rng(0).normal(size=(12, 3))
    if kind == "repeated samples":
        rows = np.vstack([rows[:9], rows[:3]])
    return 0.2 * (np.linalg.qr(rows)[0] if kind == "equal singular values" else rows / 3)


@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["spare rank", "repeated samples", "equal singular values"])
def test_degenerate_data_has_the_full_models_gradient(kind):
    params = {"amplitudes": degenerate_amplitudes(kind), "g": np.ones(12)}
    actual, expected = (f(params)["amplitudes"] for f in (reduced_gradient, full_gradient))
    assert systems.distance(actual, expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.slow
def test_reduced_error_is_the_distance_from_the_full_model_and_has_its_gradient():
    problem, params = systems.chain(), systems.chain_params(8)
    options = {"rank": 2, "dt": 0.1, "method": drb.ProjectedRK(2)}
    # Not under `jit`: with concrete values, the checks take another route.
    run = jax.value_and_grad(
        lambda p: drb.reduced_error(problem, p, [0, 0.3], full_dt=0.002, **options)
    )

    def independent(params):
        lifted = drb.solve(problem, params, [0, 0.3], **options).lift()
        return systems.distance(systems.stacked(lifted), systems.exact(problem, params, 0.3))

    direction = jax.tree.map(lambda *leaves: sum(leaves), *directions(params))
    value, gradient = run(params)
    assert_allclose(value, independent(params), rtol=1e-8)
    assert_allclose(
        flat(gradient) @ flat(direction), difference(independent, params, direction), 1e-6
    )

    # At rest both models are exactly zero, where the square root has no derivative.
    value, gradient = run(params | {"a": np.zeros(8)})
    assert value == 0
    assert not flat(gradient).any()

    with pytest.raises(RuntimeError, match="blew up"):
        run(params | {"a": 100 * params["a"]})


@pytest.mark.slow
def test_the_memory_of_reverse_mode_grows_as_the_square_root_of_the_steps():
    problem, params = water(256), humps()
    state = drb.init(problem, params, rank=2)

    def memory(steps):
        def loss(amplitudes):
            start = dataclasses.replace(state, amplitudes=amplitudes)
            options = {"method": drb.ProjectedRK(2), "start": start}
            return score(drb.solve(problem, params, [0, 1], rank=2, dt=1 / steps, **options).lift())

        return jax.jit(jax.grad(loss)).lower(state.amplitudes).compile().memory_analysis()

    few, many = (memory(steps).temp_size_in_bytes for steps in (100**2, 400**2))
    assert 2 < many / few < 4.2
    assert many < 4 * 400 * (state.modes.nbytes + state.amplitudes.nbytes)


@pytest.mark.parametrize(("points", "samples"), [(9, 6), (6, 9)])
def test_complex_svd_has_the_derivative_of_its_span(points, samples):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 6, 2)) @ [1, 1j])[0] for n in (points, samples))
    direction = rng.normal(size=(2 * points, samples))

    def by_numpy(X):
        W = np.linalg.svd(X[:points] + 1j * X[points:])[0][:, :3]
        U = np.block([[W.real, -W.imag], [W.imag, W.real]])
        return score(U @ U.T)

    def loss(X):
        U = geometry.complex_svd(X, 3)
        return score(U @ U.T)

    run = jax.jit(lambda X: jax.jvp(jax.grad(loss), (X,), (direction,)))
    for values in ([5, 4, 3, 2, 1, 0.5], [3, 3, 3, 1, 1, 1], [3, 2, 2, 0, 0, 0]):
        C = left * values @ right.conj().T
        X = np.vstack([C.real, C.imag])
        gradient, curvature = run(X)
        assert_allclose(np.vdot(gradient, direction), difference(by_numpy, X, direction), 1e-6)
        if all(values) or samples >= points:
            assert_allclose(curvature, difference(lambda X: run(X)[0], X, direction), atol=1e-6)
    assert np.isfinite(run(np.ones_like(direction))[0]).all()
