"""pandas pairs by label and JAX by position. So what has labels is aligned by them, or refused."""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._method.run import PyTree
from .arrays import Pandas, is_frame, is_labelled
from .each import Each, Source, each, is_each, marks, module_for, own_shape
from .frames import Labelled

Trees = dict[str, PyTree]
"""The arguments of a call, by name. The start is the first."""

_Named = tuple[str, Pandas]
# Their leaves have a row for each run, without a mark.
_IN_ROWS = ("starts", "batched_args")


class Labels(NamedTuple):
    """What comes back in the result."""

    keys: dict[int, Pandas]  # Of the runs, by the axis of the batch, which counts from its end.
    names: dict[str, Pandas]  # Of the variables in a leaf of x, by its path.


def align(**trees: PyTree) -> tuple[Trees, Labels | None]:
    """The trees, in which position means what the labels say."""
    leaves = jax.tree.leaves([*trees.values()], is_each) if "pandas" in sys.modules else ()
    if not any(is_labelled(a) or is_each(a) and a.source != Source() for a in leaves):
        return trees, None
    in_rows = [name for name in _IN_ROWS if name in trees]
    for name in in_rows:
        trees[name] = jax.tree.map(lambda a: each(a) if is_labelled(a) else a, trees[name])
    keys = _keys(trees)
    trees = {name: _map(_in_order, tree, name, keys) for name, tree in trees.items()}
    start = next(iter(trees.values()))
    for name, none in ("lower", -np.inf), ("upper", np.inf):
        if trees.get(name) is not None and trees[name] is not start:
            trees[name] = _by_name(trees[name], start, name, none)
    for name in trees.keys() & {"fixed", "profile", "shared"}:
        trees[name] = _by_position(trees[name], start, name)
    for ours, theirs in itertools.combinations(_tables(trees), 2):
        for first, second in (zip if len(ours) == len(theirs) else itertools.product)(ours, theirs):
            _check(first, second)

    names = {
        jax.tree_util.keystr(path): own
        for path, leaf in jax.tree.leaves_with_path(start, is_each)
        if (own := _names(leaf)) is not None and not _is_default(own)
    }
    for name in trees.keys() & {"x", "args"}:
        trees[name] = jax.tree.map(Labelled.around, trees[name], is_leaf=is_each)
    for name in in_rows:
        trees[name] = jax.tree.map(
            lambda a: a.array if is_each(a) and a.source.keys else a, trees[name], is_leaf=is_each
        )
    return trees, Labels({axis: index for axis, (_, index) in keys.items()}, names)


def name_of(path: tuple[Any, ...]) -> str:
    """`layer.w` for a leaf inside dicts or models, and `x` or `x[0]` for one without a name."""
    keys = jax.tree_util
    parts = [
        f"[{key.idx}]"
        if isinstance(key, keys.SequenceKey)
        else "." + keys.keystr((key,), simple=True)
        for key in path
    ]
    name = "".join(parts)
    return name[1:] if name.startswith(".") else "x" + name


def as_names(selection: PyTree) -> list[str] | None:
    """None if it is not a name or a collection of names."""
    names = [*selection] if isinstance(selection, list | tuple | set | frozenset) else [selection]
    return names if all(isinstance(name, str) for name in names) else None


def _by_position(selection: PyTree, start: PyTree, option: str) -> PyTree:
    """With `w[2]` for the label of that entry."""
    if (names := as_names(selection)) is None:
        return _by_name(selection, start, option, False)
    places = {
        name_of((*path, jax.tree_util.DictKey(label))): f"{name_of(path)}[{i}]"
        for path, leaf in jax.tree.leaves_with_path(start, is_each)
        if (labels := _names(leaf)) is not None
        for i, label in enumerate(labels)
    }
    return [places.get(name.replace("/", "."), name) for name in names]


def _map(function: PyTree, tree: PyTree, name: str, *more: PyTree) -> PyTree:
    def apply(path: tuple[object, ...], leaf: PyTree) -> PyTree:
        return function(leaf, name + jax.tree_util.keystr(path), *more) if is_each(leaf) else leaf

    return jax.tree.map_with_path(apply, tree, is_leaf=is_each)


def _keys(trees: Trees) -> dict[int, _Named]:
    """The order of the runs is that of y, or else of the first data that have labels."""
    order = sorted(trees, key=lambda name: (name != "y", name not in ("x", "args", "starts")))
    keys: dict[int, _Named] = {}
    for name, mark in marks(**{name: trees[name] for name in order}):
        for axis, index in enumerate(mark.source.keys, -mark.axes):
            if axis not in keys or _is_only_a_count(keys[axis][1], index):
                keys[axis] = name, index
    return keys


