"""A true error means nothing unless the judge solves the sweep's own H, in the norm of `rtol`."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.special import ellipj

from benchmarks.sweeps import judge
from benchmarks.sweeps.cases import take
from benchmarks.sweeps.equations import EQUATIONS, hamilton
from benchmarks.sweeps.others import ALL

# Samples that lie in their traps.
TRAPPED = {"window": {"x": 0.401}, "strays": {"x": 0.701}}


@pytest.mark.parametrize("name", sorted(set(EQUATIONS) - {"many"}))
def test_the_judges_equation_is_that_of_the_sweeps_hamiltonian(name):
    problem, sample = ALL[name].problem(), take(ALL[name].params(), 1) | TRAPPED.get(name, {})

    def from_the_hamiltonian(state):
        if name != "kdv":
            system = hamilton(problem, sample)
            return system.start, system.velocity(state, 0.7)
        gradient = jax.numpy.fft.fft(jax.grad(problem.hamiltonian)(state, sample))
        slope = jax.numpy.fft.ifft(2j * np.pi * np.fft.fftfreq(128, 40 / 128) * gradient)
        return problem.initial(sample), slope.real

    def by_hand(state):
        system = EQUATIONS[name].system(sample)
        return system.start, jax.jvp(lambda h: system.advance(state, 0.7, h, 1), (0.0,), (1.0,))[1]

    def noise(like):
        real, imag = generator.normal(size=(2, *like.shape))
        return real + 1j * imag if like.dtype.kind == "c" else real

    generator = np.random.default_rng(0)
    state = jax.tree.map(noise, jax.eval_shape(lambda: EQUATIONS[name].system(sample).start))
    results = jax.jit(lambda state: (by_hand(state), from_the_hamiltonian(state)))(state)
    for ours, theirs in zip(*map(jax.tree.leaves, jax.device_get(results)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11 * abs(theirs).max())


def test_the_judge_finds_the_pendulums_closed_form_and_keeps_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_TRUTHS", str(tmp_path))
    v = np.array([1.5, 1.9, 1.7])
    params = {"v": v, "g": np.ones(3)}
    sn, cn, *_ = ellipj(np.linspace(0, 12, 41)[:, None], v**2 / 4)
    q, p = 2 * np.arcsin(v / 2 * sn), v * cn

    def error(offset):
        def lift(index, samples):
            return q[40 * index, samples, None], p[40 * index, samples, None] + offset * index

        return judge.true_error("separatrix", params, SimpleNamespace(lift=lift))

    judge.truth("separatrix", take(params, np.array([2, 0])))
    assert error(0) < 1e-5
    # All three are on disk by now, in two files.
    monkeypatch.delattr(judge, "converged")
    farthest = np.sqrt(np.mean((p - v) ** 2, axis=1)).max()
    assert error(0.1) == pytest.approx(0.1 / farthest, rel=1e-3)
