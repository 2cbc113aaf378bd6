"""Loops and branches that also type-check inside a caller's `jax.shard_map`.

There a value that differs between devices has another type than a constant, and a loop's carry or
two branches must agree. So all that passes through here is cast to vary as the inputs do.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator

import jax
from jax import Array, lax

from . import compiler, vectors
from .run import Leaf, PyTree
from .vectors import Tree, where

_axes: contextvars.ContextVar[frozenset[Hashable]] = contextvars.ContextVar(
    "axes", default=frozenset()
)


def varying_axes(aval: Leaf) -> frozenset[Hashable]:
    return aval.manual_axis_type.varying


@contextlib.contextmanager
def varying_over(axes: frozenset[Hashable]) -> Iterator[None]:
    token = _axes.set(axes)
    try:
        yield
    finally:
        _axes.reset(token)


def vary(tree: Tree) -> Tree:
    def cast(leaf: Array) -> Array:
        missing = tuple(_axes.get() - varying_axes(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if _axes.get() else tree


def while_loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.while_loop(going, lambda carry: vary(body(carry)), vary(first))


def when(holds: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """A branch that works in place. `cond` would keep the tree and its change in memory at once."""
    return while_loop(lambda c: c[0], lambda c: (vectors.FALSE, change(c[1])), (holds, tree))[1]


def while_any(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    """A loop over lanes. Those that have stopped stand still, but for what all lanes share."""

    def masked(carry: Tree) -> Tree:
        return _in_lanes(going(carry), body(carry), carry)

    return while_loop(lambda carry: anywhere(going(carry)), masked, first)


def cond_any(holds: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """The tree, changed in the lanes where this holds. If there is none, nothing is computed."""
    return cond(anywhere(holds), lambda: _in_lanes(holds, change(tree), tree), lambda: tree)


def unless_needless(needed: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """A change that does no harm where it is not `needed`. A single run in a kernel then skips it.

    That makes the default's pass about a tenth faster. Anywhere else a branch costs more.
    """
    if needed.ndim or not compiler.in_kernel():
        return change(tree)
    return cond(needed, change, lambda same: same, tree)


def anywhere(holds: Array) -> Array:
    return lax.reduce_or(holds, range(holds.ndim)) if holds.ndim else holds


def _in_lanes(holds: Array, new: Tree, old: Tree) -> Tree:
    if not holds.ndim:
        return new
    return jax.tree.map(lambda a, b: where(holds, a, b) if b.ndim else a, new, old)


def cond(
    holds: Array, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: PyTree
) -> Tree:
    return lax.cond(holds, lambda *a: vary(if_true(*a)), lambda *a: vary(if_false(*a)), *operands)
