"""Runs as the rows of a table: one array for each dtype, in place of some thirty leaves.

Each array costs a compiled call several microseconds, and each kernel a few operations.
"""

import itertools
import math

import jax
import numpy as np
from jax import lax

from .._method.run import Leaf, PyTree

Table = tuple[Leaf, ...]


class Packing:
    """Takes NumPy or JAX arrays. Many runs have an axis in front, or with `lanes` at the end."""

    def __init__(self, like: PyTree) -> None:
        self._leaves, self._tree = jax.tree.flatten(like)
        groups: dict[object, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            dtype = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
            groups.setdefault(dtype, []).append(i)
        self._groups = groups
        self._sizes = [[math.prod(self._leaves[i].shape) for i in g] for g in groups.values()]

    def pack(self, tree: PyTree, lanes: bool = False) -> Table:
        leaves = self._tree.flatten_up_to(tree)
        rank, shape = self._leaves[0].ndim, np.shape(leaves[0])
        before, after = ((), shape[rank:]) if lanes else (shape[: len(shape) - rank], ())
        join = np.concatenate if all(map(_on_host, leaves)) else lax.concatenate

        def columns(i: int, dtype: object) -> Leaf:
            leaf = leaves[i] if leaves[i].dtype == dtype else leaves[i].astype(dtype)
            return leaf.reshape(*before, self._leaves[i].size, *after)

        return tuple(
            join([columns(i, dtype) for i in group], len(before))
            for dtype, group in self._groups.items()
        )

    def unpack(self, table: Table, lanes: bool = False) -> PyTree:
        """Of NumPy arrays the leaves are views, but for booleans."""
        pairs = zip(self.leaves(table, lanes), self._leaves, strict=True)
        return self._tree.unflatten(a != 0 if like.dtype == bool else a for a, like in pairs)

    def leaves(self, table: Table, lanes: bool = False) -> list[Leaf]:
        """With integers for booleans."""
        leaves: list[Leaf] = [None] * len(self._leaves)
        axis = 0 if lanes else table[0].ndim - 1
        before, after = table[0].shape[:axis], table[0].shape[axis + 1 :]
        for block, group, sizes in zip(table, self._groups.values(), self._sizes, strict=True):
            if _on_host(block):
                ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
                parts = [block[a:b] if lanes else block[..., a:b] for a, b in ends]
            else:
                parts = lax.split(block, sizes, axis)
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(before + self._leaves[i].shape + after)
        return leaves


def _on_host(leaf: Leaf) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
