import dataclasses
import io
import os
import re
import signal
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from data import write_version_1 as version_1
from data.write_version_1 import PARAMS, PROBLEM, TS, WEIGHTS, X, hamiltonian, initial
from jax.sharding import Mesh
from numpy.testing import assert_allclose, assert_array_equal

import dynrb_jax as drb
from dynrb_jax.core import archive, atomic, trees

ROOT = Path(__file__).parents[2]
SOLUTION, SURROGATE = (ROOT / f"tests/data/{kind}_v1.npz" for kind in ("solution", "surrogate"))
NEW = {"height": np.array([0.8, 0.1]), "stiffness": np.array([1.2, 1.9])}
METHOD = drb.ProjectedRK(order=2)


def exact(params, t):
    """The chain of the kept files: a standing wave of ω² = k + 2, and a uniform one of ω² = k."""
    height, k = params["height"][:, None], params["stiffness"][:, None]
    fast, slow = np.sqrt(k + 2), np.sqrt(k)
    q = height * np.cos(X) * np.cos(fast * t) + height**2 * np.sin(slow * t) / slow
    p = -height * np.cos(X) * fast * np.sin(fast * t) + height**2 * np.cos(slow * t)
    return q, p


def assert_same(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_array_equal(x, y, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture(scope="module")
def kept():
    return drb.load(SOLUTION)


@pytest.fixture(scope="module")
def surrogate():
    return drb.load(SURROGATE, PROBLEM)


@pytest.fixture(scope="module")
def numpy_lift():
    page = (ROOT / "docs/file-format.md").read_text()
    (code,) = re.findall(r"```python\n(import numpy.*?)```", page, re.DOTALL)
    exec(code, names := {})
    return names["lift"]


def rewrite(source, path, changes):
    """Copy a file with some entries changed by a function, replaced, or (for None) dropped."""
    with np.load(source) as file:
        entries = dict(file)
    for name, change in changes.items():
        entries[name] = change(entries[name]) if callable(change) else change
    with open(path, "wb") as file:
        np.savez(file, **{name: value for name, value in entries.items() if value is not None})
    return path


# The kept files


def test_kept_solution_matches_the_closed_form(kept):
    assert_array_equal(kept.ts, TS)
    assert_array_equal(kept.weights, WEIGHTS)
    for index, t in enumerate(TS):
        assert_allclose(kept.lift(index), exact(PARAMS, t), atol=1e-6)
    fields = np.array(exact(PARAMS, TS[-1]))
    mean = np.average(fields, axis=1, weights=WEIGHTS)
    variance = np.average((fields - mean[:, None]) ** 2, axis=1, weights=WEIGHTS)
    assert_allclose(kept.mean(), mean, atol=1e-6)
    assert_allclose(kept.variance(), variance, atol=1e-6)


def test_energy_needs_the_problem_and_the_parameters(kept):
    with pytest.raises(ValueError, match=r"load\(path, problem, params\)"):
        kept.energy()
    height, k = PARAMS["height"], PARAMS["stiffness"]
    energy = height**2 * (k + 2) + 2 * height**4
    assert_allclose(drb.load(SOLUTION, PROBLEM, PARAMS).energy(), [energy] * 3, rtol=1e-6)


def test_kept_surrogate_matches_the_closed_form(surrogate):
    assert isinstance(surrogate, drb.Surrogate)
    solution = surrogate(NEW)
    assert solution.status == drb.Status.OK
    assert_allclose(solution.lift(), exact(NEW, TS[-1]), atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "projected4" else pytest.mark.slow)
        for name in version_1.METHODS
    ],
)
def test_kept_surrogate_of_each_method_predicts_as_it_did(name):
    surrogate = drb.load(ROOT / f"tests/data/{name}_v1.npz", PROBLEM)
    with np.load(ROOT / "tests/data/predictions_v1.npz") as predictions:
        assert_allclose(surrogate(version_1.NEW).lift(), predictions[name], atol=1e-12)


def test_every_entry_is_documented():
    page = (ROOT / "docs/file-format.md").read_text()
    with np.load(SURROGATE) as file:
        names = {re.sub(r"\d+$", "0", name) for name in file}
    assert [name for name in names if f"`{name}`" not in page] == []


# Solutions


def test_flags_of_a_prediction_survive(surrogate, path):
    solution = surrogate({**NEW, "stiffness": np.array([1.2, 9.0])}, throw=False)
    solution.save(path)
    loaded = drb.load(path)
    assert os.listdir(path.parent) == ["run"]
    assert loaded.status == drb.Status.UNFITTED
    assert_array_equal(loaded.unfitted, [False, True])
    assert_same(loaded.start_error, solution.start_error)


