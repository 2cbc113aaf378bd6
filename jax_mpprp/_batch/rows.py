"""Reading what has a row for each start."""

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .._objective.data import Withheld, is_sparse, named_leaves, no_type
from .._objective.inputs import Split, Static, is_traced, lists_to_arrays, split_data, split_start


def split_starts(starts: PyTree) -> Split:
    """A list of vectors of one length is a list of starts. Other lists are pytrees of batches."""
    if type(starts) is list and len(shapes := {getattr(row, "shape", None) for row in starts}) == 1:
        shape = shapes.pop()
        if shape is not None and len(shape) <= 1:
            rows = split_data(starts, "starts").data
            starts = (jnp if is_traced(rows) else np).stack(rows)
    return split_start(starts, "starts")


def count_starts(x: Split) -> int:
    shapes = [np.shape(leaf) for leaf in x.variables + x.data]
    if not all(shapes):
        raise ValueError(
            "starts needs a leading axis, a row per start. For one start, use minimize."
        )
    count = shapes[0][0]
    if any(shape[0] != count for shape in shapes):
        raise ValueError(f"starts is ragged: its leaves must share a leading axis, got {shapes}.")
    return count


def split_rows(batched_args: tuple[PyTree, ...], count: int) -> Split:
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
                f"{np.shape(leaf)}. Pass what all starts share in args."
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
