"""Spread the samples over the devices of a mesh, with the basis on every device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .ensemble import Factors
from .status import Status, Verdict, flag

AXIS = "samples"
EVERYWHERE = PartitionSpec()


def along(axis: int) -> PartitionSpec:
    """The layout of an array whose samples run along this axis."""
    return PartitionSpec(*[None] * axis, AXIS)


def factor_layout(axis: int) -> Any:
    """The layout of `Factors` whose amplitudes have their samples along this axis."""
    layouts: list[Any] = [EVERYWHERE, along(axis)]
    return Factors(*layouts)


def sample_mesh(mesh: Mesh | None) -> Mesh | None:
    """All the devices of the user's mesh, in one row."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as `Mesh(jax.devices(), 'samples')`, "
            f"not a {type(mesh).__name__}."
        )
    return Mesh(mesh.devices.ravel(), (AXIS,))


def padded_count(count: int, mesh: Mesh | None) -> int:
    """The next count that the devices can share equally."""
    return count if mesh is None else -(-count // mesh.size) * mesh.size


def place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    return tree if mesh is None else jax.device_put(tree, NamedSharding(mesh, spec))


def on_each_device(
    function: Callable, mesh: Mesh | None, inputs: tuple, outputs: PyTree
) -> Callable:
    """Run `function(axis, *shares)` on each device's samples; `axis` is None without a mesh."""
    if mesh is None:
        return lambda *args: function(None, *args)
    return jax.shard_map(
        lambda *args: function(AXIS, *args),
        mesh=mesh,
        in_specs=inputs,
        out_specs=outputs,
        check_vma=False,
    )


def leads(axis: str | None) -> Bool[Array, ""]:
    """True on exactly one device."""
    return jnp.array(True) if axis is None else jax.lax.axis_index(axis) == 0


def gather(x: Any, axis: str | None) -> Any:
    """Each device's value, stacked."""
    return jax.tree.map(lambda x: x[None], x) if axis is None else jax.lax.all_gather(x, axis)


def anywhere(condition: Bool[Array, "..."], axis: str | None) -> Bool[Array, "..."]:
    return gather(condition, axis).any(axis=0)


def flag_first_sample(bad: Bool[Array, " samples"], status: Status, axis: str | None) -> Verdict:
    """`status` at the first bad sample on any device."""
    found, index = gather((bad.any(), jnp.argmax(bad)), axis)
    device = jnp.argmax(found)
    return flag(found.any(), status, device * len(bad) + index[device])
