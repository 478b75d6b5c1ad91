"""One progress bar for each call, which is always closed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oscillators import CHEAP, ensemble, run

import dynrb_jax as drb
from dynrb_jax.core import progress, threads

SCALAR = drb.Problem(lambda q, p, w: (p**2 + w**2 * q**2) / 2, lambda w: (1, 0))


@pytest.fixture
def bars(monkeypatch):
    """Every progress bar that is opened."""
    opened = []

    class Bar(progress.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            opened.append(self)

    monkeypatch.setattr(progress, "tqdm", Bar)
    return opened


def all_closed(bars):
    jax.effects_barrier()
    return all(bar.disable and bar.n == bar.total for bar in bars)


@pytest.mark.slow
def test_one_bar_for_each_call_under_jit_vmap_and_grad(bars):
    def last_q(w):
        solution = drb.solve(SCALAR, w[None], [0, 1], rank=1, dt=0.002, method=CHEAP, progress=True)
        return solution.lift()[0][0]

    program, w = jax.jit(jax.vmap(jax.value_and_grad(last_q))), jnp.array([1.0, 2.0])
    for calls in (1, 2):
        assert_allclose(program(w), [np.cos(w), -np.sin(w)], atol=1e-4)
        assert all_closed(bars)
        assert len(bars) == calls


def test_a_bar_of_one_tick_is_drawn_at_each_call(bars):
    program = jax.jit(lambda shown: progress.progress_bar(shown, "sample")(7, 7))
    for calls in (1, 2):
        program(True)
        assert all_closed(bars)
        assert len(bars) == calls


def test_a_failure_closes_the_bar(bars):
    with pytest.raises(RuntimeError, match="blew up"):
        run(ensemble(k=1e12), progress=True)
    assert all_closed(bars)
    assert len(bars) == 1


@pytest.mark.parametrize("shown", [False, True])
def test_threads_make_a_bar_only_if_it_is_asked_for(bars, shown):
    """Even a disabled one would keep the user from calling `multiprocessing.set_start_method`."""
    share = eqx.filter_jit(lambda _, first, size: (first + jnp.arange(size), first[None]))
    whole, _ = threads.fill_shares(share, None, 7, 3, shown)
    assert whole.tolist() == list(range(7))
    assert len(bars) == shown
    assert all_closed(bars)
