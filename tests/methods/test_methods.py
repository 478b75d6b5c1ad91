"""Each time integrator against closed forms and against the continuous reduced model."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from systems import chain, chain_energy, chain_params, distance, exact, stacked

import dynrb_jax as drb
from dynrb_jax.geometry import manifold_distance


@eqx.filter_jit
def _run(problem, params, state, dt, steps, method):
    def advance(_, state):
        return drb.step(problem, params, state, dt, method, "lifted")[0]

    return jax.lax.fori_loop(0, steps, advance, state)


def run(problem, params, rank, method, steps, end=1.0):
    """The step count is traced, so a whole study of convergence compiles once."""
    state = drb.init(problem, params, rank=rank)
    return _run(problem, params, state, jnp.array(end / steps), jnp.array(steps), method)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@functools.cache
def continuous_model(rank):
    """Ċ = Π X(C) with dense projectors, by SciPy, for the chain in raw coordinates."""
    params = chain_params()
    q, p = jax.vmap(chain().initial)(params)
    u, s, vh = np.linalg.svd(q + 1j * p)
    gradient = jax.jit(jax.vmap(jax.grad(chain_energy, (0, 1))))

    def velocity(t, c):
        c = c.reshape(q.shape)
        by_q, by_p = gradient(c.real, c.imag, params)
        x, (u, _, vh) = np.asarray(by_p) - 1j * np.asarray(by_q), np.linalg.svd(c)
        return (x - u[:, rank:] @ u[:, rank:].conj().T @ x @ vh[rank:].conj().T @ vh[rank:]).ravel()

    start = u[:, :rank] * s[:rank] @ vh[:rank]
    end = solve_ivp(velocity, (0, 1), start.ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return stacked((end.real.reshape(q.shape), end.imag.reshape(q.shape)))


METHODS = [
    drb.ProjectedRK(2),
    drb.ProjectedRK(3),
    drb.ProjectedRK(4),
    drb.PartitionedRK(2),
    drb.PartitionedRK(3),
    drb.PartitionedRK(2, drb.MuntheKaas("cayley")),
    drb.PartitionedRK(3, drb.MuntheKaas("exp")),
    drb.EnergyConserving(2),
    drb.EnergyConserving(4),
]


def name(method):
    return "".join(repr(method).split())


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.slow
def test_order_on_a_nonlinear_problem_down_to_small_steps(method):
    counts = (128, 256, 512) if method.order == 4 else (512, 1024, 2048)
    states = [run(chain(), chain_params(), 3, method, steps) for steps in counts]
    errors = [distance(stacked(drb.lift(chain(), s)), continuous_model(3)) for s in states]
    np.testing.assert_allclose(orders(errors), method.order, atol=0.25)
    assert manifold_distance(states[-1].basis) < 1e-14


@pytest.mark.parametrize("order", [2, 3, 4])
def test_order_of_the_exponential_method(order):
    params = chain_params()
    problem = drb.balance(chain(), params)
    # The same coordinates with no frequencies: plain RK4, which the test above has checked.
    plain = eqx.tree_at(lambda p: p.frame.frequencies, problem, 0 * problem.frame.frequencies)
    reference = stacked(drb.lift(plain, run(plain, params, 3, drb.ProjectedRK(), 4096)))
    states = [run(problem, params, 3, drb.ProjectedRK(order), steps) for steps in (128, 256, 512)]
    errors = [distance(stacked(drb.lift(problem, state)), reference) for state in states]
    np.testing.assert_allclose(orders(errors), order, atol=0.25)


def same_start():
    return chain_params() | {"a": np.ones(10), "b": np.ones(10)}


def repeated():
    return {name: np.tile(values[:2], 5) for name, values in chain_params().items()}


@pytest.mark.slow
@pytest.mark.parametrize("make_params", [same_start, repeated])
def test_a_rank_above_the_datas_loses_neither_accuracy_nor_order(make_params):
    params = make_params()
    reference = exact(chain(), params, 1.0)
    states = [run(chain(), params, 8, drb.ProjectedRK(), steps) for steps in (64, 128, 256, 512)]
    errors = [distance(stacked(drb.lift(chain(), state)), reference) for state in states]
    np.testing.assert_allclose(orders(errors), 4, atol=0.25)
    full = drb.baselines.full_model(chain(), params, [0, 1], dt=1 / 64)
    assert errors[0] < 2 * distance(stacked(field[-1] for field in full), reference)


@pytest.mark.slow
@pytest.mark.parametrize("method", [METHODS[3], METHODS[4], METHODS[7]], ids=name)
def test_a_deficient_rank_gives_no_nan(method):
    for params in (same_start(), repeated()):
        state = run(chain(), params, 3, method, 1024)
        reference = exact(chain(), params, 1.0)
        assert distance(stacked(drb.lift(chain(), state)), reference) < 1e-2 * distance(
            reference, 0
        )
        assert manifold_distance(state.basis) < 1e-12


@pytest.mark.parametrize("method", [drb.ProjectedRK(), drb.PartitionedRK()], ids=name)
def test_closed_form_for_a_hermitian_generator(method):
    random = np.random.default_rng(1)
    matrix = random.normal(size=(6, 6)) + 1j * random.normal(size=(6, 6))
    omega = (matrix + matrix.conj().T) / 4

    def hamiltonian(q, p, _):
        return jnp.vdot(q + 1j * p, omega @ (q + 1j * p)).real / 2

    problem, params = drb.Problem(hamiltonian, lambda s: s), tuple(random.normal(size=(2, 5, 6)))
    solution = drb.solve(problem, params, [0, 1], rank=2, dt=1e-3, method=method)
    start, end = map(drb.geometry.complex_basis, solution.basis)
    expected = expm(-1j * omega) @ start @ expm(1j * start.conj().T @ omega @ start)
    if isinstance(method, drb.ProjectedRK):
        # This method fixes only the span.
        assert distance(end @ end.conj().T, expected @ expected.conj().T) < 1e-10
    else:
        assert distance(end, expected) < 1e-5
    (q0, p0), (q, p) = solution.lift(0), solution.lift()
    assert (
        distance(q + 1j * p, (q0 + 1j * p0) @ expm(-1j * omega).T) < 10 * 1e-3**method.order + 1e-11
    )


@pytest.mark.optimised
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.slow
def test_summed_energy_is_kept_over_ten_thousand_steps(order):
    params, weights = chain_params(), np.linspace(1, 2, 10)
    method, ts = drb.EnergyConserving(order), np.linspace(0, 100, 5)
    solution = drb.solve(chain(), params, ts, rank=3, dt=0.01, method=method, weights=weights)
    energies = np.array([jax.vmap(chain_energy)(*solution.lift(i), params) for i in range(5)])
    assert np.abs(energies @ weights / (energies[0] @ weights) - 1).max() < 1e-12
    # Only the sum: each sample's own energy drifts with the error of the reduction.
    assert np.abs(energies / energies[0] - 1).max() > 1e-3


def test_the_continuous_model_conserves_the_summed_energy():
    params = chain_params()

    def energy(state):
        return jax.vmap(chain_energy)(*drb.lift(chain(), state), params).sum()

    start = energy(drb.init(chain(), params, rank=3))
    drifts = [
        abs(energy(run(chain(), params, 3, METHODS[3], n)) - start) for n in (512, 1024, 2048)
    ]
    np.testing.assert_allclose(orders(drifts), 2, atol=0.25)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_papers_error_at_rank_three():
    """A coarser grid and step than the paper's; the norm grows as the root of the grid size."""
    problem = drb.models.shallow_water(160)
    params = drb.models.parameter_grid(10, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    solution = drb.solve(problem, params, [0, 7], rank=3, dt=7e-3, method=drb.PartitionedRK())
    assert 2.5 * distance(stacked(solution.lift()), exact(problem, params, 7.0)) == pytest.approx(
        0.840, rel=0.1
    )
    assert manifold_distance(solution.basis[-1]) < 1e-12


def test_the_error_stays_within_the_papers_bound():
    """Theorem 32 of Feppon and Lermusiaux, for a quadratic H: L is then its Hessian's norm."""
    random = np.random.default_rng(2)
    stiffness, end, rank = np.linspace(0.5, 1.5, 6), 0.25, 2
    problem = drb.Problem(lambda q, p, _: jnp.sum(p**2 + stiffness * q**2) / 2, lambda s: s)
    u, _, vh = np.linalg.svd(random.normal(size=(5, 6)) + 1j * random.normal(size=(5, 6)))
    start = u * [1, 0.9, 0.02, 0.01, 0.01] @ vh[:5]

    def full(t):
        cos, sin = np.cos(np.sqrt(stiffness) * t), np.sin(np.sqrt(stiffness) * t)
        q, p = start.real, start.imag
        return (
            q * cos + p * sin / np.sqrt(stiffness) + 1j * (p * cos - q * sin * np.sqrt(stiffness))
        )

    times = np.linspace(0, end, 101)
    values = np.array([np.linalg.svd(full(t), compute_uv=False) for t in times])
    speed = np.array([distance(full(t).imag - 1j * stiffness * full(t).real, 0) for t in times])
    mu = stiffness.max() + 2 * (speed / values[:, rank - 1]).max()
    nu = stiffness.max() + speed / (values[:, rank - 1] - values[:, rank])
    missed = np.linalg.norm(values[:, rank:], axis=1)
    bound = np.trapezoid(nu * missed * np.exp(mu * (end - times)), times)

    q, p = drb.solve(problem, (start.real, start.imag), [0, end], rank=rank, dt=0.01).lift()
    u, s, vh = np.linalg.svd(full(end))
    assert (
        distance(q + 1j * p, u[:, :rank] * s[:rank] @ vh[:rank]) < bound < 0.1 * distance(start, 0)
    )


@pytest.mark.slow
def test_info_reports_the_iteration_and_what_the_tangent_space_misses():
    params = chain_params(60)
    state, info = drb.step(chain(), params, drb.init(chain(), params, rank=2), 0.01, METHODS[3])
    assert info.status == drb.Status.OK
    assert 2 < info.iterations < 20
    assert info.residual < 1e-14
    q, p = drb.lift(chain(), state)
    by_q, by_p = jax.vmap(jax.grad(chain_energy, (0, 1)))(q, p, params)
    x, (u, _, vh) = by_p - 1j * by_q, np.linalg.svd(q + 1j * p)
    missed = distance(u[:, 2:].conj().T @ x @ vh[2:].conj().T, 0) / distance(x, 0)
    assert info.missed == pytest.approx(missed, rel=0.3)
