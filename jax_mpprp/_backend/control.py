"""Loops and branches for runs that step together, on either backend."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import Array, Tree, xp

_DONE: Any = np.False_


def when(holds: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """A branch that works in place. `cond` would keep the tree and its change in memory at once."""
    return xp.while_loop(lambda c: c[0], lambda c: (_DONE, change(c[1])), (holds, tree))[1]


def while_any(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    """A loop over lanes. Those that have stopped stand still, but for what all lanes share."""

    def masked(carry: Tree) -> Tree:
        return _in_lanes(going(carry), body(carry), carry)

    return xp.while_loop(lambda carry: xp.anywhere(going(carry)), masked, first)


def cond_any(holds: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """The tree, changed in the lanes where this holds. If there is none, nothing is computed."""
    return xp.cond(xp.anywhere(holds), lambda: _in_lanes(holds, change(tree), tree), lambda: tree)


def _in_lanes(holds: Array, new: Tree, old: Tree) -> Tree:
    if not holds.ndim:
        return new
    return jax.tree.map(lambda a, b: xp.select(holds, a, b) if b.ndim else a, new, old)
