"""Invariances that hold for any data, on a few shapes so that compilations stay few."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oscillators import METHODS, PROBLEM, TS, ensemble, run

import dynrb_jax as drb


class Case(NamedTuple):
    method: str
    samples: int
    shape: tuple
    rank: int
    dtype: str

    def __str__(self):
        return "-".join(map(str, self))

    @property
    def round_off(self):
        return {"float64": 1e-10, "float32": 1e-3}[self.dtype]

    def draw(self, rng, data_rank=None):
        """Anharmonic samples. Full-rank data has singular values well apart from each other."""
        size = int(np.prod(self.shape))
        data_rank = data_rank or min(size, self.samples)
        left, right = (unitary(rng, n)[:data_rank] for n in (self.samples, size))
        c = ((left.T * 0.6 ** np.arange(data_rank)) @ right).reshape(-1, *self.shape)
        params = {name: rng.uniform(0.5, 1.5, self.samples) for name in ensemble()}
        params |= {"q": c.real, "p": c.imag, "f": np.zeros(self.samples)}
        return {name: value.astype(self.dtype) for name, value in params.items()}

    def solve(self, params, **options):
        return run(params, TS / 2, METHODS[self.method], rank=self.rank, **options)

    def lift(self, params, **options):
        return np.array(self.solve(params, **options).lift())


def unitary(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))[0]


def pick(params, samples):
    return {name: value[samples] for name, value in params.items()}


CASES = [
    Case("projected", 5, (3,), 2, "float64"),
    Case("projected", 5, (3,), 2, "float32"),
    Case("partitioned", 7, (2, 4), 3, "float64"),
    Case("conserving", 5, (3,), 2, "float64"),
]
each_case = pytest.mark.parametrize("case", CASES, ids=str)
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=8, phases=[Phase.generate]
)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@each_case
@seeded
@given(rng=generators, data_rank=st.integers(1, 3), weightless=st.integers(0, 4))
def test_the_manifold_is_kept(case, rng, data_rank, weightless):
    weights = rng.uniform(0.1, 1, case.samples) * (np.arange(case.samples) >= weightless)
    bases = np.array(case.solve(case.draw(rng, data_rank), weights=weights).basis, float)
    j_full, j_reduced = (np.kron([[0, 1], [-1, 0]], np.eye(n // 2)) for n in bases.shape[1:])
    for u in bases:
        assert_allclose(u.T @ u, np.eye(2 * case.rank), atol=50 * np.finfo(case.dtype).eps)
        assert_allclose(u.T @ j_full @ u, j_reduced, atol=50 * np.finfo(case.dtype).eps)


@each_case
@seeded
@given(rng=generators)
def test_the_order_of_the_samples_does_not_matter(case, rng):
    params, order = case.draw(rng), rng.permutation(case.samples)
    weights = rng.uniform(0.5, 1, case.samples)
    shuffled = case.lift(pick(params, order), weights=weights[order])
    assert_allclose(shuffled, case.lift(params, weights=weights)[:, order], atol=case.round_off)


@pytest.mark.slow
@each_case
@seeded
@given(rng=generators)
def test_only_the_span_of_the_basis_matters(case, rng):
    params, turn = case.draw(rng), unitary(rng, case.rank)
    basis = np.array(drb.init(PROBLEM, params, rank=case.rank).basis)
    turned = basis @ np.block([[turn.real, -turn.imag], [turn.imag, turn.real]]).astype(case.dtype)
    found = case.lift(params, start=drb.init(PROBLEM, params, basis=turned))
    assert_allclose(found, case.lift(params), atol=case.round_off)


@pytest.mark.slow
@each_case
@seeded
@given(rng=generators)
def test_a_weight_of_two_is_a_repeated_sample(case, rng):
    # The last sample is either a copy, or weightless: the same shapes, so one compilation.
    params, others = case.draw(rng), np.arange(case.samples - 1)
    twice = rng.choice(others)
    weighted = case.lift(params, weights=[*(1 + (others == twice)), 0])
    repeated = case.lift(pick(params, [*others, twice]))
    assert_allclose(weighted[:, :-1], repeated[:, :-1], atol=case.round_off)


@seeded
@given(rng=generators)
def test_below_full_rank_they_hold_within_the_time_step_error(rng):
    case = CASES[0]
    params, order = case.draw(rng, data_rank=1), rng.permutation(case.samples)
    assert_allclose(case.lift(pick(params, order)), case.lift(params)[:, order], atol=1e-5)
    others = np.arange(case.samples - 1)
    weighted = case.lift(params, weights=[*(1 + (others == 0)), 0])
    assert_allclose(weighted[:, :-1], case.lift(pick(params, [*others, 0]))[:, :-1], atol=1e-5)
