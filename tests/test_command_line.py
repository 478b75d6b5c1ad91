import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.integrate import solve_ivp

import dynrb_jax as drb
from dynrb_jax.cli.cases import CASES
from dynrb_jax.cli.main import main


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


@pytest.mark.parametrize("name", CASES)
def test_each_case_gives_its_model_the_right_parameters(name):
    for dims, case in CASES[name].items():
        problem = case.model(8)
        start = jax.eval_shape(jax.vmap(lambda s: problem.initial(s)), case.sample(10))  # noqa: B023
        assert jax.tree.leaves(start)[0].shape == (10, *[8] * dims)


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


def test_a_blow_up_ends_in_one_line():
    options = "fput --points 8 --samples 2 --rank 1 --balance none --dt 100"
    command = [sys.executable, "-m", "dynrb_jax", *options.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert re.fullmatch(r"error: The solution blew up.*--dt.*\n", result.stderr)
