"""The full model against diffrax, and the global basis against pyMOR and a dense formula."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymor.algorithms.symplectic import psd_complex_svd
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.integrate import solve_ivp
from systems import chain, chain_energy, chain_params, distance, stacked

import dynrb_jax as drb

TS = np.array([0, 0.3, 1])


def velocity(t, state, sample):
    by_q, by_p = jax.grad(chain_energy, (0, 1))(*state, sample)
    return by_p, -by_q


@pytest.fixture(scope="module")
def by_diffrax():
    def solve(sample):
        controller = diffrax.PIDController(rtol=1e-13, atol=1e-13)
        problem = (diffrax.ODETerm(velocity), diffrax.Dopri8(), 0, 1, None, chain().initial(sample))
        saveat = diffrax.SaveAt(ts=TS)
        return diffrax.diffeqsolve(
            *problem, sample, saveat=saveat, stepsize_controller=controller
        ).ys

    return jax.vmap(solve, out_axes=1)(chain_params())


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("exponential", 4), ("midpoint", 2)])
def test_the_full_model_converges_to_diffrax(method, order, by_diffrax):
    params = chain_params()
    problem = drb.balance(chain(), params)
    coarse, fine = (
        distance(
            drb.baselines.full_model(problem, params, TS, dt=dt, method=method, chunk=4), by_diffrax
        )
        for dt in (0.02, 0.01)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)
    assert fine < 100 * 0.01**order


def test_the_full_model_reports_a_blow_up():
    with pytest.raises(RuntimeError, match="blew up"):
        drb.baselines.full_model(chain(), chain_params(), [0, 100], dt=2.0)


@pytest.fixture(scope="module")
def basis():
    return drb.baselines.global_basis(chain(), chain_params(), TS, rank=5, dt=0.01, method="rk4")


def test_the_global_basis_spans_what_pymors_does(basis, by_diffrax):
    halves = [NumpyVectorSpace(12).from_numpy(np.reshape(x, (-1, 12)).T.copy()) for x in by_diffrax]
    snapshots = BlockVectorSpace([half.space for half in halves]).make_array(halves)
    theirs = psd_complex_svd(snapshots, 10).to_array().to_numpy()
    assert distance(basis @ basis.T, theirs @ theirs.T) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("evaluator", ["lifted", "polynomial"])
def test_the_global_model_is_the_galerkin_projection(basis, evaluator):
    # Fewer samples than pairs: a fixed basis sets no limit on that.
    params = chain_params(2, seed=1)
    solution = drb.baselines.global_model(
        chain(), params, [1, 2], basis=basis, dt=1e-3, evaluator=evaluator
    )

    @jax.jit
    def projected(t, z):
        state = jnp.split(z.reshape(2, -1) @ basis.T, 2, axis=1)
        return (jnp.hstack(jax.vmap(velocity, (None, 0, 0))(t, state, params)) @ basis).ravel()

    start = stacked(jax.vmap(chain().initial)(params)) @ basis
    end = solve_ivp(projected, (1, 2), np.ravel(start), rtol=1e-10, atol=1e-10).y[:, -1]
    assert distance(solution.coefficients[-1], end.reshape(2, -1)) < 1e-4
    np.testing.assert_allclose(solution.basis[-1], basis, atol=1e-15)


@pytest.mark.slow
def test_a_basis_from_fourier_snapshots_compiles_as_one_program():
    """LAPACK's column-major layout must not spread back into the FFT, which would refuse it."""
    params = drb.models.parameter_grid(4, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    problem = drb.balance(drb.models.shallow_water(200), params)

    def find(params):
        return drb.baselines.global_basis(problem, params, TS, rank=4, dt=0.1, method="exponential")

    together, apart = jax.jit(find)(params), find(params)
    assert distance(together @ together.T, apart @ apart.T) < 1e-9
