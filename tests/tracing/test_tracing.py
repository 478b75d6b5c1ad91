"""Compilations go by what a problem computes: never stale, and shared where they can be."""

import copy
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose, assert_array_equal

import dynrb_jax as drb
from dynrb_jax.problem.checks import check_system

ONE = np.ones(1)
GRID = np.array([0.5, -1.0, 2.0])
STIFFNESS = 1.0


def at_rest(a):
    return a, 0 * a


def last_q(problem):
    """q(1) from q = 1, p = 0."""
    solution = drb.solve(problem, ONE, [0, 1], rank=1, dt=1e-3, method=drb.ProjectedRK(order=2))
    return solution.lift()[0][0]


class Spring:
    k = 1.0

    def energy(self, q, p, params):
        return (p**2 + self.k * q**2) / 2


class Trainable(eqx.Module):
    k: jax.Array

    def __call__(self, q, p, params):
        return (p**2 + self.k * q**2) / 2


@jax.jit
def slope(system, params):
    """∂H/∂q at the start, through a `jit` that remembers every problem that it has seen."""
    sample = jax.tree.map(lambda x: x[0], params)
    return system.gradient(system.initial(sample), sample, 0.0)[0]


def on_grid(potential):
    return drb.Problem(lambda q, p, a: jnp.sum(potential(q)), lambda a: at_rest(a * GRID))


def slope_of(potential):
    return slope(*check_system(on_grid(potential), ONE))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_new_problem_sees_a_changed_attribute():
    spring = Spring()
    old = drb.Problem(spring.energy, at_rest)
    assert_allclose(last_q(old), np.cos(1), atol=1e-6)
    spring.k = 4.0
    assert_allclose(last_q(drb.Problem(spring.energy, at_rest)), np.cos(2), atol=1e-5)
    assert_allclose(last_q(old), np.cos(1), atol=1e-6)


def test_a_new_problem_is_new_to_the_users_own_jit(monkeypatch):
    def hamiltonian(q, p, params):
        return (p**2 + STIFFNESS * q**2) / 2

    program = jax.jit(lambda problem: slope(*check_system(problem, ONE)))
    for k in (1.0, 4.0):
        monkeypatch.setitem(globals(), "STIFFNESS", k)
        assert program(drb.Problem(hamiltonian, at_rest)) == k


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize(
    "build",
    [
        lambda k: lambda q: k * q,
        lambda k: lambda q: jnp.abs(k) * q,
        lambda k: lambda q: jax.lax.cond(q[0] > 0, lambda: k * q, lambda: q),
        lambda k: lambda q: jax.jit(lambda x: k * x)(q),
    ],
    ids=["plain", "folded", "branch", "nested"],
)
def test_an_array_that_is_changed_in_place_is_seen_by_a_new_problem_only(build, shape):
    k = np.full(shape, 7.0)
    old = on_grid(build(k))
    check_system(old, ONE)
    k[...] = 2
    assert_array_equal(slope(*check_system(old, ONE)), 7)
    assert_array_equal(slope_of(build(k)), 2)
    assert_array_equal(slope_of(build(np.full(shape, 7.0))), 7)


def test_draws_that_differ_in_their_context_never_share_a_compilation():
    start = jax.jit(lambda system: system.initial(1.0)[0])
    for partitionable in (True, False):

        def draw(a, partitionable=partitionable):
            with jax.threefry_partitionable(partitionable):
                return at_rest(a * jax.random.uniform(jax.random.key(0), (3,)))

        system, _ = check_system(drb.Problem(lambda q, p, a: q @ p, draw), ONE)
        assert_array_equal(start(system), draw(1.0)[0])


@pytest.mark.parametrize("evaluator", ["lifted", "polynomial", drb.Sampled(probes=3)], ids=str)
def test_a_tracer_in_a_closure_does_not_leak(evaluator):
    def last(k):
        def energy(q, p, a):
            return jnp.sum(p**2 + k * abs(q) ** 2) / 2

        problem = drb.Problem(energy, lambda a: at_rest(k * a * GRID), degree=2)
        run = {"rank": 1, "dt": 0.5, "method": drb.ProjectedRK(order=2), "evaluator": evaluator}
        return drb.solve(problem, np.arange(1.0, 6), [0, 1], **run).lift()[0]

    with jax.checking_leaks():
        assert jax.eval_shape(last, 2.0).shape == (5, 3)


def with_jvp(k):
    f = jax.custom_jvp(lambda q: q)
    f.defjvps(lambda change, _, q: k * change)
    return f


def with_vjp(k):
    f = jax.custom_vjp(lambda q: q)
    f.defvjp(lambda q: (q, None), lambda _, change: (k * change,))
    return f


def with_callback(k):
    def potential(q):
        return q * jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), q.dtype))

    return potential


def nested(k):
    table = np.full(3, k)
    return jax.jit(lambda q: jnp.vdot(table, q))


