"""Compiling a whole loop into one native CPU kernel.

XLA:CPU dispatches each operation of a loop body separately, which costs far more than the
arithmetic of a small problem. A call marked with two frontend attributes is emitted as one
function instead. That is an XLA internal: all knowledge of it is here, and only speed needs it.
"""

import collections
import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from .._method import compiler
from .._method.compiler import once
from .._method.run import Leaf, PyTree
from .._objective.cost import shapes
from .._objective.inputs import is_key
from .._objective.objective import Objective
from .._objective.tracing import is_live

Output = TypeVar("Output")

# From this many elements on, JAX 0.10.2 hands a reduction to a library that a kernel cannot call.
LIBRARY_SIZE = 4096
# These can be rewritten to stay in the kernel, which pays up to this many elements.
REDUCTIONS = {
    "reduce_sum": (jax.lax.add, 0),
    "reduce_max": (jax.lax.max, -math.inf),
    "reduce_min": (jax.lax.min, math.inf),
}
# Beyond this many elements in any array, XLA's threads and libraries are faster than a kernel.
MOST_ELEMENTS = 16_384

# Under a caller's jit a failure to compile cannot be caught, so only what is known to work passes.
_KNOWN_TO_WORK = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj
    convert_element_type copy cos cosh custom_jvp_call custom_vjp_call digamma div dot_general
    dynamic_slice dynamic_update_slice eq empty2 erf erf_inv erfc exp exp2 expm1 floor gather ge
    gt imag integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not
    one_minus_square or pad polynomial pow real reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}

# XLA keeps to 256-bit registers unless told otherwise, and its default level 3 takes half as long
# again to compile a kernel that is no faster. Only an outermost jit takes options.
COMPILER_OPTIONS: Any = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}


def as_kernel(function: Callable[..., Output]) -> Callable[..., Output]:
    """`function` as one kernel. Call it under jit."""

    def call(*args: PyTree) -> Output:
        leaves, treedef = jax.tree.flatten(jax.tree.map(jnp.asarray, args))

        def body(*filled: Any) -> Output:
            source = iter(_read_all(filled))
            full = (
                next(source) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves
            )
            with compiler.tracing_kernel():
                return function(*treedef.unflatten(full))

        # XLA would move constants into the call, and abort on large ones or on what is left.
        operands = jax.lax.optimization_barrier([leaf for leaf in leaves if leaf.size])
        outputs = jax.jit(body)(*operands)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")  # pyright: ignore

    return call


def unless_vmapped(
    fast: Callable[..., Output], plain: Callable[..., Output]
) -> Callable[..., Output]:
    """`fast`, but `plain` under a caller's vmap, whose operations a kernel may not take."""
    function = jax.custom_batching.custom_vmap(fast)

    @function.def_vmap
    def _(size: int, batched: Any, *args: PyTree) -> tuple[PyTree, PyTree]:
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

    def nonzero(array: Leaf) -> Leaf:
        if is_key(array):
            array = jax.random.key_data(array)
        return array[(0,) * array.ndim].astype(bool).astype(jnp.int32)

    always = once(jnp.asarray(sum(map(nonzero, arrays)) >= 0))
    return [
        jnp.where(always, a, 0) if a.shape == () and a.dtype == jnp.int32 else a for a in arrays
    ]


def per_objective(function: Callable[[Objective], Output]) -> Callable[[Objective], Output]:
    """Remembers the answers of a function that reads the whole jaxpr, while the objective lives."""
    answers: weakref.WeakKeyDictionary[Objective, Output] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(objective: Objective) -> Output:
        if objective not in answers:
            answers[objective] = function(objective)
        return answers[objective]

    return remembered


@per_objective
def most_lanes(objective: Objective) -> int:
    """How many runs of the objective one kernel can step together: 0 if it cannot take even one."""
    settings = objective.settings
    # The largest arrays of any operation, and of a reduction that cannot be rewritten.
    rigid = objective.layout.size
    largest = rigid**2 if settings.memory == "dense" else rigid
    vectorizes = not (settings.pairs or settings.history)
    # One inner jaxpr may be called both inside a loop and outside it.
    out_of_reach = collections.Counter(map(id, objective.equations()))
    out_of_reach.subtract(map(id, inlined(objective.function.jaxpr)))
    for equation in objective.equations():
        name, dtypes = (
            equation.primitive.name,
            [getattr(v.aval, "dtype", None) for v in equation.invars],
        )
        size = max(map(math.prod, shapes([*equation.invars, *equation.outvars])), default=1)
        if name not in _KNOWN_TO_WORK or (name == "dot_general" and not _is_matvec(equation)):
            return 0
        if any(dtype in ("bfloat16", "float16") for dtype in dtypes):
            return 0
        flexible = name in REDUCTIONS and not out_of_reach[id(equation)] and dtypes[0].kind == "f"  # pyright: ignore[reportOptionalMemberAccess]
        flexible &= settings.method == "mpprp"
        if name.startswith(("reduce", "arg", "dot")) and not flexible:
            rigid = max(rigid, size)
        largest = max(largest, size)
        # Under vmap these become matrix products and scatters.
        vectorizes &= name not in ("dot_general", "dynamic_update_slice")
    lanes = min((LIBRARY_SIZE - 1) // rigid, MOST_ELEMENTS // largest)
    if not objective.broadcasts:  # vmap would hide the size of a reduction from the rewriting.
        lanes = min(lanes, max((LIBRARY_SIZE - 1) // largest, 1))
    return lanes if vectorizes else min(lanes, 1)


def inner_call(equation: JaxprEqn) -> Any:
    """The jaxpr of a plain call, which can stand in its place; else None."""
    params = equation.params
    shardings = [*params.get("in_shardings", ()), *params.get("out_shardings", ())]
    placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return None if placed else params.get(_CALLS.get(equation.primitive.name, ""))


def inlined(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The operations that `rewrite` reaches: not those inside loops and branches."""
    for equation in jaxpr.eqns:
        inner = inner_call(equation)
        yield from [equation] if inner is None else inlined(getattr(inner, "jaxpr", inner))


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


def _is_matvec(equation: Any) -> bool:
    """A matrix or vector times a vector, of one real dtype. Other products call a library."""
    left, right = (v.aval for v in equation.invars)
    _, (batch_axes, _) = equation.params["dimension_numbers"]
    plain = left.dtype == right.dtype == equation.outvars[0].aval.dtype and left.dtype.kind == "f"
    return (
        plain and not batch_axes and min(left.ndim, right.ndim) <= 1 and left.ndim + right.ndim <= 3
    )
