"""Marking the arrays that differ from run to run."""

import itertools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .arrays import Pandas, Refused, is_labelled, is_masked, is_remote, read

WHERE = "each(...) is for fit and minimize_each, and for the bounds of multistart."


class Source:
    """The labels of a mark. They are static, and so stay with it under jit."""

    def __init__(self, keys: Sequence[Pandas] = (), tables: Sequence[Pandas] = ()) -> None:
        self.keys = keys  # An index for each axis of the batch, or nothing.
        self.tables = tables  # With the labels inside a run: one for all runs, or one for each.

    def __hash__(self) -> int:
        return hash((len(self.keys), len(self.tables)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Source):
            return False
        ours, theirs = (
            [*s.keys, *(axis for t in s.tables for axis in getattr(t, "axes", ()))]
            for s in (self, other)
        )
        return len(ours) == len(theirs) and all(map(lambda a, b: a.equals(b), ours, theirs))


_UNLABELLED = Source()


@jax.tree_util.register_pytree_node_class
class Each:
    """What `each` returns. As a pytree, it passes through jit and grad."""

    def __init__(self, array: Leaf, ndim: int, source: Source = _UNLABELLED) -> None:
        self.array, self.axes = array, ndim  # Or a tuple of rows, if those cannot be stacked.
        self.source = source

    def holding(self, array: Leaf) -> "Each":
        same = isinstance(array, tuple) and len({np.shape(row) for row in array}) == 1
        return Each(module_for(array).stack(array) if same else array, self.axes, self.source)

    def tree_flatten(self) -> tuple[tuple[Leaf], tuple[int, Source]]:
        return (self.array,), (self.axes, self.source)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, Source], children: tuple[Leaf]) -> "Each":
        return cls(*children, *static)

    @property
    def is_ragged(self) -> bool:
        return isinstance(self.array, tuple)

    @property
    def batch(self) -> tuple[int, ...]:
        return (len(self.array),) if self.is_ragged else np.shape(self.array)[: self.axes]

    def __repr__(self) -> str:
        if self.is_ragged:
            return f"each({len(self.array):,} rows)"
        return f"each(array of shape {np.shape(self.array)}, ndim={self.axes})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"{WHERE} Compute with the array itself, and mark the outcome.")

    __array__ = __getitem__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __pow__ = __matmul__ = _refuse


def each(array: PyTree, ndim: int = 1) -> Any:
    """Marks an array whose first `ndim` axes run over a batch: each run gets its own part.

    It may stand for any leaf of the start, the data or the bounds in `fit` and `minimize_each`, and
    of the bounds in `multistart`. Of a dict or a tuple it marks every array. A list or a pandas
    groupby gives a row for each run, and in `fit` those may differ in length. The shapes of
    several marks broadcast.

    Examples:
        >>> mp.each(jnp.zeros((100, 100, 32)), 2)
        each(array of shape (100, 100, 32), ndim=2)
    """
    if isinstance(ndim, bool) or not isinstance(ndim, numbers.Integral) or ndim < 1:
        raise ValueError(f"ndim counts the axes of the batch, and must be 1 or more, got {ndim!r}.")

    def mark(node: PyTree) -> Each:
        if isinstance(node, Each):
            raise TypeError("This array is marked with each already.")
        rows, keys = _rows_of(node)
        if rows is not None:
            labelled = rows if any(map(is_labelled, rows)) else ()
            node, source = _stacked(rows), Source([] if keys is None else [keys], labelled)
            source = source if ndim == 1 else _UNLABELLED
        elif is_labelled(node):
            columns = [node.iloc[0]] if node.ndim > ndim and len(node) else []
            node, source = read(node, as_floats=True), Source(node.axes[:ndim], columns)
        else:
            source = _UNLABELLED
        if isinstance(node, tuple) and ndim > 1:
            raise ValueError("Rows of unequal length make a batch of one axis, so ndim must be 1.")
        if not isinstance(node, tuple) and np.ndim(node) < ndim:
            raise ValueError(
                f"each(array, ndim={ndim}) needs an array of {ndim} or more axes, got "
                f"{type(node).__name__} of shape {np.shape(node)}. Leave shared values unmarked."
            )
        return Each(node, int(ndim), source)

    return jax.tree.map(mark, array, is_leaf=lambda node: _is_list(node) or is_each(node))


def is_each(node: PyTree) -> TypeGuard[Each]:
    return isinstance(node, Each)


def marks(**trees: PyTree) -> Iterator[tuple[str, Each]]:
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_each):
            if is_each(leaf):
                yield name + jax.tree_util.keystr(path), leaf


