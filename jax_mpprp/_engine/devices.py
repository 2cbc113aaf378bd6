"""Spreading a batch over a mesh. Each device has a pool of its own, and none waits for another."""

import contextlib

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .._backend import Tree
from .._data.inputs import is_key
from .._method.run import Leaf, PyTree, Run, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Function
from .batch import Job
from .cache import spans_devices
from .pool import Pool


def automatic(mesh: Mesh) -> Mesh:
    """The same devices with Auto axes, under which results index like any other array."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def in_mesh_context() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def are_spread(arrays: PyTree) -> bool:
    return in_mesh_context() or any(map(spans_devices, jax.tree.leaves(arrays)))


def tracing_for(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """An operation remembers the mesh that it was traced under, and a batch runs under another."""
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes or (mesh is None and not current.explicit_axes):
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def by_row(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def on_each_device(function: Function, mesh: Mesh) -> Function:
    """Maps `function(own, shared)` over the leading axis of `own`, which has a row per device."""

    def local(own: PyTree, shared: PyTree) -> PyTree:
        output = function(jax.tree.map(lambda leaf: leaf[0], own), shared)
        return jax.tree.map(lambda leaf: leaf[None], output)

    rows = by_row(mesh).spec
    # With check_vma, a loop whose carry starts out the same on all devices does not type-check.
    return jax.shard_map(
        local, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows, check_vma=False
    )


def solve_all(
    pool: Pool, mesh: Mesh, starts: Vector, jobs: Job, shared: Data, tuning: Tuning
) -> Run[None]:
    """`Pool.solve_all` over a mesh, for use under a caller's trace."""
    count = len(jobs.t)
    share = -(-count // mesh.size)
    ends = np.clip(count - share * np.arange(mesh.size), 0, share).astype(np.int32)
    dealt = np.minimum(np.arange(share * mesh.size), count - 1).reshape(mesh.size, share)

    solve = on_each_device(lambda own, shared: pool.solve_all(*own, *shared), mesh)
    outcome = solve(
        (*jax.tree.map(lambda rows: rows[dealt], (starts, jobs)), ends), (shared, tuning)
    )
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:count], outcome)


def to_host(array: Leaf) -> Leaf:
    """The whole array in NumPy, on every process."""
    if isinstance(array, jax.Array):
        if is_key(array):
            return array
        if not array.is_fully_addressable:
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def from_first_process(array: np.ndarray) -> np.ndarray:
    """Its array, bit for bit, on every process."""
    from jax.experimental import multihost_utils

    raw = multihost_utils.broadcast_one_to_all(np.frombuffer(array.tobytes(), np.uint8))
    return np.asarray(raw, np.uint8).view(array.dtype).reshape(array.shape)


def to_mesh(array: Leaf, sharding: NamedSharding) -> jax.Array:
    """Each process supplies the shards of its own devices, with no communication."""
    array = to_host(array)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def moved(tree: Tree, device: object) -> Tree:
    return jax.tree.map(
        lambda a: jax.device_put(a, device) if isinstance(a, jax.Array) else a, tree
    )


def at(device: object) -> contextlib.AbstractContextManager[object]:
    return jax.default_device(device) if device else contextlib.nullcontext()


def deliver(result: Tree, mesh: Mesh | None, device: object = None) -> Tree:
    """Moves a result from the host to its devices. Of several processes, each keeps all of it."""
    if mesh is None or mesh.is_multi_process:
        return jax.device_put(result, device)
    mesh = mesh if in_mesh_context() else automatic(mesh)
    even = len(jax.tree.leaves(result)[0]) % mesh.size == 0
    return jax.device_put(result, by_row(mesh) if even else replicated(mesh))
