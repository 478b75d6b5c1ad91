import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from dynrb_jax.cli.cases import MODELS, find_case
from dynrb_jax.cli.full import solve_reference
from dynrb_jax.cli.main import main
from dynrb_jax.cli.timing import fewest_steps, timed


def run(capsys, command, *more):
    try:
        code = main([*command.split(), *map(str, more)])
    except SystemExit as stop:
        code = stop.code
    return code, *capsys.readouterr()


def figure(label, report):
    return float(re.search(rf"^  {label}  +(\S+)", report, re.MULTILINE)[1])


def shallow_water_at(time, params, points):
    def d(u):
        return (np.roll(u, -1, axis=1) - np.roll(u, 1, axis=1)) * points / 40

    def velocity(t, y):
        h, phi = y.reshape(2, -1, points)
        return np.ravel([-d(h * d(phi)), -h - d(phi) ** 2 / 2])

    x = np.linspace(-10, 10, points, endpoint=False)
    alpha, beta = (np.asarray(params[name])[:, None] for name in ("alpha", "beta"))
    h = 1 + alpha * np.exp(-beta * x**2)
    result = solve_ivp(velocity, (0, time), np.ravel([h, 0 * h]), rtol=1e-10, atol=1e-12)
    return result.y[:, -1].reshape(2, -1, points)


def test_the_report_and_the_picture(capsys, tmp_path, monkeypatch):
    solutions, energy = [], drb.Solution.energy
    monkeypatch.setattr(drb.Solution, "energy", lambda s: solutions.append(s) or energy(s))
    picture = tmp_path / "waves.png"
    command = "shallow-water --points 64 --samples 9 --rank 4 --dt 0.3 --final-time 2 --plot"
    code, report, errors = run(capsys, command, picture)
    assert (code, errors) == (0, "")
    assert "7 of 0.2857" in report

    params = drb.models.parameter_grid(3, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    exact = shallow_water_at(2, params, 64)
    error = np.linalg.norm(np.array(solutions[0].lift()) - exact)
    motion = np.linalg.norm([exact[0] - 1, exact[1] + 2])
    assert figure("error", report) == pytest.approx(error, rel=0.02)
    assert figure("relative error", report) == pytest.approx(error / motion, rel=0.02)
    assert figure("energy drift", report) < 1e-5
    assert figure("distance from manifold", report) < 1e-13
    assert figure("reduced model", report) > 0
    reached = [float(x) for x in re.findall(r"steps, error (\S+)", report)]
    assert len(reached) == 2
    assert max(reached) < 1.55 * error
    assert imread(picture).std() > 0.05


@pytest.mark.slow
def test_the_lattice_in_three_dimensions_with_the_sampled_evaluator(capsys, tmp_path):
    picture = tmp_path / "lattice.png"
    command = "lattice --dims 3 --points 8 --final-time 0.2 --evaluator sampled --plot"
    code, report, errors = run(capsys, command, picture)
    assert (code, errors) == (0, "")
    assert "8 x 8 x 8 points" in report
    assert re.search(r"evaluator +sampled, with a sampling error", report)
    assert figure("relative error", report) < 1e-2
    assert imread(picture).std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "route"),
    [
        ("", "full: solving every sample costs less"),
        ("--route interpolated", "interpolated: "),
        ("--route reduced", "reduced: it was asked for"),
    ],
)
def test_an_accuracy_is_asked_for_and_reached(capsys, flag, route):
    command = f"shallow-water --points 64 --samples 100 --final-time 2 --rtol 1e-3 {flag}"
    code, report, errors = run(capsys, command)
    assert (code, errors) == (0, "")
    assert re.search(rf"Plan\n +route +{route}", report)
    assert ("reduced model" in report) == route.startswith("reduced")
    assert figure("measured error", report) <= 1e-3
    assert figure("relative error", report) < 1e-2


