"""A mesh changes where the samples lie, and nothing else."""

import functools
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from systems import chain, chain_energy, chain_params, stacked

import dynrb_jax as drb

TS = [0.0, 0.1, 0.2]
FAST = drb.ProjectedRK(order=2)
RUN = {"rank": 3, "dt": 0.05, "method": FAST, "evaluator": "lifted"}
# Ten samples leave four devices two spare places; eight give each fewer samples than the rank.
TEN, EIGHT = chain_params(10), chain_params(8)
# Far more samples for each device than the entries of anything that should travel.
MANY = 1000
WEIGHTS = np.array([0, 0, 0, 1, 2, 3, 1, 0.5, 2, 1])


def row(count):
    return Mesh(jax.devices()[:count], "samples")


def grid():
    return jax.make_mesh((2, 2), ("x", "y"))


def solve(params, ts=TS, **options):
    return drb.solve(chain(), params, ts, **RUN | options)


def summary(solution):
    return np.vstack(
        [stacked(solution.lift()), np.hstack(solution.mean()), np.hstack(solution.variance())]
    )


def assert_close(got, wanted):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-9, equal_nan=False)


def shares(array):
    return [shard.data.shape for shard in array.addressable_shards]


def collectives(compiled):
    """The real numbers in each array that the program sends between devices."""
    kinds = r"all-reduce|all-gather|all-to-all|reduce-scatter|collective-[a-z]+"
    results = re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", compiled.as_text())
    arrays = re.findall(r"([a-z]+)\d*\[([\d,]*)\]", " ".join(results))
    return [
        (1 + (kind == "c")) * math.prod(map(int, filter(None, shape.split(","))))
        for kind, shape in arrays
    ]


@functools.cache
def alone():
    return solve(TEN, weights=WEIGHTS)


@functools.cache
def eight_alone():
    return solve(EIGHT)


@pytest.mark.parametrize("devices", [1, 2, 4])
@pytest.mark.slow
def test_devices_give_the_result_of_one(devices):
    solution = solve(TEN, weights=WEIGHTS, mesh=row(devices))
    assert_close(summary(solution), summary(alone()))
    share = -(-10 // devices)
    assert shares(solution.states.amplitudes) == [(3, 3, share)] * devices
    assert shares(solution.states.stored_weights) == [(share,)] * devices
    assert shares(solution.basis) == [(3, 24, 6)] * devices


@pytest.mark.parametrize(
    "where",
    [
        lambda: None,
        lambda: jax.devices()[3],
        lambda: NamedSharding(Mesh(jax.devices()[2:], "other"), PartitionSpec("other")),
        lambda: NamedSharding(grid(), PartitionSpec("y")),
    ],
    ids=["numpy", "one device", "another mesh", "explicit axes"],
)
def test_params_may_lie_anywhere(where):
    params = jax.device_put(EIGHT, where()) if where() else EIGHT
    solution = solve(params, mesh=grid())
    assert_close(summary(solution), summary(eight_alone()))
    assert shares(solution.coefficients) == [(3, 2, 6)] * 4


def test_sharded_params_bring_their_mesh():
    params = jax.device_put(EIGHT, NamedSharding(grid(), PartitionSpec(("x", "y"))))
    solution = solve(params)
    assert shares(solution.coefficients) == [(3, 2, 6)] * 4
    assert_close(solution.energy(), eight_alone().energy())
    balanced = [drb.balance(chain(), each).frame for each in (params, EIGHT)]
    assert_close(*balanced)


@pytest.mark.slow
def test_inside_set_mesh():
    wanted = eight_alone()
    with jax.set_mesh(grid()):
        params = jax.device_put(EIGHT, PartitionSpec("x"))
        solution = solve(params, mesh=grid())
        inside = summary(solution)
        mean = jax.jit(lambda params: solve(params, mesh=grid()).mean())(params)
        with pytest.raises(ValueError, match="same mesh for both"):
            solve(EIGHT, mesh=row(2))
    assert_close((inside, mean), (summary(wanted), wanted.mean()))
    assert_close(summary(solution), summary(wanted))


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match="must be a `jax.sharding.Mesh`"):
        solve(TEN, mesh=jax.devices())


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(4, 2), (2, 4), (0, 4), (4, 0)])
def test_resume_on_another_mesh(before, after):
    first = solve(TEN, weights=WEIGHTS, mesh=row(before) if before else None)
    # As many times and steps as before, so that the compiled run serves again.
    options = {"start": first.state(1), "mesh": row(after) if after else None}
    second = solve(TEN, [0.1, 0.2, 0.3], **options)
    assert_close(second.lift(1), alone().lift())
    assert len(shares(second.states.amplitudes)) == (after or before)


def test_step_keeps_a_state_sharded():
    state = solve(TEN, weights=WEIGHTS, mesh=row(4)).state(1)
    for _ in range(2):
        state, info = drb.step(chain(), TEN, state, 0.05, FAST, "lifted")
    assert info.status == drb.Status.OK
    assert_close(drb.lift(chain(), state), alone().lift())
    assert shares(state.amplitudes) == [(3, 3)] * 4


