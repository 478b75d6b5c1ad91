"""How given states move in a frame, and which exponential scheme suits that motion.

X is the velocity of the coordinates C, and F = X + iωC is what is left of it after the rotation.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..coordinates import Frame, Modes
from ..core.chunks import chunk_size, map_chunks
from ..core.linalg import full_precision, noise
from ..core.rows import Fields
from ..problem.system import System
from .typical import some_samples

# Past this many entries in all, the samples are thinned out, to keep `balance` quick.
_MOST_ENTRIES = 2**22
_FEWEST_SAMPLES = 16
# A mode counts if it is this many times its own round-off.
_ROUND_OFF = 32


def _off_centre(
    system: System, frame: Frame, states: Fields, params: PyTree, t: Float[Array, ""]
) -> Bool[Array, " rows"]:
    """Whether ‖ω²F‖ > ‖ω²X‖ for each state, over the modes that stand above round-off.

    Lawson's scheme takes F to rotate with the modes. Exponential time differencing takes it to
    change slowly, as it does near an equilibrium, where X vanishes and F does not.
    """
    assert frame.frequencies is not None
    dtype = system.layout.dtype
    gradients = jax.vmap(system.gradient, (0, 0, None))(states, params, t)
    # States with random signs show how large their rounding is in each mode.
    signs = noise((system.layout.size,), dtype)
    duals = frame.invert_structure(tuple(jnp.vstack([x, signs * x]) for x in states))
    rows = frame.real_maps()[1](tuple(map(jnp.vstack, zip(gradients, duals, strict=True))))
    x, c, rough = jnp.split(rows, 3)
    per_fastest = 1 / jnp.abs(frame.frequencies).max()
    x, omega = x * per_fastest, frame.frequencies * per_fastest
    floor = _ROUND_OFF * jnp.finfo(dtype).eps * _largest(rough)
    # Divided by their largest entry, so that no square leaves the range of floating point.
    per_unit = 1 / jnp.maximum(_largest(x), _largest(c))

    def weigh(modes: Modes) -> Float[Array, " rows"]:
        squares = (modes.real * per_unit) ** 2 + (modes.imag * per_unit) ** 2
        return (omega**4 * squares).sum(axis=1, where=squares > (floor * per_unit) ** 2)

    # The margin settles a tie, as for a state at zero, in the same way in any units.
    margin: Array | float = 1.001
    if frame.turns is not None:
        # A scheme that turns with the state is seldom much the worse, so it wins a close call.
        margin = jnp.where(frame.turns.any(), 0.5, margin)
    return weigh(x + 1j * omega * c) > margin * weigh(x)


def _largest(modes: Modes) -> Float[Array, "rows 1"]:
    return jnp.maximum(jnp.abs(modes.real), jnp.abs(modes.imag)).max(axis=1, keepdims=True)


@full_precision
def off_centre_at_start(
    system: System, frame: Frame, params: PyTree, t: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether the start of any sample is off centre."""

    def on_chunk(params: PyTree, _: Array) -> tuple:
        states = jax.vmap(system.initial)(params)
        return _off_centre(system, frame, states, params, t), None

    most = max(_FEWEST_SAMPLES, _MOST_ENTRIES // system.entries)
    params = some_samples(params, most, extremes=True)
    return map_chunks(on_chunk, params, chunk_size(4 * system.sample_bytes, fewest=4))[0].any()
