"""An option that is given for whole branches of x."""

from collections.abc import Iterator

import jax

from .._data.each import is_each
from .._method.run import PyTree

_LEAF = jax.tree.structure(0)


def over_leaves(bound: PyTree, places: PyTree, name: str) -> Iterator[tuple[int, PyTree]]:
    """The bound of each leaf of x, from a prefix of its tree. A dict may leave keys out."""
    if isinstance(places, int) or bound is None or jax.tree.structure(bound, is_each) == _LEAF:
        yield from ((place, bound) for place in jax.tree.leaves(places))
        return
    if isinstance(bound, dict) and isinstance(places, dict):
        if unknown := [key for key in bound if key not in places]:
            raise ValueError(f"{name} names {unknown[0]!r}, but the keys of x are {list(places)}.")
        for key, part in places.items():
            yield from over_leaves(bound.get(key), part, name)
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
        yield from over_leaves(part_bound, part, name)
