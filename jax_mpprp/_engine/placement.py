"""Whether a call runs on the CPU or on an accelerator, and what follows from that."""

import contextlib
import math
from typing import Any

import jax
import jax.core

from .._method.run import PyTree
from .._objective.tracing import is_live

Device = Any

# With no more numbers than this, and operations in an evaluation, one run ends sooner on the CPU.
SMALL, LIGHT_WORK = 2**16, 1e6
# The share of a device's memory that one batch may fill, and its bytes if it does not say.
MEMORY_SHARE, USUAL_MEMORY = 0.25, 2**32


def is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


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
