"""The kernel: where it applies, and one run as a single native function under a trace."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax

from .. import _llvm
from .._backend import hints
from .._backend.hints import Output
from .._method.run import PyTree
from .._objective import cost
from .._objective.objective import Objective
from . import loop

# Beyond so many numbers in an array, or operations in an evaluation, XLA's libraries are faster.
MOST_ELEMENTS, MOST_WORK = 2**16, 1e7
# A single run has scalar elementary functions, so there they win sooner. A variable counts as work.
MOST_WORK_ALONE, WORK_PER_VARIABLE = 2e5, 20
# The registers that a program may spill to the stack, and the time to compile it, grow with this.
MOST_WRITTEN = 40_000


class Reach(NamedTuple):
    batch: bool
    alone: bool


_reaches: weakref.WeakKeyDictionary[Objective, Reach] = weakref.WeakKeyDictionary()


def reach(objective: Objective) -> Reach:
    """Whether a kernel takes a batch of it, and a single run."""
    if objective not in _reaches:
        takes = _takes(objective)
        work = objective.work + WORK_PER_VARIABLE * objective.layout.size
        _reaches[objective] = Reach(takes, takes and work <= MOST_WORK_ALONE)
    return _reaches[objective]


def _takes(objective: Objective) -> bool:
    settings = objective.settings
    if objective.work > MOST_WORK or objective.varying or settings.errors and not settings.factored:
        return False
    if not (objective.layout.joined and objective.layout.size <= MOST_ELEMENTS and _llvm.host()):
        return False
    equations = list(objective.equations())
    state = jax.tree.leaves(loop.start(objective, objective.layout.zeros()))
    sizes = [math.prod(shape) for e in equations for shape in cost.shapes(e.outvars)]
    return (
        all(map(_llvm.accepts, equations))
        and all(_llvm.is_known(leaf.dtype) for leaf in state)
        and max(sizes + [leaf.size for leaf in state]) <= MOST_ELEMENTS
        and sum(min(size, _llvm.UNROLLED) for size in sizes) <= MOST_WRITTEN
    )


def as_kernel(function: Callable[..., Output]) -> Callable[..., Output]:
    """`function` as one native call; but plain under a caller's vmap."""

    def call(*args: PyTree) -> Output:
        with hints.tracing_kernel():
            closed, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _llvm.Kernel(closed).once(*jax.tree.leaves(args))
        return jax.tree.structure(outputs).unflatten(results)

    return unless_vmapped(call, function)


def unless_vmapped(
    fast: Callable[..., Output], plain: Callable[..., Output]
) -> Callable[..., Output]:
    function = jax.custom_batching.custom_vmap(fast)

    @function.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(plain, axes, axis_size=size)(*args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function
