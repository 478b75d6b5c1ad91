import subprocess
import sys

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from systems import with_failed

import dynrb_jax as drb
from dynrb_jax import models, plot

matplotlib.use("Agg")

WEIGHTS = np.arange(1.0, 10)
TS = [0, 0.5, 1]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def line():
    params = models.parameter_grid(3, c=(0.8, 1.2), beta=(0.5, 1))
    return drb.solve(models.wave(32), params, TS, rank=7, dt=0.05, weights=WEIGHTS, tol=3e-3)


def start_only(problem, params):
    """With one saved time there are no steps to compile."""
    return drb.solve(problem, params, [0], rank=2, dt=1)


@pytest.fixture(scope="module")
def plane():
    """A grid that is not square shows a transposed image."""
    q = np.random.default_rng(0).normal(size=(2, 4, 6))
    problem = drb.Problem(lambda q, p, _: jnp.sum(q**2 + p**2), lambda q: (q, 0 * q))
    return q, start_only(problem, q)


def moments(samples):
    mean = np.average(samples, axis=0, weights=WEIGHTS)
    return mean, np.average((samples - mean) ** 2, axis=0, weights=WEIGHTS) ** 0.5


def weighted_ensemble(solution, index):
    return np.hstack(solution.lift(index)) * np.sqrt(WEIGHTS)[:, None]


def test_the_mean_and_its_band(line, ax):
    x = np.linspace(-1, 1, 32)
    assert plot.mean(line, 1, field="p", x=x, ax=ax) is ax
    mean, deviation = moments(np.asarray(line.lift(1)[1]))
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[x, mean], atol=1e-12)
    outline = ax.collections[0].get_paths()[0].vertices
    widths = [np.ptp(outline[outline[:, 0] == point, 1]) for point in x]
    np.testing.assert_allclose(widths, 4 * deviation, atol=1e-7)
    assert ax.lines[0].get_label() == "t = 0.5"


def test_the_spread(line, ax):
    deviation = moments(np.asarray(line.lift()[0]))[1]
    np.testing.assert_allclose(plot.spread(line, ax=ax).lines[0].get_ydata(), deviation, atol=1e-7)


@pytest.mark.parametrize(("draw", "statistic"), [(plot.mean, np.mean), (plot.spread, np.std)])
def test_images_have_the_first_axis_across(plane, ax, draw, statistic):
    q, solution = plane
    draw(solution, x=(np.arange(4), 10 + np.arange(6)), ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), statistic(q, axis=0).T, atol=1e-7)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.5, 3.5), (9.5, 15.5))


def unit_peak(vector):
    return vector / vector.flat[np.abs(vector).argmax()]


def test_the_basis_shows_the_principal_directions(line, ax):
    plot.basis(line, count=2, ax=ax)
    for curves, index in [(ax.lines[:2], 0), (ax.lines[2:], -1)]:
        directions = np.linalg.svd(weighted_ensemble(line, index))[2]
        for place, curve in enumerate(curves):
            drawn = unit_peak(place + 1 - curve.get_ydata())
            np.testing.assert_allclose(drawn, unit_peak(directions[place, :32]), atol=1e-8)


def test_the_basis_in_2d_is_tiled(plane, ax):
    q, solution = plane
    tiles = plot.basis(solution, count=2, ax=ax).images[0].get_array()
    second = np.linalg.svd(q.reshape(2, -1))[2][1].reshape(4, 6)
    np.testing.assert_allclose(tiles[6:, 4:], unit_peak(second).T, atol=1e-10)


def test_the_basis_does_not_magnify_round_off(plane, ax):
    assert not plot.basis(plane[1], field="p", ax=ax).images[0].get_array().any()


