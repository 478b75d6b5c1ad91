"""The reduced ensemble at one time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..coordinates import Frame
from ..coordinates.layout import Layout
from ..core.linalg import length, split, unit_of
from ..geometry.forms import real_basis
from ..methods.ensemble import Factors, coordinates


class State(eqx.Module):
    """The ensemble at one time, in factored form. Made by `init`, `step` and `Solution.state`.

    `basis` and `coefficients` are defined only up to a common rotation, so only what is lifted
    from them has a meaningful derivative.

    Attributes:
        t: The time. With `basis`, `coefficients` and `weights`, it is all that is public.
    """

    t: Float[Array, ""]
    modes: Complex[Array, "rank pairs"]
    amplitudes: Complex[Array, "rank stored"]
    # The leading modes that count. The others, under `tol`, are carried along but never shown.
    active: Int[Array, ""]
    # True until the first step.
    fresh: Bool[Array, ""]
    casimirs: Float[Array, "casimirs stored"]
    # The weights, followed by zeros for the samples that only fill the last device of a mesh.
    stored_weights: Float[Array, " stored"]
    # The time at which `initial` held, and the mark of the coordinates.
    origin: Float[Array, ""]
    stamp: Float[Array, " marks"]
    layout: Layout = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def basis(self) -> Float[Array, "2*pairs 2*rank"]:
        """The orthosymplectic basis U, in the problem's own coordinates."""
        return real_basis(self.modes.mT)

    @property
    def coefficients(self) -> Float[Array, "samples 2*rank"]:
        """Z, with a row for each sample: the ensemble is U Zᵀ."""
        return split(shown_amplitudes(self))[..., : self.count].mT

    @property
    def weights(self) -> Float[Array, " samples"]:
        """The weights of the samples, as given; by default all one."""
        return self.stored_weights[..., : self.count]

    def __repr__(self) -> str:
        return f"State(t={describe(self.t)}, {describe_size(self)})"


def shown_amplitudes(state: State) -> Complex[Array, "*batch rank stored"]:
    shown = jnp.arange(state.modes.shape[-2]) < state.active[..., None]
    return jnp.where(shown[..., None], state.amplitudes, 0)


def field_scales(state: State, fields: int) -> tuple[Float[Array, " fields"], Float[Array, ""]]:
    """How far the frame stretches each field, and the steering samples' largest coordinate."""
    x = coordinates(state.amplitudes, state.casimirs)
    size = unit_of(jnp.where(state.stored_weights > 0, x, 0))
    return state.stamp.reshape(fields, -1).mean(axis=1), size


def shown_coordinates(state: State) -> Float[Array, "directions samples"]:
    return coordinates(shown_amplitudes(state), state.casimirs)[:, : state.count]


def sizes_of(states: State) -> Float[Array, "*batch stored"]:
    """The norm of each sample in the solver's coordinates, as a constant to the derivative."""
    return length(jax.lax.stop_gradient(states.amplitudes), axis=-2)


def factors_of(state: State) -> Factors:
    return Factors(state.modes, state.amplitudes)


def at_index(states: State, index: Int[ArrayLike, "..."]) -> State:
    """One of several states of a run, which are stacked in all that changes with time."""
    changing = ("t", "modes", "amplitudes", "active", "fresh")
    # A traced index out of range must give NaN, where JAX would give the nearest state.
    picked: dict[str, Any] = {name: getattr(states, name).take(index, 0) for name in changing}
    return dataclasses.replace(states, **picked)


def with_only(
    state: State, samples: Int[ArrayLike, " few"], weights: Float[Array, " few"]
) -> State:
    """The state of some of the samples, with new weights."""
    return dataclasses.replace(
        state,
        amplitudes=state.amplitudes[..., samples],
        casimirs=state.casimirs[:, samples],
        stored_weights=weights,
        count=len(weights),
    )


def with_samples_of(states: State, start: State, amplitudes: Array) -> State:
    """The states of a run, for other samples, which began at `start`."""
    return dataclasses.replace(
        states,
        amplitudes=amplitudes,
        casimirs=start.casimirs,
        stored_weights=start.stored_weights,
        count=start.count,
    )


def made_in(state: State, frame: Frame) -> Bool[Array, ""]:
    """Whether the state's coordinates are those of this frame."""
    size, dtype = state.layout.size, state.layout.dtype
    if not frame.fits(state.layout.shape) or frame.pairs(size) != state.modes.shape[-1]:
        return jnp.array(False)
    stamp = frame.frozen(dtype).stamp(size, dtype)
    if stamp.shape != state.stamp.shape:
        return jnp.array(False)
    return jnp.allclose(stamp, state.stamp, rtol=jnp.finfo(dtype).eps ** 0.6, atol=0)


def describe(value: object) -> str:
    """A number for a summary, which must print under `jit` and `vmap` too."""
    try:
        return f"{float(value):g}"  # type: ignore[arg-type]
    except TypeError:
        return "…"


def describe_size(state: State) -> str:
    rank = describe(state.modes.shape[-2]) if hasattr(state.modes, "shape") else "…"
    return f"samples={state.count}, shape={state.layout.shape}, rank={rank}, {state.layout.dtype}"
