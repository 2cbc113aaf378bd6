"""Where a call runs (the CPU, an accelerator or a mesh), and how its arrays get there."""

import contextlib
import math
from typing import Any

import jax
import jax.core
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .._backend import Tree
from .._backend.on_jax import is_sharded
from .._data.arrays import is_cpu
from .._data.inputs import is_key
from .._method.run import Leaf, PyTree
from .._objective.objective import Function
from .._objective.tracing import is_live

Device = Any

# With no more numbers than this, and operations in an evaluation, one run ends sooner on the CPU.
SMALL, LIGHT_WORK = 2**16, 1e6
# The share of a device's memory that one batch may fill, and its bytes if it does not say.
MEMORY_SHARE, USUAL_MEMORY = 0.25, 2**32


def spans_devices(array: Leaf) -> bool:
    if isinstance(array, jax.core.Tracer):
        return is_sharded(array)
    return isinstance(array, jax.Array) and array.sharding.num_devices > 1


def default_device() -> Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def home(*candidates: PyTree) -> Device:
    """The device of the first of these arrays that has been placed on a single one, or None."""
    for array in jax.tree.leaves(candidates):
        concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
        if concrete and array.committed and array.sharding.num_devices == 1:
            return next(iter(array.devices()))
    return None


def runs_on_cpu(arrays: PyTree) -> bool:
    """Whether a call with these arrays would be compiled for one CPU device."""
    if jax.sharding.get_abstract_mesh().size > 1 or is_live():
        return False
    device = None
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.core.Tracer):
            if jax.typeof(array).sharding.mesh.size > 1:
                return False
        elif isinstance(array, jax.Array) and array.committed:
            device, *others = array.devices()
            if others:
                return False
    return is_cpu(device or default_device())


def nearby_cpu(arrays: PyTree) -> Device:
    """The CPU, if these arrays are small and would go to an accelerator; else None."""
    if is_cpu(home(arrays) or default_device()):
        return None
    if sum(math.prod(getattr(a, "shape", ())) for a in jax.tree.leaves(arrays)) <= SMALL:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave it out.
            return jax.local_devices(backend="cpu")[0]
    return None


def full_precision() -> contextlib.AbstractContextManager[object]:
    """For tracing an objective. Unasked, a GPU rounds the factors of a product to 10 bits."""
    if jax.default_matmul_precision.value is not None or is_cpu(default_device()):
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def memory(device: Device) -> int:
    """The bytes that a batch may take."""
    return int(MEMORY_SHARE * (device.memory_stats() or {}).get("bytes_limit", USUAL_MEMORY))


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
