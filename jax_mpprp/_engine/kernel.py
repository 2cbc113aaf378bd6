"""Compiling a whole loop into one native CPU kernel.

XLA:CPU dispatches each operation of a loop body separately, which costs far more than the
arithmetic of a small problem. A call marked with two frontend attributes is emitted as one
function instead. That is an XLA internal, which only speed needs. `operations` says what fits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp

from .._backend import hints
from .._backend.hints import Output, once
from .._data.inputs import is_key
from .._method.run import Leaf, PyTree
from .._objective.tracing import is_live

# XLA keeps to 256-bit registers unless told otherwise, and its default level 3 takes half as long
# again to compile a kernel that is no faster. Only an outermost jit takes options.
COMPILER_OPTIONS: Any = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
# To XLA an operation is large if its inputs and outputs have twice as many bytes.
LARGE_BYTES = 2**17


def as_kernel(function: Callable[..., Output]) -> Callable[..., Output]:
    """`function` as one kernel. Call it under jit."""

    def call(*args: PyTree) -> Output:
        leaves, treedef = jax.tree.flatten(jax.tree.map(jnp.asarray, args))

        def body(*filled: Leaf) -> Output:
            source = iter(_read_all(filled))
            full = (
                next(source) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves
            )
            with hints.tracing_kernel():
                return function(*treedef.unflatten(full))

        # XLA would move constants into the call, and abort on large ones or on what is left.
        operands = jax.lax.optimization_barrier([leaf for leaf in leaves if leaf.size])
        return _marked(jax.jit(body)(*operands))

    return call


def _marked(outputs: Output) -> Output:
    """Without the marks, the call is an ordinary one."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(outputs, **ATTRIBUTES)  # pyright: ignore[reportReturnType]
    except (ImportError, TypeError):
        return outputs


def unless_vmapped(
    fast: Callable[..., Output], plain: Callable[..., Output]
) -> Callable[..., Output]:
    """`fast`, but `plain` under a caller's vmap, whose operations a kernel may not take."""
    function = jax.custom_batching.custom_vmap(fast)

    @function.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(plain, axes, axis_size=size)(*args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function


def either(function: Callable[..., Output], use_kernel: bool) -> Callable[..., Output]:
    return unless_vmapped(as_kernel(function), function) if use_kernel else function


def attempt(build: Callable[[bool], Output], use_kernel: bool) -> Output:
    """`build(use_kernel)`, and again without the kernel should XLA refuse it."""
    try:
        return build(use_kernel)
    except jax.errors.JaxRuntimeError:
        if not use_kernel:
            raise
        return build(False)


def _read_all(arrays: Sequence[Leaf]) -> list[Leaf]:
    """The same arrays, with the integer scalars (budgets, which steer the loop) tied to all.

    XLA aborts the process if a kernel has a parameter that nothing reads.
    """
    always = once(jnp.asarray(sum(map(_glance, arrays)) >= 0))
    return [
        jnp.where(always, a, 0) if a.shape == () and a.dtype == jnp.int32 else a for a in arrays
    ]


def _glance(array: Leaf) -> Leaf:
    """0 or 1, which XLA cannot know without the array."""
    if is_key(array):
        array = jax.random.key_data(array)
    return array[(0,) * array.ndim].astype(bool).astype(jnp.int32)


def are_large(arrays: Sequence[Leaf]) -> bool:
    return sum(array.size * array.dtype.itemsize for array in arrays) >= LARGE_BYTES


def in_turn() -> Callable[..., Leaf]:
    """`turn(access, index, *arrays)` is `access(index, *arrays)`, but after the last large one.

    XLA breaks a kernel up if a loop in it could work on two large arrays at once.
    """
    last: list[Leaf] = []

    def turn(access: Callable[..., Leaf], index: Leaf, *arrays: Leaf) -> Leaf:
        if not hints.in_kernel() or not are_large(arrays):
            return access(index, *arrays)
        last.append(access(hints.after(_glance(last[-1]), index) if last else index, *arrays))
        return last[-1]

    return turn


def runs_on_cpu(arrays: PyTree) -> bool:
    """Whether a call with these arrays would be compiled for one CPU device."""
    if jax.sharding.get_abstract_mesh().size > 1 or is_live():
        return False
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.core.Tracer):
            if jax.typeof(array).sharding.mesh.size > 1:
                return False
        elif isinstance(array, jax.Array) and array.committed:
            first, *others = array.devices()
            if others or first.platform != "cpu":
                return False
    default = jax.default_device.value
    return getattr(default, "platform", default or jax.default_backend()) == "cpu"
