"""pandas pairs by label and JAX by position. Where that differs, only the owner can choose."""

import itertools
import sys
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from .._method.run import PyTree
from .data import Pandas, is_labelled
from .each import is_each

_Named = tuple[str, Pandas]


def check_alignment(options: Mapping[str, object], **trees: PyTree) -> None:
    """The rows of one mark belong to different runs, and need not agree among themselves."""
    if "pandas" not in sys.modules:
        return
    trees.update(lower=options.get("lower"), upper=options.get("upper"))
    leaves = jax.tree.leaves([*trees.values()], is_each)
    if not any(is_labelled(leaf) or is_each(leaf) for leaf in leaves):
        return
    for ours, theirs in itertools.combinations(_tables(trees), 2):
        by_run = len(ours) == len(theirs)
        for first, second in (zip if by_run else itertools.product)(ours, theirs):
            _check(first, second)


def _tables(trees: Mapping[str, PyTree]) -> Iterator[list[_Named]]:
    """Each pandas object, or the rows of a mark."""
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_each):
            place, array = name + jax.tree_util.keystr(path), leaf.array if is_each(leaf) else leaf
            if is_labelled(array):
                yield [(place, array)]
            elif is_each(leaf) and leaf.labelled_rows:
                yield [(f"row {i} of {place}", row) for i, row in enumerate(leaf.labelled_rows)]


def _check(first: _Named, second: _Named) -> None:
    (name, table), (other_name, other) = first, second
    if not (is_labelled(table) and is_labelled(other)):
        return
    differ = any(_disagree(*axes) for axes in itertools.product(table.axes, other.axes))
    if differ and not (_lags(table, other) or _lags(other, table)):
        raise ValueError(
            f"{name} and {other_name} have different indexes, and they would be "
            "paired by position. Align them first, as in b.reindex(a.index), or pass "
            ".to_numpy() if position is what you mean."
        )


def _disagree(axis: Pandas, other: Pandas) -> bool:
    comparable = len(axis) == len(other) and axis.nlevels == other.nlevels
    return comparable and not axis.equals(other) and axis.isin(other).any()


def _lags(early: Pandas, late: Pandas) -> bool:
    """Whether they are y[:-k] and y[k:] of one column, which are only ever paired by position."""
    lag = len(early) - early.index.isin(late.index).sum()
    if not 0 < lag < len(early) or not early.index[lag:].equals(late.index[:-lag]):
        return False
    ours, theirs = (np.asarray(t).reshape(len(t), -1).T for t in (early, late))
    return any(np.array_equal(a[lag:], b[:-lag]) for a in ours for b in theirs)