@pytest.mark.slow
def test_run_under_tol_resumes_as_the_unbroken_one(path, numpy_lift):
    options = {"rank": 2, "dt": 0.1, "tol": 10.0, "method": METHOD}
    whole = drb.solve(PROBLEM, PARAMS, [0, 0.2, 0.4], **options)
    assert whole.ranks[1] == 1
    whole.save(path)
    loaded = drb.load(path, PROBLEM, PARAMS)
    assert_same(loaded.ranks, whole.ranks)
    assert_allclose(numpy_lift(path), whole.lift(), atol=1e-14)
    rest = drb.solve(loaded.problem, PARAMS, [0.2, 0.3, 0.4], start=loaded.state(1), **options)
    assert_allclose(rest.lift(), whole.lift(), atol=1e-13)


def test_mesh_padding_is_stripped(surrogate, path):
    solution = surrogate(NEW, mesh=Mesh(jax.devices(), "samples"))
    solution.save(path)
    with np.load(path) as file:
        assert file["amplitudes"].shape == (3, 2, 2)
    assert_allclose(drb.load(path).lift(), exact(NEW, TS[-1]), atol=1e-6)


def _poisson(structure):
    return drb.Problem.poisson(structure, lambda u, _: jnp.sum(u**2), lambda x: x)


def _canonical():
    return drb.Problem(lambda q, p, _: jnp.sum(p**2 + 3 * q**2 + q * q[::-1]), lambda x: (x, x))


SKEW = np.triu(np.arange(36.0).reshape(6, 6), 1) * (np.arange(6) < 5)
MULTIPLIER = 1j * (np.fft.fftfreq(3) + np.zeros((2, 1)))
FRAMES = {
    "scaled": (_canonical(), "scale"),
    "fourier": (_canonical(), "fourier"),
    "normal_modes": (_canonical(), "modes"),
    "poisson_matrix": (_poisson(SKEW - SKEW.T), None),
    "poisson_fourier": (_poisson(MULTIPLIER), "fourier"),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_numpy_alone_lifts_every_frame(kind, kept, path, numpy_lift):
    rng, (raw, by) = np.random.default_rng(0), FRAMES[kind]
    params = rng.normal(size=(3, 2, 3))
    problem = drb.balance(raw, params, by) if by else raw
    pairs = problem.frame.pairs(6)
    # Any factors will do, which saves compiling a solve for each frame.
    states = dataclasses.replace(
        kept.states,
        modes=jnp.asarray(rng.normal(size=(3, 2, 2 * pairs)).view(complex)),
        casimirs=jnp.asarray(rng.normal(size=(6 * problem.frame.field_count - 2 * pairs, 3))),
        layout=dataclasses.replace(kept.states.layout, shapes=((2, 3),)),
    )
    solution = dataclasses.replace(kept, states=states, frame=problem.frame)
    solution.save(path)
    with np.load(path) as file:
        assert file["frame/kind"] == kind
    loaded = drb.load(path, raw, params)
    assert eqx.tree_equal(loaded.problem.frame, loaded.frame)
    assert_same(loaded.frame, problem.frame)
    assert_allclose(numpy_lift(path, 1), solution.lift(1), atol=1e-13)
    if kind == "poisson_fourier":
        with pytest.raises(ValueError, match="another Poisson structure"):
            drb.load(path, _poisson(2 * MULTIPLIER))
        with pytest.raises(ValueError, match="wavenumbers` has a value outside"):
            drb.load(rewrite(path, path, {"frame/wavenumbers": lambda k: k + 6}))


def test_float64_is_not_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        drb.load(SOLUTION)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_stays_float32(x64, path):
    def narrow(x):
        return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)

    names = ("modes", "amplitudes", "casimirs", "weights", "frame/stretch", "frame/frequencies")
    rewrite(SOLUTION, path, {"precision": "float32", **dict.fromkeys(names, narrow)})
    with jax.enable_x64(x64):
        drb.load(path).save(path)
        q, p = drb.load(path).lift()
    assert q.dtype == p.dtype == np.float32
    assert_allclose((q, p), exact(PARAMS, TS[-1]), atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "params", "message"),
    [
        (PROBLEM, NEW, "2 samples, but the file has 3"),
        (_canonical(), np.ones((3, 5)), "shape"),
        (_poisson(1j * np.fft.fftfreq(4)), None, "another Poisson structure"),
    ],
)
def test_problem_and_params_must_go_with_the_file(problem, params, message):
    with pytest.raises(ValueError, match=message):
        drb.load(SOLUTION, problem, params)


# Surrogates


class Sample(NamedTuple):
    stiffness: np.ndarray
    height: np.ndarray


class Custom(eqx.Module):
    height: np.ndarray
    stiffness: np.ndarray


