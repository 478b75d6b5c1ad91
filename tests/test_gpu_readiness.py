"""What can be shown about a GPU run without a GPU: the program, its chunks and its costs."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import chain_params
from test_devices import collectives, row

import dynrb_jax as drb
from dynrb_jax.core import chunks, devices
from dynrb_jax.geometry import MuntheKaas

FAST = drb.ProjectedRK(order=2)
MATRIX = np.eye(8, dtype=np.float32) + np.eye(8, k=1, dtype=np.float32)
PARAMS = jax.tree.map(np.float32, chain_params(8))


def dense_energy(q, p, params):
    return jnp.sum(p**2 + (MATRIX @ q) ** 2 + params["g"] * q**3) / 2


def dense_start(params):
    return MATRIX @ jnp.sin(params["a"] * np.arange(8, dtype=np.float32)), params["b"] * MATRIX[0]


# Both functions hold a matrix product that asks for no precision.
DENSE = drb.Problem(dense_energy, dense_start, degree=3)


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def assert_ready(text):
    products = [line for line in text.splitlines() if re.search(r"hlo\.(dot|convolution)", line)]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in text
    assert "lapack" not in text
    assert "cusolver" in text


@pytest.mark.parametrize(
    "options",
    [
        {"method": FAST, "evaluator": "lifted", "tol": 1e-3},
        {"method": drb.PartitionedRK(basis=MuntheKaas("exp")), "evaluator": "lifted"},
        {"method": drb.EnergyConserving(), "evaluator": "lifted"},
    ],
    ids=["projected", "partitioned", "conserving"],
)
def test_gradients_lower_for_cuda(options):
    def loss(params):
        solution = drb.solve(DENSE, params, [0, 1], rank=2, dt=1, throw=False, **options)
        return solution.lift()[0].sum() + solution.variance()[1].sum()

    assert_ready(for_cuda(jax.value_and_grad(loss), PARAMS))


def test_a_sharded_surrogate_and_its_gradient_lower_for_cuda():
    def loss(params):
        common = {"mesh": row(4), "throw": False}
        options = {"rank": 2, "dt": 1, "method": FAST, "evaluator": "polynomial"}
        surrogate = drb.fit(DENSE, params, [0, 1], **options, **common)
        return surrogate(params, **common).mean()[0].sum()

    assert_ready(for_cuda(jax.value_and_grad(loss), PARAMS))


@pytest.mark.parametrize(
    "method",
    [drb.ProjectedRK(), drb.PartitionedRK(order=3), drb.PartitionedRK(basis=MuntheKaas("cayley"))],
    ids=["default", "tangent", "cayley"],
)
def test_other_methods_lower_for_cuda(method):
    def run(params):
        options = {"rank": 2, "dt": 1, "method": method, "evaluator": "lifted"}
        return drb.solve(DENSE, params, [0, 1], throw=False, **options).energy()

    assert_ready(for_cuda(run, PARAMS))


def test_throwing_takes_a_host_callback():
    """So that the search for one in the other programs would find it."""
    options = {"rank": 2, "dt": 1, "method": FAST, "evaluator": "lifted"}
    run = jax.jit(lambda params: drb.solve(DENSE, params, [0], **options).basis)
    assert "callback" in run.lower(PARAMS).as_text()


@pytest.fixture
def stand_in(monkeypatch):
    """A GPU of 20 GiB beside the CPUs."""
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 20 * 2**30})
    cpus = jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", lambda backend: [gpu] if backend == "gpu" else cpus)
    return gpu


def test_chunks_follow_the_default_device(stand_in):
    assert chunks.chunk_size(1024) == 2**10
    with jax.default_device("gpu"):
        assert chunks.chunk_size(1024) == 2**18
        with jax.default_device(jax.devices()[1]):
            assert chunks.chunk_size(1024) == 2**10


def test_chunks_follow_the_mesh_and_the_data(stand_in):
    committed = jax.device_put(np.ones(4), jax.devices()[1])
    for mesh, params in [(row(4), None), (None, committed)]:
        with jax.default_device("gpu"), devices.working_on(mesh, params):
            assert chunks.chunk_size(1024) == 2**10


@pytest.mark.parametrize(
    ("evaluator", "points", "count", "n"),
    [("lifted", 1000, 8000, 16), ("polynomial", 2000, 40000, 8)],
)
def test_the_documented_costs_of_a_step(monkeypatch, evaluator, points, count, n):
    # XLA counts a loop's body once. With one chunk, the only other loop is that over the steps.
    monkeypatch.setattr(chunks, "_CPU_BYTES", 2**50)
    problem = drb.Problem(
        lambda q, p, _: jnp.sum(p**2 + q**2 + q * p**2) / 2,
        lambda a: (jnp.sin(a * jnp.arange(points)), jnp.cos(a * jnp.arange(points))),
        degree=3,
    )

    def run(params, state):
        options = {"rank": n, "dt": 1, "method": FAST, "evaluator": evaluator, "throw": False}
        return drb.solve(problem, params, [0, 1], start=state, mesh=row(4), **options).coefficients

    params = jax.ShapeDtypeStruct((count,), float)
    state = jax.eval_shape(lambda params: drb.init(problem, params, rank=n), params)
    compiled = jax.jit(run).lower(params, state).compile()

    stages, share, m = 2, count // 4, 2 * n + n * (2 * n + 1)
    operations, words = {
        "lifted": (24 * n * points * share, 12 * points * share),
        "polynomial": (8 * n * m * (share + 3 * points), 4 * m * (share + 3 * points)),
    }[evaluator]
    operations += 100 * n**2 * (points + share)
    words += 150 * n * (points + share)
    traffic = 4 * n * points + 12 * n**2
    costs = compiled.cost_analysis()
    assert costs["flops"] == pytest.approx(stages * operations, rel=0.1)
    assert costs["bytes accessed"] == pytest.approx(stages * words * 8, rel=0.25)
    assert sum(collectives(compiled)) == pytest.approx(stages * traffic, abs=100)
