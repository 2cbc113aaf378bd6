"""Direction (2.5) as an optax transformation."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from .._backend import Tree
from .._data.arrays import owned
from .._engine import switches
from .._method import direction
from .._method.direction import Previous
from .._method.run import PyTree
from .._objective.layout import Layout
from .._solver.options import DEFAULT_T, Number, check_t
from .._stored import records

# Directions this many times the gradient are rare on a smooth objective, and common under noise.
MOST_LENGTH = 10


class ScaleByMPPRPState(NamedTuple):
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    previous: Previous

    def __reduce__(self) -> tuple[PyTree, ...]:
        return records.reduce_optax(self)

    @classmethod
    def load(cls, *stored: PyTree) -> Self:
        return records.load_optax(cls, *stored)


def scale_by_mpprp(t: Number = DEFAULT_T) -> optax.GradientTransformation:
    """Replaces the gradient g with −d, where d is direction (2.5), so that gᵀ(−d) = ‖g‖².

    As with every `scale_by_*`, follow it with a learning rate, or with `optax.scale(-1)` and a line
    search. It falls back to g where d would be more than ten times as long, as noise can make it.

    Args:
        t: The method's parameter, in [0, 1).

    Examples:
        >>> import optax
        >>> tx = optax.chain(mp.scale_by_mpprp(), optax.scale_by_learning_rate(0.5))
        >>> params = jnp.array([1.0, 2.0])
        >>> tx.update(2 * params, tx.init(params), params)[0].tolist()
        [-1.0, -2.0]
    """
    t = check_t(t)

    def init(params: PyTree) -> ScaleByMPPRPState:
        layout, leaves = layout_of(params)
        return unshared(ScaleByMPPRPState(jnp.int32(0), direction.no_previous(layout.pack(leaves))))

    @switches.exempt
    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        if is_empty(updates):
            return updates, state
        layout, leaves = layout_of(updates, state.previous.gh.dtype)
        g = layout.pack(leaves)
        previous = direction.guarded_direction(
            g, g, owned(state.previous), jnp.asarray(t, layout.dtype), MOST_LENGTH
        )
        scaled = [-leaf for leaf in layout.unpack(previous.direction)]
        state = ScaleByMPPRPState(optax.safe_increment(state.count), previous)  # pyright: ignore
        return jax.tree.structure(updates).unflatten(scaled), state

    return optax.GradientTransformation(init, update)


def is_empty(params: PyTree) -> bool:
    """As for a group of `optax.partition` that no parameter belongs to."""
    return not any(map(jnp.size, jax.tree.leaves(params)))


def unshared(state: Tree) -> Tree:
    """A training step may donate its buffers, so each leaf needs one of its own."""
    return jax.tree.map(jnp.copy, state)


def layout_of(params: PyTree, dtype: DTypeLike | None = None) -> tuple[Layout, list[Array]]:
    """The layout of optax parameters, and their leaves."""
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(params):
        if not isinstance(leaf, float | complex) and not jnp.issubdtype(
            getattr(leaf, "dtype", int), jnp.inexact
        ):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is not a floating-point array. Keep it out "
                "of params, for example with eqx.filter(model, eqx.is_inexact_array)."
            )
        leaves.append(jnp.asarray(owned(leaf)))
    leaves = (
        [jnp.zeros(1, jnp.float32)] if is_empty(leaves) else leaves
    )  # So that a state has a shape.
    return Layout.of(leaves, dtype), leaves
