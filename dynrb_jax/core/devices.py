"""Spread the samples over the devices of a mesh, with the basis on every device.

All the axes of a mesh count as one. Inside the library they are automatic, so that only the
few functions here need to know where an array lies.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .chunks import working_device
from .compiling import runs_now
from .status import Status, Tree, Verdict, flag, traced
from .values import is_key

# Of a traced array's mesh, only the shape is known.
Devices = Mesh | AbstractMesh | None


def _spec(axis: int | None, mesh: Mesh | AbstractMesh) -> PartitionSpec:
    """The layout of an array whose samples run along this axis; with None, whole on each device."""
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, mesh.axis_names)


def _automatic(mesh: Mesh | AbstractMesh) -> Any:
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names)
    return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))


def _arrays(tree: PyTree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _map_arrays(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)


def mesh_of(tree: PyTree) -> Devices:
    """The mesh over which these arrays are already spread, if there is one."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return None
    for x in sorted(_arrays(tree), key=traced):
        where = jax.typeof(x).sharding if traced(x) else x.sharding
        if isinstance(where, NamedSharding) and where.mesh.size > 1:
            # A traced array does not show how it lies along automatic axes.
            hidden = traced(x) and not where.mesh.explicit_axes
            if hidden or any(where.spec):
                return _automatic(where.mesh)
    return None


