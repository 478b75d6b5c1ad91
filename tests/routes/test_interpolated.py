"""The interpolated route and the choice of a route, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forms import FORMS, by_scipy, rows
from forms import TS as BRIEF
from waves import RANGES, TS, WAVES, oscillators, true_error, uniform, waves

import dynrb_jax as drb
from dynrb_jax.routes.interpolated import Interpolation

solve = functools.partial(drb.solve, route="interpolated")
MANY = uniform(100_000, **RANGES)
# One problem for all kinds of parameters, which enter by these names or not at all.
SPRINGS, springs = oscillators(
    lambda s: (
        s["k"]
        * jnp.where(s["flag"], 3, 1)
        * jnp.array([1, 3, 2])[s["kind"]]
        * jnp.where(abs(s["x"] - 0.4) < 0.005, s["jump"], 1)
    ),
    lambda s: (1 + s["x"]) * jnp.where(abs(s["x"] - 0.7) < 0.0015, s["sign"], 1),
)


def samples(count=2000, **changes):
    usual = {"flag": np.zeros(count, bool), "kind": np.zeros(count, int)}
    ones = {"jump": np.ones(count), "sign": np.ones(count)}
    return uniform(count, k=(0.8, 1.2), x=(0, 1)) | usual | ones | changes


@functools.cache
def chosen():
    return drb.solve(WAVES, MANY, TS, rtol=1e-3)


@pytest.mark.optimised
def test_a_smooth_sweep_is_interpolated_from_a_few_solves():
    solution = chosen()
    some = {name: x[:300] for name, x in MANY.items()}
    q, p = waves(some, 2.0)
    assert (solution.route, solution.status) == ("interpolated", 0)
    assert 0 < solution.solved.sum() <= 100
    assert np.sqrt(np.mean((solution.lift(samples=slice(300))[1] - p) ** 2)) <= 1e-3 * p.std()
    assert drb.geometry.manifold_distance(solution.basis[-1]) < 1e-13
    last = solution.plan.history[-1]
    assert (last.route, last.solves) == ("interpolated", solution.solved.sum())
    assert f"interpolated: a fit to {last.solves} full solves" in str(solution.plan)


@pytest.mark.optimised
def test_the_same_input_gives_the_same_result_and_can_show_its_progress(capsys):
    again = drb.solve(WAVES, MANY, TS, rtol=1e-3, progress=True)
    assert "route interpolated" in capsys.readouterr().err
    assert again.plan.history == chosen().plan.history
    np.testing.assert_array_equal(again.coefficients, chosen().coefficients)


def test_a_few_samples_are_simply_solved():
    plan = drb.solve(WAVES, uniform(80, **RANGES), TS, rtol=1e-3).plan
    assert "full: solving every sample costs less" in str(plan)


generator = np.random.default_rng(1)
KINDS = {
    "a grid": dict(
        zip(
            "kx",
            np.reshape(np.meshgrid(np.linspace(0.8, 1.2, 40), np.linspace(0, 0.3, 50)), (2, -1)),
            strict=True,
        )
    ),
    "a flag": {"flag": generator.uniform(size=2000) < 0.3},
    "categories": {"kind": generator.integers(3, size=2000)},
    "repeats": {name: np.tile(x, 4) for name, x in uniform(500, k=(0.8, 1.2), x=(0, 1)).items()},
    "decades": {"k": 10 ** generator.uniform(-4, 0.3, 2000)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_takes_every_kind_of_parameter(kind):
    params = samples(**KINDS[kind])
    solution = solve(SPRINGS, params, [0, 5], rtol=1e-3)
    assert true_error(solution, functools.partial(springs, params)) <= 1e-3
    assert solution.route == "interpolated"
    assert solution.solved.sum() < 700


def test_weights_say_where_the_error_counts():
    params = samples(k=generator.uniform(0.8, 30, 2000))
    weights = np.where(params["k"] < 3, 1, 1e-9)
    solution = solve(SPRINGS, params, [0, 5], rtol=1e-3, weights=weights)
    assert true_error(solution, functools.partial(springs, params), weights) <= 1e-3
    np.testing.assert_array_equal(solution.weights, weights)
    assert solution.solved.sum() < solve(SPRINGS, params, [0, 5], rtol=1e-3).solved.sum()


@pytest.mark.slow
@pytest.mark.parametrize("trap", [{"jump": np.full(2000, 4.0)}, {"sign": np.full(2000, -1.0)}])
def test_a_narrow_window_is_found(trap):
    params = samples(**trap)
    solution = solve(SPRINGS, params, [0, 5], rtol=1e-2)
    assert true_error(solution, functools.partial(springs, params)) <= 1e-2


@pytest.mark.slow
def test_a_stray_that_the_last_test_finds_does_not_spoil_its_neighbours():
    for seed in range(6):
        params = samples(4000, sign=np.full(4000, -1.0)) | uniform(4000, seed, k=(1, 2), x=(0, 1))
        solution = solve(SPRINGS, params, [0, 5], rtol=1e-2)
        assert true_error(solution, functools.partial(springs, params)) <= 1e-2


@pytest.mark.slow
def test_no_luck_of_the_draw_hides_the_strays_that_the_screen_shows(monkeypatch):
    class FirstDraw(Exception):
        pass

    def stop(self, drawn):
        raise FirstDraw(self.sweep.params["x"][np.union1d(drawn, self.sweep.order)])

    monkeypatch.setattr(Interpolation, "_errors_of", stop)
    for seed in range(30):
        params = samples(4000, sign=np.full(4000, -1.0)) | uniform(4000, seed, k=(1, 2), x=(0, 1))
        with pytest.raises(FirstDraw) as first:
            solve(SPRINGS, params, [0, 5], rtol=1e-2)
        assert (abs(first.value.args[0] - 0.7) < 0.0015).any()


def test_seeds_end_as_the_full_route():
    problem, closed_form = oscillators(
        lambda s: s["k"], lambda s: jax.random.normal(jax.random.key(s["seed"]))
    )
    params = uniform(300, k=(0.8, 1.2)) | {"seed": np.arange(300)}
    solution = solve(problem, params, [0, 5], rtol=1e-3)
    assert [attempt.route for attempt in solution.plan.history] == ["full"]
    assert "cannot be interpolated" in str(solution.plan)
    assert true_error(solution, functools.partial(closed_form, params)) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_problem_is_interpolated_and_its_plan_followed(name):
    form, params = FORMS[name], uniform(400, a=(0.5, 1), g=(0.2, 0.6))
    solution, some = solve(form.problem, params, BRIEF, rtol=1e-4), slice(20)
    few = {key: x[some] for key, x in params.items()}
    truth = by_scipy(form, few)
    assert solution.route == "interpolated"
    np.testing.assert_allclose(rows(solution.lift(samples=some)), truth, atol=2e-4)
    followed = drb.solve(form.problem, few, BRIEF, plan=solution.plan)
    np.testing.assert_allclose(rows(followed.lift()), truth, atol=2e-4)


@pytest.mark.slow
def test_a_turning_phase_costs_no_more_solves():
    x = np.linspace(-3, 3, 16)
    problem = drb.Problem.complex(
        lambda psi, s: jnp.sum((s["mu"] + x**2 / 10) * abs(psi) ** 2),
        lambda s: jnp.exp(-(x**2) / s["w"]) + 0j,
    )
    params = uniform(1000, mu=(0, 30), w=(1, 2))

    def closed_form(times):
        angle = np.multiply.outer(times, params["mu"][:, None] + x**2 / 10)
        return [np.exp(-(x**2) / params["w"][:, None] - 1j * angle)]

    solution = solve(problem, params, [0, 10], rtol=1e-3)
    assert true_error(solution, closed_form) <= 1e-3
    assert solution.solved.sum() <= 100


@pytest.mark.slow
def test_a_surrogate_interpolates_under_jit_vmap_and_grad_and_marks_what_is_far():
    given, new = uniform(30, **RANGES), uniform(200, 1, c=(0.92, 1.08), b=(0.55, 0.95))
    surrogate = drb.fit(WAVES, given, TS, rtol=1e-4, route="interpolated")
    assert true_error(surrogate(new), functools.partial(waves, new)) <= 1e-4
    assert true_error(surrogate.solution, functools.partial(waves, given)) <= 1e-4

    def height(c):
        return surrogate({"c": c[None], "b": jnp.array([0.7])}).lift()[0][0, 0]

    c = np.array([0.95, 1.05])
    above, below = (waves({"c": c + h, "b": [0.7, 0.7]}, 2.0)[0][:, 0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(height)))(c), (above - below) / 2e-6, 5e-3)
    with pytest.warns(UserWarning, match="sample 1"):
        far = surrogate({"c": np.array([1, 1.5]), "b": np.array([0.7, 0.7])})
    assert (far.status, far.unfitted.tolist()) == (drb.Status.UNFITTED, [False, True])


def test_fit_refuses_the_full_route():
    with pytest.raises(ValueError, match='no route "full"'):
        drb.fit(WAVES, MANY, TS, rtol=1e-3, route="full")