def _in_order(mark: Each, name: str, keys: dict[int, _Named]) -> Each:
    array, tables = mark.array, mark.source.tables
    for axis, index in enumerate(mark.source.keys):
        other, wanted = keys[axis - mark.axes]
        if index.equals(wanted) or _is_only_a_count(index, wanted):
            continue
        comparable = index.is_unique and wanted.is_unique and index.nlevels == wanted.nlevels
        if not comparable or len(index) != len(wanted) or not wanted.isin(index).all():
            raise ValueError(
                f"{other} and {name} have other keys for their runs: they begin with "
                f"{wanted[:4].tolist()} and {index[:4].tolist()}. Give them the same, as with "
                "b.loc[a.index], or pass .to_numpy() if position is what you mean."
            )
        order = index.get_indexer(wanted)
        if mark.is_ragged:
            array = tuple(array[i] for i in order)
        else:
            array = module_for(array).take(array, order, axis)
        tables = [tables[i] for i in order] if len(tables) > 1 else tables
    return Each(array, mark.axes, Source(mark.source.keys, tables))


def _is_default(index: Pandas) -> bool:
    plain = isinstance(index, sys.modules["pandas"].RangeIndex) and index.name is None
    return plain and (index.start, index.step) == (0, 1)


def _is_only_a_count(index: Pandas, other: Pandas) -> bool:
    """Whether pandas has numbered these rows, and the numbers mean nothing to the other."""
    return _is_default(index) and (other.nlevels > 1 or not other.isin(index).any())


def _names(node: PyTree) -> Pandas:
    """The labels of a vector, as each run sees it; or None."""
    tables = node.source.tables if is_each(node) else [node]
    if not tables or not all(is_labelled(t) and not is_frame(t) for t in tables):
        return None
    return tables[0].index if all(t.index.equals(tables[0].index) for t in tables) else None


def _by_name(bound: PyTree, start: PyTree, name: str, none: float) -> PyTree:
    """A bound with labels says nothing of the variables that it does not name."""
    ours, theirs = _names(start), _names(bound)
    if theirs is not None:
        if ours is None and not isinstance(start, dict):
            size = sum(math.prod(own_shape(a)) for a in jax.tree.leaves(start, is_each))
            if len(theirs) == 1 < size:
                raise ValueError(f"{name} names {theirs[0]!r}, but the start has no labels.")
            return bound
        if ours is not None and (theirs.equals(ours) or _is_only_a_count(theirs, ours)):
            return bound
        if not theirs.is_unique:
            raise ValueError(f"{name} has a label twice: {theirs[theirs.duplicated()][0]!r}.")
        if is_each(bound):
            columns = [Each(bound.array[..., i], bound.axes) for i in range(len(theirs))]
        else:
            columns = bound.tolist()
        bound = dict(zip(theirs, columns, strict=True))
    if not isinstance(bound, dict):
        return bound
    if isinstance(start, dict):
        return {key: _by_name(b, start.get(key), name, none) for key, b in bound.items()}
    if ours is None:
        return bound
    if unknown := [key for key in bound if key not in ours]:
        raise ValueError(f"{name} names {unknown[0]!r}, but x has the labels {ours.tolist()}.")
    return [none if bound.get(key) is None else bound[key] for key in ours]


def _tables(trees: Trees) -> Iterator[list[_Named]]:
    """Each pandas object, or the rows of a mark. Those need not agree among themselves."""
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_each):
            place = name + jax.tree_util.keystr(path)
            if is_labelled(leaf):
                yield [(place, leaf)]
            elif is_each(leaf) and (tables := leaf.source.tables):
                yield [(f"row {i} of {place}", row) for i, row in enumerate(tables)]


def _check(first: _Named, second: _Named) -> None:
    (name, table), (other_name, other) = first, second
    if not (is_labelled(table) and is_labelled(other)):
        return
    differ = any(_disagree(*axes) for axes in itertools.product(table.axes, other.axes))
    if table.ndim == other.ndim == 1 and min(len(table), len(other)) == 1:  # It would broadcast.
        differ |= len(table) != len(other) and _overlap(table.index, other.index)
    if differ and not (_lags(table, other) or _lags(other, table)):
        raise ValueError(
            f"{name} and {other_name} have different indexes, and they would be "
            "paired by position. Align them first, as in b.reindex(a.index), or pass "
            ".to_numpy() if position is what you mean."
        )


def _disagree(axis: Pandas, other: Pandas) -> bool:
    return len(axis) == len(other) and not axis.equals(other) and _overlap(axis, other)


def _overlap(axis: Pandas, other: Pandas) -> bool:
    return axis.nlevels == other.nlevels and axis.isin(other).any()


def _lags(early: Pandas, late: Pandas) -> bool:
    """Whether they are y[:-k] and y[k:] of one column, which are only ever paired by position."""
    lag = len(early) - early.index.isin(late.index).sum()
    if not 0 < lag < len(early) or not early.index[lag:].equals(late.index[:-lag]):
        return False
    ours, theirs = (np.asarray(t).reshape(len(t), -1).T for t in (early, late))
    return any(np.array_equal(a[lag:], b[:-lag]) for a in ours for b in theirs)