@contextlib.contextmanager
def working_on(mesh: Mesh | None, samples: PyTree) -> Iterator[Devices]:
    """Give the mesh to work on: the user's, or else the one that holds the `samples`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as `Mesh(jax.devices(), 'samples')`, "
            f"not a {type(mesh).__name__}."
        )
    chosen = mesh_of(samples) if mesh is None else _automatic(mesh)
    context = jax.sharding.get_abstract_mesh()
    with contextlib.ExitStack() as stack:
        if chosen is not None and not context.empty:
            if chosen.size != context.size:
                raise ValueError(
                    f"The mesh has {chosen.size} devices, but that of `jax.set_mesh` has "
                    f"{context.size}. Use the same mesh for both."
                )
            stack.enter_context(jax.sharding.use_abstract_mesh(_automatic(context)))
        # Tracing cannot see where arrays lie, so the sizes of chunks go by the default device.
        device = _local_device(chosen, samples)
        if device is not None and device.platform != working_device().platform:
            stack.enter_context(jax.default_device(device))
        yield None if chosen is None else _conform(chosen, context, samples)


def _conform(mesh: Mesh | AbstractMesh, context: AbstractMesh, samples: PyTree) -> Devices:
    """The mesh in the shape of the one that is set, or that the arguments of a `jit` brought."""
    if isinstance(mesh, AbstractMesh):
        return mesh if context.empty else _automatic(context)
    if runs_now(()):
        if context.empty:
            return mesh
        return Mesh(mesh.devices.reshape(context.axis_sizes), context.axis_names)
    # Under `jit`, do not name devices that another mesh brings: JAX refuses to compile a host
    # callback in a program that has them in two meshes.
    known = [context, *(jax.typeof(x).sharding.mesh for x in _arrays(samples) if traced(x))]
    others = (other for other in known if other.size == mesh.size and other != mesh.abstract_mesh)
    return next(map(_automatic, others), mesh)


def _local_device(mesh: Devices, samples: PyTree) -> Any:
    if isinstance(mesh, Mesh):
        return mesh.local_devices[0]
    held = (x.sharding for x in _arrays(samples) if not traced(x) and x.committed)
    return next((device for where in held for device in where.addressable_devices), None)


def hand_back(result: PyTree) -> PyTree:
    """Under `jax.set_mesh` with explicit axes, put the whole of a result on every device.

    JAX takes only arrays of that mesh there, and will neither index nor sum over their split axes.
    """
    context = jax.sharding.get_abstract_mesh()
    if not context.explicit_axes:
        return result
    return _map_arrays(lambda x: jax.sharding.reshard(x, PartitionSpec()), result)


def without_explicit_axes(tree: Tree) -> Tree:
    """The same arrays, in a form whose samples can be indexed and summed over."""
    return _map_arrays(_without_explicit_axes, tree)


def _without_explicit_axes(x: Array) -> Array:
    where = jax.typeof(x).sharding
    if not where.mesh.explicit_axes or not any(where.spec):
        return x
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return hand_back(x)
    if not traced(x) and isinstance(x.sharding, NamedSharding):
        return jax.device_put(x, NamedSharding(_automatic(x.sharding.mesh), x.sharding.spec))
    return _retype(x, _automatic(where.mesh))


def _retype(x: Array, mesh: AbstractMesh) -> Array:
    """Give an array the type of an automatic mesh, on which the compiler chooses its layout."""
    own = jax.typeof(x).sharding.mesh
    if own.empty or own == mesh:
        return x
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(x, PartitionSpec())


def padded_count(count: int, mesh: Devices) -> int:
    """The next count that the devices can share equally."""
    return count if mesh is None else -(-count // mesh.size) * mesh.size


def place(tree: Tree, mesh: Devices, axis: int | None = None) -> Tree:
    """Bring arrays to the mesh from wherever they are, split along `axis` if it divides evenly."""
    if mesh is None:
        return tree
    if isinstance(mesh, AbstractMesh):
        return _map_arrays(lambda x: _retype(x, mesh), tree)

    def move(x: Array) -> Array:
        if axis is not None and x.shape[axis] % mesh.size == 0:
            return jax.device_put(x, NamedSharding(mesh, _spec(axis, mesh)))
        if not traced(x):
            here = getattr(x.sharding, "mesh", None)
            # An uncommitted array goes wherever it is needed, which spares processes a comparison.
            if here == mesh or (here is None and not x.committed):
                return x
        return jax.device_put(x, NamedSharding(mesh, PartitionSpec()))

    return _map_arrays(move, tree)


def on_each_device(function: Callable, mesh: Devices, in_axes: tuple, out_axes: PyTree) -> Callable:
    """Run `function(axis, *shares)` on each device's samples; `axis` is None without a mesh.

    As for `vmap`, the axes say where each array has its samples, or are None if it has none.
    """
    if mesh is None:
        return lambda *args: function(None, *args)
    axis = mesh.axis_names if len(mesh.axis_names) > 1 else mesh.axis_names[0]
    in_specs, out_specs = jax.tree.map(
        lambda x: _spec(x, mesh), (in_axes, out_axes), is_leaf=lambda x: x is None
    )

    def run(*args: PyTree) -> PyTree:
        arrays, rest = eqx.partition(args, eqx.is_array)
        return jax.shard_map(
            lambda *shares: function(axis, *eqx.combine(shares, rest)),
            mesh=mesh,
            in_specs=in_specs,
            out_specs=out_specs,
            check_vma=False,
        )(*arrays)

    return run


def on_every_device(function: Callable, arguments: tuple, mesh: Devices) -> Any:
    """`function(*arguments)`, which each device of a mesh computes whole, with no communication."""
    return function(*arguments) if mesh is None else _on_every_device(function, arguments, mesh)


@eqx.filter_jit
def _on_every_device(function: Callable, arguments: tuple, mesh: Devices) -> Any:
    return on_each_device(lambda _, x: function(*x), mesh, (None,), None)(arguments)


def leads(axis: str | None) -> Bool[Array, ""]:
    """True on exactly one device."""
    return jnp.array(True) if axis is None else jax.lax.axis_index(axis) == 0


def gather(x: Any, axis: str | None) -> Any:
    """Each device's value, stacked."""
    return jax.tree.map(lambda x: x[None], x) if axis is None else jax.lax.all_gather(x, axis)


def flag_first_sample(bad: Bool[Array, " samples"], status: Status, axis: str | None) -> Verdict:
    """`status` at the first bad sample on any device."""
    found, index = gather((bad.any(), jnp.argmax(bad)), axis)
    device = jnp.argmax(found)
    return flag(found.any(), status, device * len(bad) + index[device])


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds, else `value`.

    A CPU skips the work. Other devices do it anyway: a branch would make them wait for the host.
    """
    update = jax.jit(update)

    def select(value: Tree) -> Tree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), update(value), value)

    return jax.lax.platform_dependent(
        value, cpu=lambda value: jax.lax.cond(condition, update, lambda x: x, value), default=select
    )


def on_host(tree: Tree) -> Tree:
    """The whole of each array in NumPy, from every process. All processes must make this call."""

    def fetch(x: Array) -> Any:
        if x.is_fully_addressable or x.is_fully_replicated:
            return x if is_key(x) else np.asarray(x)
        return multihost_utils.process_allgather(x, tiled=True)

    return _map_arrays(fetch, tree)
