import dataclasses
import functools

import jax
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

ORDER = np.random.default_rng(0).permutation(12)
A, B = np.array([1.0, 2, 4]), np.array([0.0, 10, 20, 30])
GRID = {"a": np.repeat(A, 4)[ORDER], "b": np.tile(B, 3)[ORDER]}
SCATTERED = jax.tree.map(np.asarray, models.random_parameters(12, a=(1, 4), b=(0, 30)))
PROBLEM = drb.Problem(lambda q, p, _: q * p, lambda s: (s["a"] ** 2 + s["b"], 0.0))


@pytest.fixture
def ax():
    return Figure().subplots()


def solve(params):
    """With one saved time there are no steps to compile."""
    return drb.solve(PROBLEM, params, [0], rank=1, dt=1)


@functools.cache
def grid():
    return solve(GRID)


def with_params(params):
    return dataclasses.replace(grid(), params=jax.device_put(params))


def wave_height(q, p, params):
    return q


def marks(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def colour_at(ax, x, y):
    mesh = ax.collections[0]
    edges = mesh.get_coordinates()
    return mesh.get_array()[edges[:, 0, 1].searchsorted(y) - 1, edges[0, :, 0].searchsorted(x) - 1]


def bar_label(ax):
    return ax.collections[0].colorbar.ax.get_ylabel()


def test_a_curve_is_joined_in_order_if_nothing_else_varies(ax):
    a = np.sort(SCATTERED["a"])
    assert plot.sweep(solve(SCATTERED | {"b": np.ones(12)}), wave_height, "a", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[a, a**2 + 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "wave height")
    plot.sweep(grid(), wave_height, "a", ax=ax)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "None"]


def test_a_grid_in_any_order_has_a_cell_for_each_sample(ax):
    plot.sweep(grid(), lambda q, p, _: q, "a", "b", label="h", ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), A**2 + B[:, None])
    assert (ax.get_xlabel(), ax.get_ylabel(), bar_label(ax)) == ("a", "b", "h, t = 0")


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_scattered_samples_colour_what_looks_nearest(ax, scale):
    ax.set_xscale(scale)
    plot.sweep(solve(SCATTERED), wave_height, "a", "b", ax=ax)
    a, b = SCATTERED["a"], SCATTERED["b"]
    np.testing.assert_allclose(colour_at(ax, a, b), a**2 + b)
    x, y = (np.random.default_rng(i).uniform(v.min(), v.max(), 200) for i, v in enumerate((a, b)))
    look = np.log if scale == "log" else np.asarray
    apart = np.hypot((look(x[:, None]) - look(a)) / np.ptp(look(a)), (y[:, None] - b) / np.ptp(b))
    # A place on a border may fall in a pixel of either side.
    assert np.isclose(colour_at(ax, x, y), (a**2 + b)[apart.argmin(axis=1)]).mean() > 0.98


def test_samples_that_coincide_are_averaged(ax):
    plot.sweep(
        with_params({"a": GRID["a"], "high": GRID["b"] > 15}), wave_height, "a", "high", ax=ax
    )
    np.testing.assert_allclose(ax.collections[0].get_array(), [A**2 + 5, A**2 + 25])
    assert bar_label(ax) == "mean of wave height, t = 0"


def test_failed_and_solved_samples_are_marked(ax):
    solution = with_failed(grid(), [1], 0)
    solution = dataclasses.replace(solution, own_solves=np.arange(12) < 4)
    places = np.c_[GRID["a"], GRID["b"]]
    # A Boolean cannot be NaN, but must not be drawn for a failed sample either.
    plot.sweep(solution, lambda q, p, _: q > 20, "a", "b", mark_solved=True, ax=ax)
    np.testing.assert_array_equal(marks(ax, "failed"), places[[1]])
    np.testing.assert_array_equal(marks(ax, "solved in full"), places[[0, 2, 3]])
    np.testing.assert_array_equal(colour_at(ax, *places.T).mask, np.arange(12) == 1)
    ax = plot.sweep(solution, wave_height, "b", mark_solved=True, ax=Figure().subplots())
    assert marks(ax, "failed")[:, 0] == [places[1, 1]]
    a, b = places[[0, 2, 3]].T
    np.testing.assert_allclose(marks(ax, "solved in full"), np.c_[b, a**2 + b])


@pytest.mark.parametrize(
    ("params", "name"),
    [
        ({"wall": {"height": GRID["b"]}, "w": GRID["a"]}, "wall.height"),
        ({"wall": {"height": GRID["b"]}}, "wall['height']"),
        ({"omega": np.c_[GRID["a"], GRID["b"]]}, "omega[1]"),
        (GRID["b"], "params"),
        (np.c_[GRID["a"], GRID["b"]], "params[1]"),
        ((GRID["a"], GRID["b"]), "params[1]"),
        ({"seed": jax.random.split(jax.random.key(0), 12), "n": GRID["b"].astype(int)}, "n"),
    ],
)
def test_parameters_are_found_in_any_container(ax, params, name):
    plot.sweep(with_params(params), wave_height, name, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.repeat(B, 3))


def test_bad_arguments_are_refused_before_a_figure_opens():
    before = pyplot.get_fignums()
    odd = with_params({"omega": np.ones((12, 2)), "z": 1j * GRID["a"]})
    for solution, arguments, error, words in [
        (grid(), (wave_height, "a", "c"), ValueError, r"no parameter 'c'.*\['a', 'b'\]"),
        (grid(), (wave_height, GRID["a"]), TypeError, "names of parameters"),
        (grid(), (wave_height, "a", "b", slice(None)), TypeError, "one integer"),
        (grid(), (wave_height, "a", "b", 1), IndexError, "`index`"),
        (grid(), (lambda q, p, _: (q, p), "a"), ValueError, "one real number"),
        (grid(), (lambda q, p, _: q * jnp.ones(2), "a"), ValueError, r"returns float64\[2\]"),
        (grid(), (lambda q, p, _: 1j * q, "a"), ValueError, "one real number"),
        (odd, (wave_height, "omega"), ValueError, r"omega\[i\]"),
        (odd, (wave_height, "omega[0]"), ValueError, "must be finite and vary"),
        (odd, (wave_height, "z"), ValueError, "an axis is real"),
        (with_params(None), (wave_height, "a"), ValueError, "needs the parameters"),
    ]:
        with pytest.raises(error, match=words):
            plot.sweep(solution, *arguments)
    assert pyplot.get_fignums() == before