@pytest.mark.parametrize(
    "build",
    [
        lambda k: lambda q: k * q,
        lambda k: lambda q: np.full(3, k) * q,
        lambda k: lambda q: np.full(3, int(k)) * q,
        lambda k: lambda q: jnp.sqrt(np.full(3, k**2)) * q,
        lambda k: lambda q: jax.lax.cond(q[0] > 0, lambda: k * q, lambda: q),
        nested,
        with_jvp,
        with_vjp,
        with_callback,
    ],
    ids=["scalar", "array", "integers", "folded", "branch", "nested", "jvp", "vjp", "callback"],
)
def test_energies_that_differ_never_share_a_compilation(build):
    for k in (2.0, 3.0):
        assert_allclose(slope_of(build(k)), k)


def test_energies_that_differ_in_a_second_derivative_do_not_either():
    def potential(k):
        f = jax.custom_jvp(lambda q: q**2 / 2)
        f.defjvps(lambda change, _, q: with_jvp(k)(q) * change)
        return f

    curvature = jax.jit(jax.jacfwd(slope, 1))
    for k in (2.0, 3.0):
        assert_allclose(curvature(*check_system(on_grid(potential(k)), ONE))[:, 0], k * GRID)


def test_a_custom_rule_may_read_the_parameters():
    problem = drb.Problem(lambda q, p, k: with_jvp(k)(q), at_rest)
    assert slope(*check_system(problem, [5.0])) == 5
    solution = drb.solve(problem, [5.0], [0, 1], rank=1, dt=0.5, method=drb.ProjectedRK(order=2))
    assert_allclose(solution.lift()[1], -5)


@pytest.mark.parametrize(
    "build",
    [
        lambda k: lambda q: jnp.take(q, np.array([1, 2, 0])) * jnp.exp(GRID),
        lambda k: lambda q: jax.nn.relu(q) + with_vjp(2.0)(q),
        lambda k: lambda q: q**2 * (k * GRID),
    ],
    ids=["equal", "custom rules", "other arrays"],
)
def test_equal_energies_share_a_compilation(build):
    slope_of(build(1.0))
    with compilations() as compiled:
        slope_of(build(2.0))
    assert compiled == []


def test_equal_lambdas_share_a_solve():
    for _ in range(2):
        with compilations() as compiled:
            last_q(drb.Problem(lambda q, p, a: (p**2 + 1.0 * q**2) / 2, lambda a: (a, 0 * a)))
    assert [name for name in compiled if "slice" not in name and "squeeze" not in name] == []


def test_a_problem_is_traced_once_and_nothing_is_compiled():
    calls = []

    def initial(s):
        calls.append(s)
        return at_rest(s["a"] * GRID[:2] + s["b"] + s["shared"])

    params = {"a": np.ones(7), "b": np.arange(7), "shared": 0.5}
    with compilations() as compiled:
        problem = drb.Problem(lambda q, p, s: jnp.sum(jax.nn.relu(q) * p), initial)
        system, _ = check_system(problem, params)
        check_system(problem, params | {"a": np.ones(9), "b": np.arange(9)})
        check_system(system.problem, params)
    assert (len(calls), compiled) == (1, [])


def test_a_trainable_energy_keeps_its_gradient():
    def both(k):
        system, params = check_system(drb.Problem(Trainable(k), at_rest), ONE)
        closure, _ = check_system(on_grid(lambda q: k**2 * q), ONE)
        return slope(system, params)[0] + slope(closure, params)[0]

    assert_allclose(jax.grad(both)(3.0), 1 + 2 * 3)
    problem = drb.Problem(Trainable(jnp.array(3.0)), at_rest)
    by_problem = jax.grad(lambda problem: slope(*check_system(problem, ONE))[0])
    for _ in range(2):
        assert by_problem(problem).hamiltonian.k == 1


@pytest.mark.slow
@pytest.mark.optimised
def test_a_solution_with_a_network_leaves_jit():
    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jax.nn.softplus, key=jax.random.key(0))

    class Learned(eqx.Module):
        network: eqx.nn.MLP
        mode: str = "plain"

        def __call__(self, q, p, params):
            return p**2 / 2 + self.network(q)

    @jax.jit
    def run(a):
        problem = drb.Problem(Learned(network), lambda _: at_rest(a))
        return drb.solve(problem, ONE, [0, 0.1], rank=1, dt=0.01, method=drb.ProjectedRK(order=2))

    solution = run(0.7)
    assert_allclose(solution.energy(), network(jnp.array(0.7)), atol=1e-6)
    assert solution.problem.hamiltonian.mode == "plain"
    assert_allclose(solution.problem.hamiltonian(0.7, 2.0, None), 2 + network(jnp.array(0.7)))


def test_a_used_problem_can_be_copied_and_pickled():
    problem = drb.Problem(Spring().energy, at_rest)
    check_system(problem, ONE)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert slope(*check_system(twin, ONE)) == 1


def test_a_problem_that_is_dropped_frees_its_traces():
    problem = on_grid(lambda q: GRID * q)
    system, _ = check_system(problem, ONE)
    references = [weakref.ref(x) for x in (problem.memory, system.problem.hamiltonian)]
    del problem, system
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_start_multiplies_matrices_at_full_precision():
    problem = drb.Problem(lambda q, p, s: q @ p, lambda s: (s @ s[0], s[1]))
    system, params = check_system(problem, np.ones((1, 2, 2), np.float32))
    assert "HIGHEST" in jax.jit(type(system).initial).lower(system, params[0]).as_text()
