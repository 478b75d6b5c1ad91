"""The kept files of format version 2 open, and give what they gave."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from data.write_version_2 import NEW, PROBLEMS, TS

import dynrb_jax as drb

DATA = Path(__file__).parents[1] / "data"
PAGE = (DATA.parents[1] / "docs/file-format.md").read_text("utf-8")


def flat(fields):
    return np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(fields)])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_kept_surrogate_predicts_as_it_did(name):
    kept = flat(drb.load(DATA / f"{name}_prediction_v2.npz").lift())
    surrogate = drb.load(DATA / f"{name}_v2.npz", PROBLEMS[name])
    np.testing.assert_allclose(flat(surrogate(NEW).lift()), kept, atol=1e-9)
    full = drb.baselines.full_model(PROBLEMS[name], NEW, TS, dt=0.01)
    np.testing.assert_allclose(flat(jax.tree.map(lambda x: x[-1], full)), kept, atol=3e-3)


def test_numpy_alone_reads_several_leaves():
    (code,) = re.findall(r"```python\n(import numpy.*?)```", PAGE, re.DOTALL)
    exec(code, names := {})
    path = DATA / "tuned_prediction_v2.npz"
    np.testing.assert_allclose(flat(names["lift"](path)), flat(drb.load(path).lift()), atol=1e-12)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_entry_is_documented(name):
    with np.load(DATA / f"{name}_v2.npz") as file:
        assert file["version"] == 2
        entries = {re.sub(r"\d+$", "0", entry) for entry in file}
    assert [entry for entry in entries if f"`{entry}`" not in PAGE] == []