def test_singular_values_are_those_of_the_complex_ensemble(line, ax):
    drawn = np.array([curve.get_ydata() for curve in plot.singular_values(line, ax=ax).lines])
    for index, rank in enumerate(line.ranks.tolist()):
        q, p = np.split(weighted_ensemble(line, index), 2, axis=1)
        values = np.linalg.svd(q + 1j * p, compute_uv=False)
        np.testing.assert_allclose(drawn[:rank, index], values[:rank], rtol=1e-9)
        assert np.isnan(drawn[rank:, index]).all()


def test_the_rank(line, ax):
    used, ceiling = plot.rank(line, ax=ax).lines
    ranks = [np.linalg.matrix_rank(q + 1j * p) for q, p in map(line.lift, range(3))]
    assert ranks[0] < ranks[-1]
    np.testing.assert_array_equal(used.get_xydata(), np.c_[TS, ranks])
    assert list(ceiling.get_ydata()) == [7, 7]


def test_the_energy_drift(line, ax):
    q, p = np.array([line.lift(index) for index in range(3)]).swapaxes(0, 1)
    slope = (np.roll(q, -1, axis=2) - q) / (20 / 32)
    energy = ((p**2).sum(axis=2) + np.asarray(line.params["c"]) ** 2 * (slope**2).sum(axis=2)) / 2
    total, worst = plot.energy_drift(line, ax=ax).lines
    sums = energy @ WEIGHTS
    np.testing.assert_allclose(total.get_ydata(), abs(sums[1:] / sums[0] - 1), rtol=1e-6)
    largest = abs(energy[1:] - energy[0]).max(axis=1)
    np.testing.assert_allclose(worst.get_ydata(), largest * WEIGHTS.sum() / sums[0], rtol=1e-6)


@pytest.mark.slow
def test_every_plot_takes_a_poisson_problem_and_makes_its_own_figure(ax):
    solution = start_only(models.kdv(32), {"a": np.array([0.4, 0.6]), "w": np.array([0.4, 0.5])})
    for name in plot.__all__:
        more = (lambda u, _: u.max(), "a") if name == "sweep" else ()
        figure = getattr(plot, name)(solution, *more).figure
        figure.canvas.draw()
        pyplot.close(figure)
    drawn = plot.mean(solution, field="u", ax=ax).lines[0].get_ydata()
    assert drawn[16] == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"`field` must be one of \['u'\]"):
        plot.mean(solution, field="q")


@pytest.mark.parametrize("failed", [[4], list(range(9))], ids=["one", "all"])
@pytest.mark.filterwarnings("error")
def test_failed_samples_crash_no_plot(line, failed):
    broken, drawn = with_failed(line, failed, 1), {}
    for name in plot.__all__:
        more = (lambda q, p, _: q.max(), "c", "beta") if name == "sweep" else ()
        drawn[name] = getattr(plot, name)(broken, *more, ax=Figure().subplots())
        drawn[name].figure.draw_without_rendering()
    assert drawn["mean"].lines[0].get_label() == f"t = 1 ({len(failed)} failed)"
    q, p = np.split(np.delete(weighted_ensemble(line, 2), failed, axis=0), 2, axis=1)
    largest = np.nan_to_num(drawn["singular_values"].lines[0].get_ydata()[2])
    assert largest == pytest.approx(np.linalg.svd(q + 1j * p, compute_uv=False).max(initial=0))


def test_bad_arguments_are_refused_before_a_figure_opens(line):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match="`x` must match the grid"):
        plot.mean(line, x=np.arange(5))
    with pytest.raises(ValueError, match="`count`"):
        plot.basis(line, count=0)
    with pytest.raises(IndexError, match="`index`"):
        plot.spread(line, 3)
    with pytest.raises(TypeError, match="Expected a `Solution`"):
        plot.rank(line.state())
    assert pyplot.get_fignums() == before


def test_a_missing_matplotlib_is_explained(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.rank(line)


def test_the_package_imports_without_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import dynrb_jax; dynrb_jax.plot.mean"
    subprocess.run([sys.executable, "-c", code], check=True)
