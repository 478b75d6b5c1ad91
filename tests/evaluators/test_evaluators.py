"""The two thin products against the dense field, and the check of `degree`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import chain, chain_params, distance, stacked

import dynrb_jax as drb
from dynrb_jax.core import chunks
from dynrb_jax.evaluators.choice import choose_evaluator
from dynrb_jax.evaluators.monomials import find_monomials
from dynrb_jax.problem.checks import check_system
from dynrb_jax.problem.inputs import Inputs, check_inputs

RANDOM = np.random.default_rng(0)
PARAMS = {
    "start": RANDOM.normal(size=(37, 2, 3, 2)),
    "g": RANDOM.uniform(1, 2, 37),
    "row": RANDOM.normal(size=(37, 2)),
}
MATRIX = RANDOM.normal(size=(6, 6))

POLYNOMIALS = {
    "constant force": (1, lambda q, p, s: jnp.sum(q - 2 * p) + 1),
    "no state": (1, lambda q, p, s: s["g"]),
    "cubic stencil": (3, lambda q, p, s: jnp.sum(q * jnp.roll(p, 1, 0) ** 2 + (q - 1) ** 2)),
    "quartic": (4, lambda q, p, s: jnp.sum(p**2 - s["g"] * (q**2 + p**2) ** 2)),
    "squared parameter": (
        2,
        lambda q, p, s: jnp.sum((s["g"] * q - s["row"]) ** 2) + jnp.log(s["g"]),
    ),
    "fixed ends": (3, lambda q, p, s: jnp.sum(jnp.diff(jnp.pad(q, 1, constant_values=1)) ** 3) / 3),
    "matrix and index": (
        4,
        lambda q, p, s: (q.ravel() @ MATRIX @ p.ravel()) ** 2 + q[np.array([2, 0])].sum(),
    ),
    "spectral": (2, lambda q, p, s: jnp.sum(jnp.fft.fft2(q + 1j * p).real ** 2)),
    "mask and jit": (6, jax.jit(lambda q, p, s: jnp.sum(jnp.where(MATRIX[:3, :2] > 0, q**6, p)))),
}


def system_of(hamiltonian, degree):
    return check_system(drb.Problem(hamiltonian, lambda s: tuple(s["start"]), degree), PARAMS)


@pytest.mark.parametrize(
    ("case", "evaluator"),
    # The lifted evaluator treats every H alike.
    [("no state", "lifted"), ("quartic", "lifted"), *((x, "polynomial") for x in POLYNOMIALS)],
)
def test_products_equal_the_dense_ones(case, evaluator, monkeypatch):
    # Three chunks, the last of them not full.
    for module in ("lifted", "monomials"):
        monkeypatch.setattr(f"dynrb_jax.evaluators.{module}.chunk_size", lambda *_, **__: 13)
    degree, hamiltonian = POLYNOMIALS[case]
    system, params = system_of(hamiltonian, degree)
    basis, x, v = tuple(RANDOM.normal(size=(2, 4, 6))), *RANDOM.normal(size=(2, 4, 37))

    @jax.jit
    def products(params, basis, x, v):
        choice = choose_evaluator(evaluator, Inputs(system, params), drb.ProjectedRK(), 2)
        chosen = choice.build(system, params)
        return chosen.products(basis, x, v, 0.0), chosen.restrict(basis, 0.0)[0](x)

    (projected, combined, _), restricted = products(params, basis, x, v)
    q, p = ((x.T @ rows).reshape(37, 3, 2) for rows in basis)
    dense = stacked(jax.jit(jax.vmap(jax.grad(hamiltonian, (0, 1))))(q, p, PARAMS))
    for found, expected in [
        (projected, np.hstack(basis) @ dense.T),
        (restricted, np.hstack(basis) @ dense.T),
        (stacked(combined), v @ dense),
    ]:
        assert distance(found, expected) <= 1e-12 * distance(expected, 0)


def test_a_parameter_adds_only_the_monomials_that_it_multiplies():
    degree, hamiltonian = POLYNOMIALS["quartic"]
    assert find_monomials(*system_of(hamiltonian, degree), 16).count == 16 + 816


@pytest.mark.parametrize(("count", "expected"), [(100, "lifted"), (10_000, "polynomial")])
def test_the_cheaper_evaluator_is_chosen(count, expected):
    params = drb.models.random_parameters(count, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    inputs = check_inputs(drb.models.shallow_water(), params, None)
    assert choose_evaluator("auto", inputs, drb.ProjectedRK(), 8).name == expected


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda q, p, s: jnp.sum(q**3),
        lambda q, p, s: jnp.sum(p**2 + 1e-30 * q**4),
        lambda q, p, s: jnp.sum(p**2 + jnp.cos(q)),
        lambda q, p, s: jnp.sum(jnp.sqrt(1 + p**2)),
        lambda q, p, s: jnp.sum(jnp.abs(q) * p),
        lambda q, p, s: jnp.sum(jnp.where(q > 0, q, 0) ** 2),
        lambda q, p, s: jnp.sum(p**2 + 1 / q),
        lambda q, p, s: jnp.sum(q**2 * p) * jnp.exp(s["g"]),
    ],
)
def test_a_false_degree_is_refused(hamiltonian):
    problem = drb.Problem(hamiltonian, lambda s: tuple(s["start"]), degree=2)
    with pytest.raises(ValueError, match="degree=2"):
        drb.solve(problem, PARAMS, [0, 1], rank=2, dt=0.1)


def test_a_false_degree_is_refused_beside_traced_arrays_flags_and_keys():
    energy = jax.tree_util.Partial(lambda g, q, p, s: p**2 - s["on"] * g * jnp.cos(q), jnp.ones(()))
    params = {"on": np.ones(2, bool), "key": jax.random.split(jax.random.key(0))}
    with pytest.raises(ValueError, match="degree=2"):
        drb.solve(drb.Problem(energy, lambda s: (1, 0), degree=2), params, [0, 1], rank=1, dt=0.1)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda q, p, s: jnp.sum(jnp.hypot(q, p) ** 2),
        lambda q, p, s: jnp.sum(p**2 / s["g"]),
        lambda q, p, s: jnp.sum(q**2 * jnp.exp(s["row"])),
    ],
)
def test_what_the_jaxpr_cannot_prove_is_lifted(hamiltonian):
    system, params = system_of(hamiltonian, 2)
    run = Inputs(system, params), drb.ProjectedRK(), 2
    assert choose_evaluator("auto", *run, recorded_steps=1).name == "lifted"
    with pytest.raises(ValueError, match="cannot apply"):
        choose_evaluator("polynomial", *run)


@pytest.mark.parametrize(
    "method",
    [drb.ProjectedRK(2), drb.PartitionedRK(), drb.EnergyConserving()],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_every_method_gives_one_result_with_both_evaluators(method):
    lifted, polynomial = (
        drb.solve(chain(), chain_params(), [0, 0.5], rank=3, dt=0.02, method=method, evaluator=name)
        for name in ("lifted", "polynomial")
    )
    assert distance(stacked(lifted.lift()), stacked(polynomial.lift())) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("evaluator", ["lifted", "polynomial"])
def test_no_array_has_the_size_of_the_ensemble(evaluator):
    points, count = 4096, 20_000
    problem = drb.models.shallow_water(points)
    params = drb.models.random_parameters(count, alpha=(0.1, 0.15), beta=(0.2, 1.5))

    def solve(params):
        method = drb.ProjectedRK(2)
        return drb.solve(
            problem, params, [0, 1], rank=4, dt=0.1, method=method, evaluator=evaluator
        )

    memory = jax.jit(solve).lower(params).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < points * count * 8 / 8


def test_chunks_cover_each_sample_once():
    values = jnp.arange(1.0, 12)
    each, total = chunks.map_chunks(lambda x, genuine: (2 * x, x @ genuine), values, 4)
    np.testing.assert_array_equal(each, 2 * values)
    assert total == 66