def batch_shape(known: dict[str, tuple[int, ...]], **trees: PyTree) -> tuple[int, ...] | None:
    """The shape to which all marks broadcast. That must be the `known` one, if there is one."""
    shapes = known | {name: mark.batch for name, mark in marks(**trees)}
    for (first, ours), (name, shape) in itertools.combinations_with_replacement(shapes.items(), 2):
        pairs = itertools.zip_longest(ours[::-1], shape[::-1], fillvalue=0 if first in known else 1)
        if any(a != b and b > 1 and (a != 1 or first in known) for a, b in pairs):
            raise ValueError(
                f"{first} has the batch shape {ours}, but {name} has {shape}, which does not "
                "broadcast. each(array, ndim) takes the first ndim axes for the batch."
            )
        if not math.prod(shape):
            raise ValueError(f"{name} has the batch shape {shape}, which holds no runs.")
    return np.broadcast_shapes(*shapes.values()) if shapes else None


def parts(node: PyTree) -> tuple[Leaf, int]:
    """The array of a leaf or a mark, and how many of its axes run over the batch."""
    return (node.array, node.axes) if is_each(node) else (node, 0)


def own_shape(node: PyTree) -> tuple[int, ...]:
    """The shape that one run sees."""
    array, axes = parts(node)
    return np.shape(array[0]) if isinstance(array, tuple) else getattr(array, "shape", ())[axes:]


def as_rows(mark: Each, name: str, batch: tuple[int, ...] | None = None) -> Leaf:
    """The array as JAX can take it, with one axis for the `batch`."""
    try:
        array = jax.tree.map(lambda a: read(a, as_floats=not name.startswith("args")), mark.array)
    except Refused as refusal:
        raise ValueError(f"{'A row of ' * mark.is_ragged}{name} {refusal}") from None
    if mark.is_ragged:
        raise ValueError(
            f"{name} needs rows of one length. Pad the shorter ones, and give the padding no "
            "weight. Only fit takes groups of unequal length."
        )
    if not hasattr(array, "__array__"):
        raise TypeError(f"{name} must be a dense array, got {type(array).__name__}.")
    batch, own = batch or mark.batch, array.shape[mark.axes :]
    if batch != mark.batch:
        array = (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, batch + own)
    return array if len(batch) == 1 else array.reshape(math.prod(batch), *own)


def as_vector(node: PyTree, name: str) -> PyTree:
    """A list of numbers is one vector, and so is a list of numbers and marked numbers."""
    if type(node) not in (list, tuple) or not (found := [*filter(is_each, node)]):
        return node
    if not all(np.shape(a.array) == a.batch if is_each(a) else np.isscalar(a) for a in node):
        return node
    shape = batch_shape({}, **{name: found}) or ()
    columns = [as_rows(a, name, shape).reshape(shape) if is_each(a) else a for a in node]
    xp = module_for(columns)
    dtype = xp.result_type(*columns, 1.0)
    return Each(
        xp.stack([xp.broadcast_to(c, shape).astype(dtype) for c in columns], -1), len(shape)
    )


def _rows_of(node: PyTree) -> tuple[list[Leaf] | None, Pandas]:
    """The row of each run, unless the node is an array already; and the keys of a groupby."""
    if _is_list(node) or isinstance(node, range | Iterator):
        return list(node), None
    if not type(node).__name__.endswith("GroupBy"):
        return None, None
    groups, sizes = [group for _, group in node], node.size()
    keys = sizes.index if sizes.ndim == 1 else sizes.set_index([*sizes.columns[:-1]]).index
    keys = (
        keys
        if len(keys) == len(groups)
        else keys[sizes.to_numpy().reshape(len(keys), -1)[:, -1] > 0]
    )
    if node.ndim > 1 and groups and any(name in groups[0] for name in keys.names):
        raise TypeError('each takes one column of a groupby, or some, as in mp.each(groups["y"]).')
    return groups, keys


def _is_list(node: PyTree) -> bool:
    """A list of arrays holds a row for each run. So does a tuple of numbers."""
    if type(node) is tuple:
        numbers = [item for item in node if item is not None]
        return len(numbers) > 0 and all(map(np.isscalar, numbers))
    return type(node) is list and not any(isinstance(item, dict | Each) for item in node)


def _stacked(rows: list[Leaf]) -> Leaf:
    """A tuple of the rows, if some are masked or their lengths differ."""
    try:
        parts = [row if is_masked(row) else read(row, as_floats=True) for row in rows]
        parts = [part if hasattr(part, "shape") else joined(part) for part in parts]
    except Refused as refusal:
        raise ValueError(f"A row in each(...) {refusal}") from None
    shapes = {part.shape for part in parts}
    if len({(len(shape), shape[1:]) for shape in shapes}) > 1:
        raise ValueError(
            f"The rows in each(...) may differ only in length, got {sorted(shapes)[:4]}."
        )
    apart = len(shapes) > 1 or any(map(is_masked, parts))
    return tuple(parts) if apart else module_for(parts).asarray(parts)


def joined(nested: PyTree) -> Leaf:
    """One array of a number or of nested lists. It keeps the masks of their arrays."""
    if not any(map(is_masked, jax.tree.leaves(nested))):
        return module_for(nested).asarray(nested)
    return np.ma.stack([*map(joined, nested)]) if isinstance(nested, list | tuple) else nested


def module_for(tree: PyTree) -> Any:
    return jnp if any(map(is_remote, jax.tree.leaves(tree))) else np