BY_ATTRIBUTE = drb.Problem(
    lambda q, p, s: hamiltonian(q, p, {"stiffness": s.stiffness}),
    lambda s: initial({"height": s.height}),
    degree=2,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tol"),
    [
        (drb.PartitionedRK(basis=drb.MuntheKaas("cayley")), None),
        (drb.EnergyConserving(), None),
        (drb.FixedBasis(), 1e-9),
    ],
    ids=["partitioned", "conserving", "fixed"],
)
def test_surrogate_of_each_method_comes_back_whole(method, tol, path):
    options = {"rank": 2, "dt": 0.01, "method": method, "tol": tol, "throw": False}
    fitted = drb.fit(BY_ATTRIBUTE, Sample(**PARAMS), TS, **options)
    fitted.save(path)
    loaded = drb.load(path, BY_ATTRIBUTE)
    assert eqx.tree_equal(loaded.predictor.carrier, fitted.predictor.carrier)
    assert_same(
        (loaded.predictor.coverage, loaded.verdict), (fitted.predictor.coverage, fitted.verdict)
    )
    assert_same(loaded.predictor.start.coefficients, fitted.predictor.start.coefficients)
    if tol:
        solution = loaded(Sample(**NEW), throw=False)
        assert_allclose(solution.lift(), exact(NEW, TS[-1]), atol=1e-5)
        assert isinstance(solution.params, Sample)
        with pytest.raises(ValueError, match="fitted on samples of shapes"):
            loaded(NEW)


def with_params(surrogate, problem, params):
    """The same fit, had its two leaves been in other containers."""
    problem = eqx.tree_at(lambda p: p.frame, problem, surrogate.solution.frame)
    solution = dataclasses.replace(surrogate.solution, problem=problem, params=params)
    return dataclasses.replace(surrogate, steering=solution)


def test_parameters_in_a_class_of_the_user_must_be_passed(surrogate, path):
    params = Custom(**surrogate.solution.params)
    with_params(surrogate, BY_ATTRIBUTE, params).save(path)
    with pytest.raises(ValueError, match=r"\.height.*load\(path, problem, params\)"):
        drb.load(path, BY_ATTRIBUTE)
    assert eqx.tree_equal(drb.load(path, BY_ATTRIBUTE, params).solution.params, params)


@pytest.mark.parametrize(
    "tree",
    [jnp.ones((3, 2)), {2: [jnp.arange(3) > 0, None], 1: (jax.random.split(jax.random.key(0)),)}],
    ids=["array", "nested"],
)
def test_containers_come_back(tree, path):
    archive.write_archive(path, "tree", trees.tree_entries("params", tree))
    with archive.open_archive(path) as file:
        assert eqx.tree_equal(trees.read_tree(file, "params"), tree)


def test_loaded_surrogate_saves_again(surrogate, path):
    surrogate.save(path)
    assert_same(drb.load(path, PROBLEM, PARAMS), surrogate)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (None, r"load\(path, problem\)"),
        (drb.Problem(hamiltonian, lambda s: initial(s)[::-1]), "another problem: `initial`"),
        (drb.Problem(lambda *x: 1.001 * hamiltonian(*x), initial), "another problem: `hamil"),
        (BY_ATTRIBUTE, "fails on the surrogate's steering samples"),
    ],
)
def test_surrogate_needs_its_own_problem(problem, message):
    with pytest.raises(ValueError, match=message):
        drb.load(SURROGATE, problem)


def test_surrogate_without_a_tape_is_refused(path):
    fitted = drb.fit(PROBLEM, PARAMS, [0], rank=2, dt=1, method=METHOD, evaluator="lifted")
    with pytest.raises(ValueError, match="cannot be saved"):
        fitted.save(path)
    assert not path.exists()


# Writing


def test_traced_batched_and_scattered_results_are_refused(kept, surrogate, path):
    for result in (kept, surrogate):
        with pytest.raises(TypeError, match="save it outside"):
            jax.jit(lambda result: result.save(path))(result)
        with pytest.raises(ValueError, match="batch"):
            jax.tree.map(lambda x: np.stack([x, x]), result).save(path)
    remote = mock.Mock(spec=jax.Array, is_fully_addressable=False, is_fully_replicated=False)
    with pytest.raises(ValueError, match="other processes"):
        dataclasses.replace(kept, start_error=remote).save(path)
    assert os.listdir(path.parent) == []


DIE_IN_MID_SAVE = """
import os, signal, sys
import jax, numpy as np
import dynrb_jax as drb

jax.config.update("jax_enable_x64", True)
write = np.lib.format.write_array

def write_and_die(file, array, **options):
    write(file, array, **options)
    if array.ndim == 3:
        os.kill(os.getpid(), signal.SIGKILL)

np.lib.format.write_array = write_and_die
drb.load(sys.argv[1]).save(sys.argv[1])
"""


