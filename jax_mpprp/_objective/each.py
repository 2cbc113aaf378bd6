"""Marking the arrays that differ from run to run."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .data import Refused, is_labelled, read

WHERE = "each(...) is for x0, args and the bounds of minimize_each, and the bounds of multistart."


@jax.tree_util.register_pytree_node_class
class Each:
    """What `each` returns. As a pytree, it passes through jit and grad."""

    def __init__(self, array: Leaf, ndim: int, labelled_rows: Sequence[Leaf] = ()) -> None:
        self.array, self.axes = array, ndim
        self.labelled_rows = labelled_rows  # As given, if pandas objects were stacked.

    def tree_flatten(self) -> tuple[tuple[Leaf], int]:
        return (self.array,), self.axes

    @classmethod
    def tree_unflatten(cls, ndim: int, children: tuple[Leaf]) -> "Each":
        return cls(*children, ndim)

    @property
    def batch(self) -> tuple[int, ...]:
        return np.shape(self.array)[: self.axes]

    def __repr__(self) -> str:
        return f"each(array of shape {np.shape(self.array)}, ndim={self.axes})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"{WHERE} Compute with the array itself, and mark the outcome.")

    __array__ = __getitem__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __matmul__ = _refuse


def each(array: PyTree, ndim: int = 1) -> Any:
    """Marks an array whose first `ndim` axes run over a batch: each run gets its own part.

    It may stand for any leaf of `x0`, `args`, `lower`, `upper` or `observations` in
    `minimize_each`, and of the bounds in `multistart`. Of a dict or a tuple it marks every array.

    Examples:
        >>> mp.each(jnp.zeros((100, 100, 32)), 2)
        each(array of shape (100, 100, 32), ndim=2)
    """
    if isinstance(ndim, bool) or not isinstance(ndim, numbers.Integral) or ndim < 1:
        raise ValueError(f"ndim counts the axes of the batch, and must be 1 or more, got {ndim!r}.")

    def mark(node: PyTree) -> Each:
        if isinstance(node, Each):
            raise TypeError("This array is marked with each already.")
        rows = _rows_of(node)
        node = node if rows is None else _stacked(rows)
        if np.ndim(node) < ndim:
            raise ValueError(
                f"each(array, ndim={ndim}) needs an array of {ndim} or more axes, got "
                f"{type(node).__name__} of shape {np.shape(node)}. Leave shared values unmarked."
            )
        return Each(node, int(ndim), rows if rows and any(map(is_labelled, rows)) else ())

    return jax.tree.map(mark, array, is_leaf=lambda node: _is_list(node) or is_each(node))


def is_each(node: PyTree) -> TypeGuard[Each]:
    return isinstance(node, Each)


def marks(**trees: PyTree) -> Iterator[tuple[str, Each]]:
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_each):
            if is_each(leaf):
                yield name + jax.tree_util.keystr(path), leaf


def batch_shape(known: dict[str, tuple[int, ...]], **trees: PyTree) -> tuple[int, ...] | None:
    """The shape on which all marks agree, among themselves and with those `known`."""
    shapes = known | {name: mark.batch for name, mark in marks(**trees)}
    first = next(iter(shapes), "")
    for name, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"{first} has the batch shape {shapes[first]}, but {name} has {shape}. They must "
                "be the same. each(array, ndim) takes the first ndim axes for the batch."
            )
        if not math.prod(shape):
            raise ValueError(f"{name} has the batch shape {shape}, which holds no runs.")
    return shapes.get(first)


def as_rows(mark: Each, name: str) -> Leaf:
    """The array as JAX can take it, with one axis for the batch."""
    try:
        array = read(mark.array, as_floats=not name.startswith("args"))
    except Refused as refusal:
        raise ValueError(f"{name} {refusal}") from None
    if not hasattr(array, "__array__"):
        raise TypeError(f"{name} must be a dense array, got {type(array).__name__}.")
    if mark.axes == 1:
        return array
    return array.reshape(math.prod(mark.batch), *array.shape[mark.axes :])


def as_vector(node: PyTree, name: str) -> PyTree:
    """A list of numbers is one vector, and so is a list of numbers and marked numbers."""
    if type(node) not in (list, tuple) or not (found := [*filter(is_each, node)]):
        return node
    shape = found[0].batch
    if not all(np.shape(a.array) == shape if is_each(a) else np.isscalar(a) for a in node):
        return node
    columns = [as_rows(item, name).reshape(shape) if is_each(item) else item for item in node]
    xp = _module_for(columns)
    dtype = xp.result_type(*columns, 1.0)
    return Each(
        xp.stack([xp.broadcast_to(c, shape).astype(dtype) for c in columns], -1), len(shape)
    )


def _rows_of(node: PyTree) -> list[Leaf] | None:
    """The row of each run, unless the node is an array already."""
    if _is_list(node) or isinstance(node, range | Iterator):
        return list(node)
    if not type(node).__name__.endswith("GroupBy"):
        return None
    if node.ndim > 1:
        raise TypeError('each takes one column of a groupby, as in mp.each(groups["y"]).')
    return [group for _, group in node]


def _is_list(node: PyTree) -> bool:
    """A list of arrays holds a row for each run. So does a tuple of numbers."""
    if type(node) is tuple:
        numbers = [item for item in node if item is not None]
        return len(numbers) > 0 and all(map(np.isscalar, numbers))
    return type(node) is list and not any(isinstance(item, dict | Each) for item in node)


def _stacked(rows: PyTree) -> Leaf:
    try:
        rows = [read(row, as_floats=True) for row in rows]
        return _module_for(rows).asarray(rows)
    except Refused as refusal:
        raise ValueError(f"A row in each(...) {refusal}") from None
    except (ValueError, TypeError) as error:
        raise ValueError(
            "each needs rows of one length. Pad the shorter ones, and give the padding no weight."
        ) from error


def _module_for(tree: PyTree) -> Any:
    return jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree)) else np
