"""Operations that are easy to misread, in runs of the sampled evaluator against the lifted one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import COEFFICIENTS, POINTWISE, bessel, bisected
from numpy.testing import assert_allclose

import dynrb_jax as drb

pytestmark = pytest.mark.slow

X = np.linspace(-8, 8, 96, endpoint=False)
PARAMS = drb.models.random_parameters(120, a=(1, 2), g=(0.8, 1.2))
RUN = {"rank": 5, "dt": 0.025, "method": drb.ProjectedRK(order=2)}
SAMPLED = drb.Sampled(probes=80)


def chain(potential, amplitude=lambda a: a):
    def energy(q, p, s, t):
        return jnp.sum(p**2 / 2 + 4 * (jnp.roll(q, -1) - q) ** 2 + potential(q, s, t))

    def start(s):
        return amplitude(s["a"]) * np.exp(-(X**2)), 0 * X

    return drb.Problem(energy, start, time_dependent=True)


def assert_as_lifted(problem, limit, **options):
    found, expected = (
        drb.solve(problem, PARAMS, [0, 0.5], evaluator=x, **RUN | options)
        for x in (SAMPLED, "lifted")
    )
    assert (found.evaluator, found.status) == ("sampled", drb.Status.OK)
    assert found.sampling_error < limit
    found, expected = np.asarray(found.lift()), np.asarray(expected.lift())
    assert np.linalg.norm(found - expected) < limit * np.linalg.norm(expected)


def test_moduli_as_the_manual_writes_them():
    x, k = X[::3], 2 * np.pi * np.fft.fftfreq(32, 0.5)

    def energy(psi, s):
        return (jnp.mean(k**2 * abs(jnp.fft.fft(psi)) ** 2) - jnp.sum(abs(psi) ** 4)) / 2

    assert_as_lifted(
        drb.Problem.complex(energy, lambda s: s["a"] * np.exp(-(x**2))), 1e-5, dt=0.005
    )


def test_pointwise_functions_that_jax_builds_from_others():
    names = ("select", "piecewise", "polyval", "interp", "own table", "erf", "sinc")

    def potential(q, s, t):
        # Squared, so that the force has no jump where a case ends.
        return sum(POINTWISE[name](q / 3 + 0.31, s["g"]) * q**2 for name in names) / 20

    def amplitude(a):
        return a + sum(COEFFICIENTS[name](a / 2) for name in ("polyval", "solve", "fori_loop")) / 9

    assert_as_lifted(chain(potential, amplitude), 1e-3)


def test_gradients_follow_custom_rules_and_branches():
    def potential(q, s, t):
        g = eqx.error_if(s["g"], s["g"] < 0, "g is negative")
        late = jax.lax.cond(t > 0.26, lambda: g * jnp.sqrt(t - 0.26) * jnp.cos(q), lambda: 0 * q)
        coefficient = jax.nn.softplus(s["theta"]) * g + bisected(s["c"]) + bessel(s["b"])
        return coefficient * (1 - jnp.cos(q)) + late

    problem = chain(potential)

    def loss(evaluator, shifts):
        theta, c, b, g = shifts[:, None] + np.outer([0, 1, 1, 1], PARAMS["g"])
        params = PARAMS | {"theta": theta, "c": c, "b": b, "g": g}
        return drb.solve(problem, params, [0, 0.5], evaluator=evaluator, **RUN).mean()[0][48]

    found = jax.jit(jax.grad(loss, 1), static_argnums=0)(SAMPLED, np.zeros(4))
    lifted = jax.jit(loss, static_argnums=0)
    expected = [(lifted("lifted", x) - lifted("lifted", -x)) / 2e-4 for x in 1e-4 * np.eye(4)]
    assert_allclose(found, expected, rtol=2e-3)


def test_a_check_of_the_parameters_sees_only_those_of_samples():
    def potential(q, s, t):
        sign = eqx.error_if(s["sign"], abs(s["sign"]) != 1, "not a sign")
        return sign * jnp.cos(q)

    params = PARAMS | {"sign": np.sign(PARAMS["g"] - 1)}
    found = drb.solve(chain(potential), params, [0, 0.1], evaluator=SAMPLED, **RUN)
    assert found.sampling_error < 1e-3