@pytest.mark.slow
def test_the_reference_is_tightened_if_the_error_is_less_than_expected():
    problem = drb.models.shallow_water(64)
    params = drb.models.parameter_grid(10, alpha=(0.1, 0.15), beta=(0.2, 1.5))
    solution = drb.solve(problem, params, [0, 2], rtol=1e-5, route="full")
    reference = solve_reference(problem, params, solution, np.arange(100), expected=10.0)
    exact = shallow_water_at(2, params, 64)
    error = np.linalg.norm(np.array(solution.lift()) - exact)
    assert np.linalg.norm(reference.final - exact) < error / 4


@pytest.mark.parametrize(
    ("name", "dims"),
    [(name, 1) for name in MODELS]
    + [("shallow-water", 2), ("wave", 2), ("schrodinger", 2), ("lattice", 2), ("lattice", 5)],
)
def test_each_case_gives_its_model_the_right_parameters(name, dims):
    case = find_case(name, dims)
    problem = case.model(8)
    start = jax.eval_shape(jax.vmap(lambda s: problem.initial(s)), case.sample(10))
    assert jax.tree.leaves(start)[0].shape == (10, *[8] * dims)


@pytest.mark.parametrize("guess", [1, 7, 130, 5000])
@pytest.mark.parametrize("needed", [1, 2, 130, 999, 1000, 1001])
def test_the_search_finds_the_fewest_steps(guess, needed):
    exact, rough = (fewest_steps(lambda n: n >= needed, guess, 1000, within=w) for w in (0, 0.1))
    if needed > 1000:
        assert exact is rough is None
    else:
        assert exact == needed <= rough <= needed / 0.9


def test_a_long_call_is_made_once_and_a_short_one_again():
    calls, double = [], jax.jit(lambda x: 2 * x)
    once = timed(lambda x: calls.append(x) or double(x), 3, budget=0)
    assert (once.result, len(calls)) == (6, 1)
    assert once.compiling > 0
    again = timed(lambda x: calls.append(x) or double(x), 4, budget=float("inf"))
    assert (again.result, again.compiling) == (8, 0)
    assert len(calls) > 2


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "required"),
        ("ocean", "invalid choice"),
        ("wave --method euler", "invalid choice"),
        ("wave --points 1.5", "positive integer"),
        ("wave --samples 0", "positive integer"),
        ("wave --dt nan", "positive, finite"),
        ("wave --final-time -1", "positive, finite"),
        ("wave --points 2", "at least 3"),
        ("wave --balance none --dt 1e-300", "the limit"),
        ("wave --balance none --points 8 --samples 4", "`rank` must be from 1 to 4"),
        ("kdv --dims 2", "only one dimension"),
        ("wave --dims 3", "one or two dimensions"),
        ("lattice --dims 40", "too many"),
        ("wave --rtol 1e-3 --rank 4", "either it or --rank"),
        ("wave --route full", "--route needs --rtol"),
        ("wave --rtol 1e-3 --route fast", "invalid choice"),
        ("wave --rtol 0", "positive, finite"),
        ("kdv --balance modes", "Poisson structure"),
    ],
)
def test_bad_options_end_in_one_line(capsys, command, words):
    code, _, errors = run(capsys, command)
    assert code != 0
    assert errors.count("\n") == 1
    assert words in errors


def test_a_picture_that_cannot_be_made_is_reported_first(capsys, tmp_path, monkeypatch):
    def refusal(path):
        code, report, errors = run(capsys, "wave --plot", path)
        assert (code, report, errors.count("\n")) == (2, "", 1)
        return errors

    assert "cannot write" in refusal(tmp_path / "missing" / "waves.png")
    assert "ends in .png" in refusal(tmp_path / "waves.doc")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "needs matplotlib" in refusal(tmp_path / "waves.png")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_blow_up_ends_in_one_line():
    options = "fput --points 8 --samples 2 --rank 1 --balance none --dt 100"
    command = [sys.executable, "-m", "dynrb_jax", *options.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert re.fullmatch(r"error: The solution blew up.*--dt.*\n", result.stderr)
