"""Exponential time differencing in coordinates that turn with the state.

That scheme is exact while F stands still. A condensate or a soliton turns at its chemical potential
μ, and F with it. So each step is taken for exp(iμt)c, which hardly moves. Any μ gives a scheme of
full order; the right one allows steps up to three times as long.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..balancing.turning import turning_rates
from ..coordinates import Modes
from ..coordinates.layout import per_entry
from ..core.linalg import dot
from ..problem.system import System
from .exponential import Weights, lags, step_weights


def turning_step(
    order: int, system: System, c: Modes, x: Modes, dt: Float[Array, ""]
) -> tuple[Float[Array, " pairs"], Weights]:
    """ω and the weights for a step from the states `c`, whose velocities are `x`.

    The constant in ω is renewed too, since a drive may change the potential that the state feels.
    """
    frame, layout = system.frame, system.layout
    assert frame.frequencies is not None
    assert frame.turns is not None
    assert frame.off_centre is not None
    rates = turning_rates(c, x, frame.frequencies, layout)
    shift, mu = jnp.where(frame.turns, rates, 0) * frame.off_centre
    omega = frame.frequencies + per_entry(shift, layout)
    seen = dataclasses.replace(frame, frequencies=omega - per_entry(mu, layout))
    fractions, places = np.unique(lags(order), return_inverse=True)
    angles = fractions.astype(dt.dtype)[:, None] * (mu * dt)
    values = jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))
    # Spread by a matrix product, so that XLA does not fuse the exponentials into every entry.
    spread = jnp.asarray(np.eye(len(fractions))[places.reshape(4, order)], values.dtype)
    phases = per_entry(dot(spread, values), layout)
    table = jnp.stack(jax.tree.leaves(step_weights(order, seen, dt)))
    return omega, Weights(*(table * phases))
