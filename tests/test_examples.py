"""The examples recover what they set out to."""

import pytest

from examples import learn_hamiltonian, recover_hump

pytestmark = pytest.mark.slow


def test_the_hump_is_recovered_from_noisy_gauges():
    assert recover_hump.main() == pytest.approx(recover_hump.TRUTH, rel=0.01)


def test_the_stiffness_is_learned_from_trajectories():
    assert learn_hamiltonian.main() == pytest.approx(learn_hamiltonian.TRUTH, rel=1e-3)
