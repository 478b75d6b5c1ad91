"""The start of riders from a pool of samples, and their steps in threads."""

import threading

import energies
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from jax.sharding import Mesh

import dynrb_jax as drb
from dynrb_jax import solver
from dynrb_jax.core import threads
from dynrb_jax.evaluators.polynomial import PolynomialRider
from dynrb_jax.evaluators.sampled import start
from dynrb_jax.problem.inputs import check_inputs
from dynrb_jax.results.job import Options, prepare

RUN = {
    "rank": 5,
    "dt": 0.025,
    "method": drb.ProjectedRK(order=2),
    "evaluator": drb.Sampled(probes=40),
}
COUNT, RARE = 3001, 1234
MANY = energies.samples(COUNT, 2)
WAVE = energies.wave(energies.stencil)


def start_error(initial, params, mesh=None):
    """The largest error of q at the start of a run."""
    problem = drb.Problem(WAVE.hamiltonian, initial)
    inputs = check_inputs(problem, params, None, mesh)
    state = prepare(inputs, [0, 1], Options(**RUN | {"rank": 7}), record=False)[0].state
    return np.abs(drb.lift(problem, state)[0] - jax.vmap(initial)(params)[0]).max()


@pytest.fixture
def on_the_grid(monkeypatch):
    """How many samples each program starts on the whole grid."""
    counts = []

    def counted(system, params, *args, project=solver.start.project):
        counts.append(len(params["a"]))
        return project(system, params, *args)

    for module in (start, solver.start):
        monkeypatch.setattr(module, "project", counted)
    return counts


def test_only_a_pool_starts_on_the_grid_and_it_holds_a_rare_start(on_the_grid):
    def initial(s):
        switch = jnp.abs(s["g"] - MANY["g"][RARE]) < 1e-12
        q = jnp.where(switch, jnp.sin(np.pi * energies.X / 2), energies.bump(s))
        return q, 0 * q

    assert start_error(initial, MANY) < 1e-4
    assert 0 < max(on_the_grid) < COUNT / 5


@pytest.mark.slow
@pytest.mark.parametrize("devices", [0, 4])
def test_a_start_that_the_pool_lacks_joins_the_basis(devices):
    extra = np.outer(np.arange(COUNT) == RARE, np.sin(np.pi * energies.X / 2))
    mesh = Mesh(jax.devices(), "samples") if devices else None

    def initial(s):
        return energies.bump(s) + s["extra"], 0 * s["extra"]

    assert start_error(initial, MANY | {"extra": extra}, mesh) < 1e-4
    with pytest.raises(ValueError, match=f"not finite in sample {RARE}"):
        start_error(initial, MANY | {"extra": np.where(extra, np.nan, 0)}, mesh)


@pytest.mark.slow
def test_a_solve_from_a_pool_and_its_gradient_are_those_of_the_lifted_evaluator():
    def last_q(shift, **options):
        params = MANY | {"w": MANY["w"] + shift}
        return drb.solve(WAVE, params, [0, 0.25], **RUN | options).lift()[0]

    before, expected, after = (last_q(h, evaluator="lifted") for h in (-1e-4, 0.0, 1e-4))
    slope, found = jax.jit(jax.grad(lambda h: ((q := last_q(h)).mean(), q), has_aux=True))(0.0)
    assert np.abs(found - expected).max() < 1e-3
    assert slope == pytest.approx(np.mean(np.subtract(after, before)) / 2e-4, rel=1e-3)


@pytest.mark.optimised
def test_threads_share_the_riders(monkeypatch, capsys):
    spring = drb.Problem(lambda q, p, k: (p**2 + k * q**2) / 2, lambda k: (1, 0), degree=2)
    surrogate = drb.fit(spring, [1, 4], [0, 0.5, 1], rank=1, dt=0.01, method=RUN["method"])
    k, workers = np.linspace(1, 4, 1003), set()
    monkeypatch.setattr(PolynomialRider, "chunk_size", lambda *_: 50)
    monkeypatch.setattr(threads, "count_cores", lambda: 3)
    ready = jax.block_until_ready
    monkeypatch.setattr(
        jax, "block_until_ready", lambda x: workers.add(threading.get_ident()) or ready(x)
    )
    q = surrogate(k, progress=True).lift()[0]
    np.testing.assert_allclose(q, np.cos(k**0.5), atol=2e-4)
    assert workers - {threading.get_ident()}
    assert "1003/1003" in capsys.readouterr().err
    with compilations() as names:
        surrogate(k[::-1].copy())
    assert not names
    with pytest.raises(RuntimeError, match="blew up at t = 0.5"):
        surrogate(np.where(np.arange(len(k)) == 750, 1e5, k))