@pytest.mark.slow
def test_process_killed_in_mid_save_leaves_the_old_file(kept, path):
    kept.save(path)
    before = path.read_bytes()
    child = subprocess.run([sys.executable, "-c", DIE_IN_MID_SAVE, path], cwd=ROOT, timeout=120)
    assert child.returncode == -signal.SIGKILL
    if nameless := atomic._open_nameless(path.with_name("trial")):
        nameless.close()
        assert os.listdir(path.parent) == ["run"]
    assert path.read_bytes() == before


def test_failed_save_leaves_no_litter(kept, path):
    path.write_bytes(b"old")
    full = OSError("No space left on device")
    with mock.patch("os.fsync", side_effect=full), pytest.raises(OSError, match="No space"):
        kept.save(path)
    with pytest.raises(ValueError, match="folder"):
        kept.save(path.parent)
    with pytest.raises(FileNotFoundError, match="no folder"):
        kept.save(path.parent / "missing" / "run")
    assert os.listdir(path.parent) == ["run"]
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize("nameless", [True, False])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError, OSError])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.replace"])
def test_no_failure_leaves_litter(step, failure, nameless, kept, path, monkeypatch):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    with mock.patch(step, side_effect=failure), pytest.raises(failure):
        kept.save(path)
    assert os.listdir(path.parent) == []


def test_permissions_and_links_are_as_for_open(kept, path):
    plain, link = path.with_name("plain"), path.with_name("link")
    plain.write_bytes(b"")
    kept.save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    kept.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ENTRIES"])
def test_save_and_load_share_their_limits(limit, kept, path, monkeypatch):
    monkeypatch.setattr(archive, limit, 10)
    with pytest.raises(ValueError, match="past the limit"):
        kept.save(path)
    with pytest.raises(ValueError, match="past the limit"):
        drb.load(SOLUTION)
    assert not path.exists()


# Bad files


def test_file_cut_short_is_refused(path):
    data = SOLUTION.read_bytes()
    for length in (0, 3, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="cut short"):
            drb.load(path)


def test_flipped_byte_is_refused_or_harmless(kept, path):
    data, messages = SOLUTION.read_bytes(), []
    for position in range(0, len(data), 13):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0xFF]) + data[position + 1 :])
        try:
            loaded = drb.load(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert_same(loaded, kept)
    assert len(messages) > len(data) / 13 / 2
    assert all(re.search("damaged|past the limit", message) for message in messages)


def test_each_entry_is_checked(path):
    with np.load(SOLUTION) as file:
        names = list(file)
    for name in names:
        for change in (None, lambda x: x[None], lambda x: np.zeros(x.shape, "datetime64[s]")):
            with pytest.raises(ValueError, match=f"damaged.*`{name}`"):
                drb.load(rewrite(SOLUTION, path, {name: change}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "another"}, "not a solution"),
        ({"version": 99, "modes": None}, "newer format"),
        ({"weights": np.array([{}, {}, {}])}, "`weights` has type object"),
        ({"amplitudes": lambda z: z[..., :2]}, "`amplitudes` has shape"),
        ({"ranks": lambda ranks: ranks + 1}, "`ranks` has a value outside"),
        ({"status": 77}, "no known code"),
        ({"shape": [10**12]}, "do not go with `shape`"),
        ({"frame/kind": "wavelet"}, "`frame/kind`"),
        ({"coverage/range/1": None}, "no entry `coverage/range/1`"),
        ({"schedule/targets": lambda x: x + 3}, "`schedule/targets` has a value outside"),
        ({"method/order": 7}, "`method/order`"),
        ({"method/order": 4}, "`tape/`"),
        ({"tape/0": lambda x: x[..., 1:]}, "`tape/`"),
        ({"tape/skeleton": "[["}, "`tape/skeleton`"),
        ({"monomials/degrees": lambda x: 900 * x}, "monomials"),
        ({"params/0": lambda x: x[1:]}, "3 samples"),
    ],
)
def test_bad_entry_is_named(changes, message, path):
    with pytest.raises(ValueError, match=message):
        drb.load(rewrite(SURROGATE, path, changes), PROBLEM)


def test_header_is_checked_before_memory_is_taken(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(rewrite(SOLUTION, path, {"ts": None}), "a") as file:
        file.writestr("ts.npy", header.getvalue())
    with pytest.raises(ValueError, match="`ts` is not of its stated size"):
        drb.load(path)


def test_size_is_checked_in_the_zip_directory(path):
    with zipfile.ZipFile(rewrite(SOLUTION, path, {}), "a") as file:
        file.writestr("large.npy", b"")
        file.getinfo("large.npy").file_size = 2**30
    with pytest.raises(ValueError, match="past the limit"):
        drb.load(path)
