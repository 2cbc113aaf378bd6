"""From `lower` and `upper`, as the user gives them, to a box."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._method.box import Box
from .._method.run import Leaf, PyTree
from .inputs import VARIABLE, Skeleton, is_traced, split_data
from .layout import Layout


def make_box(lower: PyTree, upper: PyTree, x: Skeleton, layout: Layout) -> Box:
    """Traced bounds cannot be checked. Where they are wrong, the run ends NONFINITE."""
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in layout.leaves):
        raise TypeError(
            "Complex variables have no order, so they take no lower or upper. "
            "Make the real and imaginary parts variables of their own."
        )
    places = x.treedef.unflatten(range(len(x.roles)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]
    variables = [i for i, role in enumerate(x.roles) if role == VARIABLE]
    lows, highs = dict(_spread(lower, places, "lower")), dict(_spread(upper, places, "upper"))
    sides = []
    for i, leaf in zip(variables, layout.leaves, strict=True):
        low = _filled(lows[i], -np.inf, leaf, "lower", paths[i])
        high = _filled(highs[i], np.inf, leaf, "upper", paths[i])
        right = (low <= high) & (low < np.inf) & (high > -np.inf)
        if is_traced(right):
            low = jnp.where(right, low, jnp.nan)
        elif not right.all():
            where = tuple(map(int, np.argwhere(~right)[0]))
            raise ValueError(
                f"The bounds leave x{paths[i]}{list(where) or ''} no value: lower is "
                f"{low[where]} and upper is {high[where]}. For no bound, use None or inf."
            )
        sides.append((low, high))
    return Box(*(layout.pack(side) for side in zip(*sides, strict=True)))


def _spread(bound: PyTree, places: PyTree, name: str) -> Iterator[tuple[int, PyTree]]:
    """The bound of each leaf of x, from a prefix of its tree."""
    if isinstance(places, int) or bound is None or jax.tree.structure(bound) == _LEAF:
        yield from ((place, bound) for place in jax.tree.leaves(places))
        return
    (bounds, theirs), (parts, ours) = (
        jax.tree.flatten(tree, is_leaf=lambda node, tree=tree: node is not tree)
        for tree in (bound, places)
    )
    if theirs != ours:
        raise ValueError(
            f"{name} must be a number, or have the structure of x with None where there is no "
            f"bound. It has {theirs} where x has {ours}."
        )
    for part_bound, part in zip(bounds, parts, strict=True):
        yield from _spread(part_bound, part, name)


def _filled(bound: PyTree, none: float, leaf: jax.ShapeDtypeStruct, name: str, path: str) -> Leaf:
    """In the leaf's own dtype, so that rounding a point for the objective keeps it inside."""
    bound = jax.tree.map(lambda b: none if b is None else b, bound, is_leaf=lambda b: b is None)
    split = split_data(bound, name)
    xp = jnp if is_traced(split.data) else np
    if len(split.data) < len(split.skeleton.roles) or any(map(np.iscomplexobj, split.data)):
        raise TypeError(f"{name} for x{path} must hold real numbers or None, got {bound!r}.")
    try:
        with np.errstate(over="ignore"):
            array = xp.asarray(split.skeleton.fill(data=split.data), leaf.dtype)
        return xp.broadcast_to(array, leaf.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} does not fit x{path}, of shape {leaf.shape}: {error}") from None


_LEAF = jax.tree.structure(0)
