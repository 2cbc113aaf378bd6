"""Plain operations in the forms that XLA compiles well. None changes more than the rounding."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .jaxprs import apply, walk

Join = Callable[[Array, Array], Array]
Tree = TypeVar("Tree")
Output = TypeVar("Output")

# From this many elements on, XLA:CPU hands a sum to a threaded library.
LIBRARY_SIZE = 4096
# LLVM unrolls a reduction of up to this many terms, and then vectorizes it over the lanes.
UNROLLED_TERMS = 12
# Folding by this factor makes a pass over a million variables a quarter faster.
FOLD = 8

# These are free where they are used, and would fill memory if they were computed ahead.
_VIEWS = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze"])

_in_kernel = contextvars.ContextVar("in_kernel", default=False)


def in_kernel() -> bool:
    """Whether what is being traced is for our own generator, and not for XLA."""
    return _in_kernel.get()


@contextlib.contextmanager
def tracing_kernel() -> Iterator[None]:
    token = _in_kernel.set(True)
    try:
        yield
    finally:
        _in_kernel.reset(token)


def stored(array: Array) -> Array:
    """The same numbers, computed one time only.

    XLA repeats cheap operations in every result that uses them, but never a division. It cannot
    see that this one is by 1. LLVM can, and drops it.
    """
    if in_kernel() or array.dtype not in (np.float32, np.float64):
        return array
    bits = lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
    one = np.ones((), bits.dtype)
    unit = lax.min(lax.bitwise_or(bits, one), one)
    return lax.div(array, lax.convert_element_type(unit, array.dtype))


def once(condition: Array) -> Array:
    """`stored`, for a decision that steers many fields."""
    if in_kernel():
        return condition
    return lax.gt(stored(lax.convert_element_type(condition, np.float32)), np.float32(0))


def after(event: Array, array: Array) -> Array:
    """The same numbers, which XLA cannot use before it has the scalar `event`.

    It starts each operation as early as it can, and holds the result in memory meanwhile.
    """
    return jnp.where((event < 0) & (event > 0), 0, array)


def hoisted(function: Callable[[Tree], Output], like: Tree) -> Callable[[Tree], Output]:
    """The same function, with all that does not depend on its argument computed now.

    XLA would leave that in a loop which calls it. `jax.linearize` does the same for a derivative.
    """
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(like)
    known: dict[int, list[Any]] = {}

    def now(equation: JaxprEqn, *operands: Any) -> list[Any]:
        if any(operand is None for operand in operands):
            return [None] * len(equation.outvars)
        return known.setdefault(id(equation), apply(equation, *operands))

    def later(equation: JaxprEqn, *operands: Any) -> list[Any]:
        done = id(equation) in known and equation.primitive.name not in _VIEWS
        return known[id(equation)] if done else apply(equation, *operands)

    walk(closed, [None] * len(closed.in_avals), now)
    tree = jax.tree.structure(outputs)
    return lambda argument: tree.unflatten(walk(closed, jax.tree.leaves(argument), later))


def product(left: Array, right: Array, axis: int = -1) -> Array:
    """The sum over this axis of `left` and the first of `right`, in full precision.

    An accelerator must be asked for that. A CPU always gives it, and if asked stays scalar.
    """

    def at(precision: str) -> Callable[[], Array]:
        return lambda: jnp.tensordot(left, right, (axis, 0), precision=precision)

    return lax.platform_dependent(cpu=at("default"), default=at("highest"))


def folded(terms: Array, join: Join) -> Array:
    """Fewer terms with the same reduction. Those given need then never be written to memory."""
    terms = terms.reshape(-1)
    height = math.ceil(len(terms) / FOLD)
    end = len(terms) - len(terms) % height
    slabs = [terms[i : i + height] for i in range(0, end, height)]
    return jnp.concatenate([stored(functools.reduce(join, slabs)), terms[end:]])
