"""What can be shown about a GPU run without a GPU: the program and its chunks."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from jaxlib.mlir import ir
from solver.test_devices import row
from systems import chain_params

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_sharded_surrogate_and_its_gradient_lower_for_cuda():
    def loss(params):
        common = {"mesh": row(4), "throw": False}
        options = {"rank": 2, "dt": 1, "method": FAST, "evaluator": "polynomial"}
        surrogate = drb.fit(DENSE, params, [0, 1], **options, **common)
        return surrogate(params, **common).mean()[0].sum()

    assert_ready(for_cuda(jax.value_and_grad(loss), PARAMS))


@pytest.mark.slow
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


def is_constant(value):
    name = getattr(value.owner, "name", None)
    if name == "stablehlo.case":
        return is_constant(value.owner.operands[0])
    return name == "stablehlo.constant"


def waits(text):
    """The branches and the loops of unknown length in a lowered program.

    JAX lowers a choice by platform to a `case` on a constant, and a loop of known length to a
    `while` whose whole condition is one comparison of its counter.
    """
    with mlir.make_ir_context():
        module, branches, loops = ir.Module.parse(text), [], []

        def visit(op):
            if op.name in ("stablehlo.case", "stablehlo.if") and not is_constant(op.operands[0]):
                branches.append(op.name)
            if op.name == "stablehlo.while":
                condition = [x.operation.name for x in op.regions[0].blocks[0].operations]
                if condition != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]:
                    loops.append(condition)
            return ir.WalkResult.ADVANCE

        module.operation.walk(visit)
    return len(branches), len(loops)


def test_the_default_step_never_waits_for_the_host_but_at_one_branch():
    params = drb.models.parameter_grid(30, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    problem = drb.balance(drb.models.shallow_water(1024), params)
    state = jax.eval_shape(lambda: drb.init(problem, params, rank=4))
    traced = jax.jit(lambda state: drb.step(problem, params, state, 0.1)).trace(state)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert waits(text) == (1, 0)
    # On a CPU both kinds are cheap, and are used.
    assert min(waits(traced.lower().as_text())) > 0
