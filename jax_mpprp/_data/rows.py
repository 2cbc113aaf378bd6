"""Reading what has a row for each run."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .arrays import Withheld, is_sparse, named_leaves, no_type
from .each import as_rows, as_vector, batch_shape, is_each
from .inputs import (
    DATA,
    ROW,
    VARIABLE,
    Split,
    Static,
    as_tuple,
    is_key,
    is_numeric,
    is_traced,
    join,
    lists_to_arrays,
    split_data,
    split_start,
)

_ONE_START = "For one start and many data sets, use minimize_each."


class Problems(NamedTuple):
    """The starts and arguments of a batch. What differs from run to run has one leading axis."""

    shape: tuple[int, ...]
    x: Split
    args: Split  # Its data is what all runs share, and then what they do not.
    shared: int  # How many arrays are of the first kind.
    given: list[Leaf]  # The starts as they came, which may be placed on a device.

    @property
    def row_size(self) -> int:
        """The numbers in one run's own data."""
        own = (*self.x.data, *self.args.data[self.shared :])
        return sum(math.prod(leaf.shape[1:]) for leaf in own)


def from_starts(x: Split, args: PyTree, batched_args: PyTree, **marked: PyTree) -> Problems:
    """As `multistart` takes them."""
    shape = (_count_starts(x),)
    batch_shape({"starts": shape}, **marked)
    shared, own = split_data(as_tuple(args)), _split_rows(as_tuple(batched_args), *shape)
    return Problems(shape, x, join(shared, own), len(shared.data), x.variables)


def from_marks(x0: PyTree, args: tuple[PyTree, ...], marked: dict[str, PyTree]) -> Problems:
    """As `minimize_each` takes them."""
    shape = batch_shape({}, x0=x0, args=args, **marked)
    if shape is None:
        raise ValueError(
            "Nothing differs from run to run. Mark the data of the batch, as in "
            "args=(t, mp.each(y)). For one problem, use minimize."
        )
    x0, own = _unmarked(marked_start(x0), "x0", shape)
    x = split_start(x0, "x0")
    arrays = {VARIABLE: iter(x.variables), DATA: iter(x.data)}
    rows = {VARIABLE: [], DATA: []}
    for role, has_rows in zip(x.skeleton.roles, own, strict=True):
        if not isinstance(role, Static):
            leaf = next(arrays[role])
            xp = jnp if is_traced(leaf) or is_key(leaf) else np
            rows[role].append(
                leaf if has_rows else xp.broadcast_to(leaf, (math.prod(shape), *leaf.shape))
            )
    starts = Split(x.skeleton, *rows.values())
    return Problems(shape, starts, *_split_marked(args, shape), x.variables)


def marked_start(x0: PyTree) -> PyTree:
    """With one array or one mark for each list of numbers and marks."""
    x0 = jax.tree.map(
        lambda node: as_vector(node, "x0"), x0, is_leaf=lambda n: is_each(as_vector(n, "x0"))
    )
    return lists_to_arrays(x0, "x0", float)


def _split_marked(args: tuple[PyTree, ...], shape: tuple[int, ...]) -> tuple[Split, int]:
    args, own = _unmarked(args, "args", shape)
    split = split_data(args)
    arrays, roles, data = iter(split.data), [], {DATA: [], ROW: []}
    for role, has_rows in zip(split.skeleton.roles, own, strict=True):
        roles.append(ROW if has_rows else role)
        if not isinstance(role, Static):
            data[roles[-1]].append(next(arrays))
    skeleton = split.skeleton._replace(roles=tuple(roles))
    return Split(skeleton, [], data[DATA] + data[ROW]), len(data[DATA])


def _unmarked(tree: PyTree, name: str, shape: tuple[int, ...]) -> tuple[PyTree, list[bool]]:
    """The tree with rows in place of its marks, and whether each leaf had one."""

    def rows(path: tuple[object, ...], leaf: PyTree) -> PyTree:
        if not is_each(leaf):
            return leaf
        place = name + jax.tree_util.keystr(path)
        array = as_rows(leaf, place, shape)
        if not is_numeric(array):
            raise TypeError(no_type(place, array))
        return array

    own: list[bool] = [*map(is_each, jax.tree.leaves(tree, is_each))]
    return jax.tree.map_with_path(rows, tree, is_leaf=is_each), own


def split_starts(starts: PyTree) -> Split:
    """A list of vectors of one length is a list of starts. Other lists are pytrees of batches."""
    if type(starts) is list and len(shapes := {getattr(row, "shape", None) for row in starts}) == 1:
        shape = shapes.pop()
        if shape is not None and len(shape) <= 1:
            rows = split_data(starts, "starts").data
            starts = (jnp if is_traced(rows) else np).stack(rows)
    return split_start(starts, "starts")


def _count_starts(x: Split) -> int:
    shapes = [np.shape(leaf) for leaf in x.variables + x.data]
    if not all(shapes):
        raise ValueError(
            "starts needs a leading axis, a row per start. For one start, use minimize; for one "
            "start and many data sets, minimize_each(fun, x0, args=(mp.each(data),))."
        )
    count = shapes[0][0]
    if any(shape[0] != count for shape in shapes):
        raise ValueError(
            f"starts is ragged: its leaves must share a leading axis, got {shapes}. {_ONE_START}"
        )
    return count


def _split_rows(batched_args: tuple[PyTree, ...], count: int) -> Split:
    """A list of an array for each start is a list of rows, unless it could also be batches."""

    def is_rows(node: PyTree) -> bool:
        shapes = {getattr(row, "shape", None) for row in node} if type(node) is list else set()
        return len(shapes) == 1 and None not in shapes and len(node) == count

    def stack(path: tuple[object, ...], node: PyTree) -> PyTree:
        if not is_rows(node):
            return node
        name, rows = f"batched_args{jax.tree_util.keystr(path)}", split_data(node, "batched_args")
        if untyped := [role.value for role in rows.skeleton.roles if isinstance(role, Static)]:
            return node if rows.data else Withheld(no_type(name, untyped[0]))
        if node[0].shape[:1] == (count,):
            raise ValueError(
                f"{name} is ambiguous: this list could hold a row for each start, or several "
                "arrays that each do. For rows, pass np.stack(rows). For several arrays, use a "
                "tuple."
            )
        return (jnp if is_traced(node) else np).stack(rows.data)

    tree = tuple(lists_to_arrays(arg, "batched_args") for arg in batched_args)
    rows = split_data(jax.tree.map_with_path(stack, tree, is_leaf=is_rows), "batched_args")
    for leaf in rows.data:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"batched_args needs a row for each of the {count} starts, got shape "
                f"{np.shape(leaf)}. Pass what all starts share in args. {_ONE_START}"
            )
    return _withhold(rows, count)


def _withhold(rows: Split, count: int) -> Split:
    """A static leaf goes whole to every run, which would misread one with a row for each."""

    def has_rows(role: str | Static) -> bool:
        leaf: Leaf = role.value if isinstance(role, Static) else None
        is_array = isinstance(leaf, np.ndarray) or is_sparse(leaf)
        return is_array and getattr(leaf, "shape", ())[:1] == (count,)

    skeleton = rows.skeleton
    if not any(map(has_rows, skeleton.roles)):
        return rows
    leaves = named_leaves(batched_args=skeleton.fill(data=rows.data))
    roles = tuple(
        Static(Withheld(no_type(name, leaf))) if has_rows(role) else role
        for role, (name, leaf) in zip(skeleton.roles, leaves, strict=True)
    )
    return rows._replace(skeleton=skeleton._replace(roles=roles))