def test_a_bad_sample_is_named_by_its_global_index():
    params = TEN | {"a": np.where(np.arange(10) >= 7, np.nan, TEN["a"])}
    with pytest.raises(ValueError, match="in sample 7\\."):
        solve(params, weights=WEIGHTS, mesh=row(4))


def test_a_failure_on_one_device_stops_all():
    params = TEN | {"g": np.where(np.arange(10) == 7, 1e200, TEN["g"])}
    solution = solve(params, weights=WEIGHTS, mesh=row(4), throw=False)
    assert solution.status == drb.Status.BLOW_UP
    assert np.isfinite(solution.coefficients[0]).all()
    assert np.isnan(solution.coefficients[1:]).all()


@pytest.mark.parametrize("evaluator", ["polynomial", "lifted"])
@pytest.mark.slow
def test_surrogate(evaluator):
    options = RUN | {"evaluator": evaluator, "weights": WEIGHTS}
    # New samples go as if they had weight zero, as the first three do.
    order = np.array([0, 1, 2, 2, 1, 0, 1])
    new = jax.tree.map(lambda x: x[order], TEN)
    surrogate = drb.fit(chain(), TEN, TS, mesh=row(2), **options)
    solution = surrogate(new, mesh=row(4), throw=False)
    assert_close(stacked(solution.lift()), stacked(alone().lift())[order])
    assert shares(solution.states.amplitudes) == [(3, 3, 2)] * 4

    many = jax.ShapeDtypeStruct((4 * MANY,), float)
    call = jax.jit(lambda surrogate, params: surrogate(params, mesh=row(2), throw=False))
    assert max(collectives(call.lower(surrogate, dict.fromkeys(TEN, many)).compile())) < MANY / 2

    def with_g(sample, value):
        return new | {"g": np.where(np.arange(7) == sample, value, new["g"])}

    inside = jax.tree.map(lambda x: x[3:], TEN)
    with pytest.warns(UserWarning, match="of sample 5;"):
        surrogate(inside | {"g": np.where(np.arange(7) == 5, 9, inside["g"])}, mesh=row(4))
    failed = surrogate(with_g(5, 1e200), mesh=row(4), throw=False)
    assert failed.status == drb.Status.BLOW_UP
    assert np.isfinite(failed.coefficients[0]).all()
    assert np.isnan(failed.coefficients[1:]).all()


class Springs(eqx.Module):
    stiffness: jax.Array

    def __call__(self, q, p, params):
        return chain_energy(q, p, params) + jnp.sum(self.stiffness * q**2) / 2


def loss(inputs, method, mesh):
    hamiltonian, params, weights = inputs
    problem = drb.Problem(hamiltonian, chain().initial, degree=4)
    options = RUN | {"method": method, "weights": weights, "mesh": mesh, "throw": False}
    solution = drb.solve(problem, params, [0, 0.1], **options)
    q, p = solution.lift()
    return jnp.mean(jnp.sin(q) * p) + solution.variance()[0].sum()


def assert_same_gradient(method, count, mesh, layout):
    """By H's arrays, the parameters and the weights. Returns the program for the mesh."""
    inputs = (Springs(np.linspace(0, 1, 12)), chain_params(count), np.linspace(1, 2, count))
    function = jax.jit(jax.value_and_grad(loss), static_argnums=(1, 2))
    wanted = function(inputs, method, None)
    inputs = (inputs[0], *jax.device_put(inputs[1:], NamedSharding(mesh, layout)))
    compiled = function.lower(inputs, method, mesh).compile()
    for a, b in zip(jax.tree.leaves(compiled(inputs)), jax.tree.leaves(wanted), strict=True):
        assert np.abs(np.asarray(a) - b).max() < 1e-9 * np.abs(b).max()
    return compiled


@pytest.mark.slow
def test_a_gradient_whose_traffic_is_free_of_the_sample_count():
    compiled = assert_same_gradient(FAST, 4 * MANY, row(4), PartitionSpec("samples"))
    assert max(collectives(compiled)) < MANY / 2


@pytest.mark.slow
def test_the_gradient_of_an_implicit_method():
    assert_same_gradient(drb.PartitionedRK(), 9, row(2), PartitionSpec())


@pytest.mark.slow
def test_energy_conserving_with_tol_and_an_uneven_count():
    params = chain_params(4 * MANY + 1)
    run = functools.partial(solve, method=drb.EnergyConserving(), tol=0.1, rank=4, throw=False)
    compiled = jax.jit(functools.partial(run, mesh=row(4))).lower(params).compile()
    got, wanted = compiled(params), run(params)
    assert wanted.ranks.max() < 4
    assert_close((got.lift(), got.ranks), (wanted.lift(), wanted.ranks))
    assert max(collectives(compiled)) < MANY / 2
    assert shares(got.states.amplitudes) == [(3, 4, MANY + 1)] * 4
