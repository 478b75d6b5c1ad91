"""Errors and warnings that come from compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynrb_jax import Status
from dynrb_jax.core import status
from dynrb_jax.core.status import announce, flag


def test_a_traced_warning_points_at_the_users_line():
    program = jax.jit(lambda x: announce(flag(x > 0, Status.RANK_CEILING, x), x))
    with pytest.warns(UserWarning, match="ceiling at t = 2") as record:
        assert program(jnp.array(2.0)) == 2
    assert [warning.filename for warning in record] == [__file__]


def test_throwing_under_jit_calls_the_host_only_on_a_failure(monkeypatch):
    calls = []
    monkeypatch.setattr(status, "_announcer", lambda: lambda *_: calls.append(1) or np.True_)
    run = jax.jit(lambda bad: status.announce(status.flag(bad, Status.BLOW_UP), jnp.ones(())))
    assert (run(False).item(), calls) == (1, [])
    assert (run(True).item(), calls) == (1, [1])
