"""Groups of unequal length, as a few batches of padded rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._batch.feeding import Parts
from .._data.each import Each, batch_shape, is_each, marks, module_for
from .._data.inputs import ARRAYS, is_float_array, is_traced
from .._data.labels import Trees
from .._method.run import Leaf, PyTree
from .._method.status import Status
from .._solver.result import Result

# A batch may have this many points of padding, or as many as it has real ones. That takes about
# as long as compiling another.
FREE_PADDING = 50_000


def solve(
    trees: Trees, options: Trees, may_be_padded: bool, run: Callable[[Trees, Trees], Result]
) -> Result:
    """`run` fits one batch."""
    lengths, shape = lengths_of(trees), batch_shape({}, **trees) or (0,)
    if shape[-1] != len(lengths):
        raise ValueError(f"y has {len(lengths)} groups, but the batch has the shape {shape}.")
    parts, calls = _batches(lengths, may_be_padded), Parts(options)
    results, error = [], None
    for part in parts:
        if error is not None:
            results.append(_not_begun(results[0], len(shape) - 1, len(part)))
            continue
        try:
            results.append(run(_picked(trees, part, lengths[part].max()), calls.next(options)))
        except BaseException as raised:
            if not isinstance(getattr(error := raised, "result", None), Result):
                raise
            results.append(raised.result)  # pyright: ignore[reportAttributeAccessIssue]
    whole = _joined(results, len(shape) - 1, np.argsort(np.concatenate(parts)))
    if error is not None:
        error.result = whole  # pyright: ignore[reportAttributeAccessIssue]
        raise error
    return whole


def as_one_batch(trees: Trees) -> Trees:
    lengths = lengths_of(trees)
    return _picked(trees, np.arange(len(lengths)), lengths.max())


def lengths_of(trees: Trees) -> np.ndarray:
    ragged = {name: [*map(len, m.array)] for name, m in marks(**trees) if m.is_ragged}
    arrays = [leaf for leaf in jax.tree.leaves(trees["x"]) if np.ndim(leaf)]
    if "y" not in ragged or arrays and not any(name.startswith("x") for name in ragged):
        raise ValueError(
            f"{next(iter(ragged))} has groups of unequal length, so both x and y must be marked "
            "with mp.each, and have groups of those lengths."
        )
    for name, lengths in ragged.items():
        if lengths != ragged["y"]:
            raise ValueError(
                f"The groups of {name} and of y differ in their lengths: they begin with "
                f"{lengths[:8]} and {ragged['y'][:8]}."
            )
    return np.array(ragged["y"])


def _batches(lengths: np.ndarray, padded: bool) -> list[np.ndarray]:
    """The groups of each, from the longest down."""
    order, parts = np.argsort(-lengths, kind="stable"), []
    while len(order):
        real = np.cumsum(lengths[order])
        padding = lengths[order[0]] * np.arange(1, len(order) + 1) - real
        fits = (padding <= padded * np.maximum(real, FREE_PADDING)) | (lengths[order] == 0)
        count = np.append(fits, False).argmin()
        parts, order = [*parts, np.sort(order[:count])], order[count:]
    return parts


def _picked(trees: Trees, groups: np.ndarray, length: int) -> Trees:
    """These groups. A row of y is padded with missing points, and any other with its last one."""

    def pick(name: str, node: PyTree) -> PyTree:
        if not is_each(node):
            return node
        if not node.is_ragged:
            array = module_for(node).asarray(node.array)
            whole = array.shape[node.axes - 1] == 1
            return Each(array if whole else array.take(groups, node.axes - 1), node.axes)
        xp, rows = module_for(node), [node.array[i] for i in groups]
        lengths = np.array([*map(len, rows)])[:, None]
        places = np.cumsum(lengths)[:, None] - np.maximum(lengths - np.arange(length), 1)
        array = xp.concatenate([*map(xp.asarray, rows)])[places]
        if name == "y":
            real = (np.arange(length) < lengths).reshape(places.shape + (1,) * (array.ndim - 2))
            array = xp.where(real, array, np.nan)
        return Each(array, 1)

    return {
        name: jax.tree.map(lambda node, name=name: pick(name, node), tree, is_leaf=is_each)
        for name, tree in trees.items()
    }


def _not_begun(like: Result, axis: int, count: int) -> Result:
    def blank(leaf: Leaf) -> Leaf:
        if not isinstance(leaf, ARRAYS):
            return leaf
        shape = *leaf.shape[:axis], count, *leaf.shape[axis + 1 :]
        return np.full(shape, np.nan if is_float_array(leaf) else 0, leaf.dtype)

    result = jax.tree.map(blank, like)
    return dataclasses.replace(result, status=result.status + np.int32(Status.INTERRUPTED))


def _joined(results: list[Result], axis: int, order: np.ndarray) -> Result:
    xp: Any = jnp if is_traced(results) else np

    def join(*leaves: Leaf) -> Leaf:
        if not isinstance(leaves[0], ARRAYS):
            return leaves[0]
        # An aux may have an entry for each point, and so differ in length.
        most = [max(sizes) for sizes in zip(*(leaf.shape for leaf in leaves), strict=True)]

        def padded(leaf: Leaf) -> Leaf:
            widths = [(0, (most[i] - size) * (i > axis)) for i, size in enumerate(leaf.shape)]
            return xp.pad(leaf, widths, constant_values=np.nan if is_float_array(leaf) else 0)

        return jax.device_put(xp.concatenate([*map(padded, leaves)], axis).take(order, axis))

    return results[0] if len(results) == 1 else jax.tree.map(join, *results)
