"""Reading x, y and sigma of a fit: which points count, and whether those are sound."""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .._method.status import Detail
from .arrays import Refused, check_rounding, is_frame, is_masked, no_type, read
from .each import Each, is_each, joined, module_for, own_shape, parts
from .inputs import is_float_array, is_numeric, is_traced, lists_to_arrays


def as_floats(given: PyTree, name: str) -> Leaf:
    """One array, with NaN for what is missing."""
    if is_each(given):
        return given.holding(jax.tree.map(lambda part: as_floats(part, name), given.array))
    if isinstance(given, dict) or any(map(is_each, jax.tree.leaves(given, is_each))):
        raise TypeError(f"{name} must be one array. Join several columns with np.column_stack.")
    try:
        array = _numbers(given if hasattr(given, "__array__") else joined(given), name)
    except ValueError:
        if hasattr(given, "__array__"):
            raise
        raise ValueError(f"{name} is ragged. For several groups, pass mp.each(groups).") from None
    if not is_numeric(array):
        raise TypeError(no_type(name, array))
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_inputs(x: PyTree) -> PyTree:
    """With arrays for its lists, ranges and columns, and NaN for what is missing."""

    def leaf(path: tuple[Any, ...], given: PyTree) -> PyTree:
        name = "x" + jax.tree_util.keystr(path)
        if is_each(given):
            return given.holding(jax.tree.map(lambda part: _numbers(part, name), given.array))
        if isinstance(given, range):
            return np.asarray(given)
        return given if is_frame(given) else _numbers(given, name)

    return jax.tree.map_with_path(leaf, lists_to_arrays(x, "x"), is_leaf=is_each)


def _numbers(given: Leaf, name: str) -> Leaf:
    if is_masked(given) and given.dtype.kind in "biufc":
        given = given.astype(np.result_type(given, np.float32)).filled(np.nan)
    try:
        array = read(given, as_floats=True)
    except Refused as refusal:
        raise ValueError(f"{name} {refusal}") from None
    boxed = isinstance(array, np.ndarray) and array.dtype == object
    if boxed and not any(isinstance(item, str) for item in array.flat):
        with contextlib.suppress(TypeError, ValueError):  # None becomes NaN.
            return array.astype(float)
    return array


def in_precision(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Its floats, widened to `dtype`. JAX narrows NumPy's own, once they have been checked."""

    def leaf(given: Leaf) -> Leaf:
        if is_frame(given):
            narrow = [name for name, own in given.dtypes.items() if own.kind == "f"]
            return given.astype(dict.fromkeys(narrow, float)) if dtype == np.float64 else given
        if not is_float_array(given):
            return given
        wanted = np.result_type(dtype, np.complex64) if given.dtype.kind == "c" else dtype
        wider = given.dtype.itemsize > wanted.itemsize and not isinstance(given, jax.Array)
        return given if wider or given.dtype == wanted else given.astype(wanted)

    return jax.tree.map(leaf, tree)


def check_digits(**trees: PyTree) -> None:
    """Under the user's own names, and of each group by itself. Integers may be read as floats."""
    if jax.enable_x64.value:
        return
    for name, tree in trees.items():
        for path, node in jax.tree.leaves_with_path(tree, is_each):
            for array in jax.tree.leaves(node):
                long = isinstance(array, np.ndarray) and array.dtype.kind in "iu"
                try:
                    check_rounding(array.astype(float) if long and array.itemsize > 2 else array)
                except Refused as refusal:
                    raise ValueError(f"{name}{jax.tree_util.keystr(path)} {refusal}") from None


def count(y: Leaf) -> Leaf:
    """Of the points that count, marked as y is."""
    values, axes = parts(y)
    if not np.prod(own_shape(y)):
        raise ValueError(f"y holds no points: it has the shape {own_shape(y)}.")
    seen = ~module_for(values).isnan(values)
    found = seen.sum(axis=tuple(range(axes, values.ndim)), dtype=np.int32)
    return Each(found, axes) if axes else found


def faults(x: PyTree, y: Leaf, sigma: Leaf, loss: str) -> Leaf:
    """The `Detail` of what is wrong with each data set, or 0. It broadcasts to the batch.

    What is wrong for all of them is refused, unless it is traced.
    """
    values, axes = parts(y)
    shape, xp = own_shape(y), module_for(values)
    values, found = xp.asarray(values), np.int32(0)

    def note(detail: int, bad: Leaf, rank: int, refusal: PyTree = None) -> None:
        """`bad` has `rank` axes after those of the batch."""
        nonlocal found
        if refusal and not is_traced(bad) and bad.any():
            raise ValueError(refusal(np.argwhere(bad)[0]))
        each = bad.any(axis=tuple(range(bad.ndim - rank, bad.ndim)))
        found = module_for((each, found)).where(each, np.int32(detail), found)

    def in_y(place: np.ndarray) -> str:
        return f'loss="poisson" needs counts, but y holds {values[tuple(place)]:g}.'

    note(Detail.INFINITE_Y, xp.isinf(values), len(shape))
    if loss == "poisson":
        note(Detail.NEGATIVE_COUNT, values < 0, len(shape), not axes and in_y)
    if sigma is not None:
        spread, marked = along_y(sigma, shape), is_each(sigma)
        if is_traced(bad := ~(spread > 0)) or bad.any():

            def in_sigma(place: np.ndarray) -> str:
                wrong = np.broadcast_to(spread, bad.shape)[tuple(place)]
                return (
                    f"sigma must be positive, but is {wrong} for y{place.tolist()}. To "
                    "leave a point out, make its y NaN."
                )

            bad = bad & ~xp.isnan(values)
            note(Detail.BAD_SIGMA, bad, len(shape), not marked and in_sigma)
    for name, node, gaps in _gaps(x):

        def in_x(place: np.ndarray, name: str = name, rank: int = gaps.ndim) -> str:
            return (
                f"{name}{place[len(place) - rank :].tolist() or ''} is NaN at a point that counts. "
                "To leave the point out, make its y NaN too."
            )

        own = own_shape(node)
        bad = gaps & _counting(~xp.isnan(values), axes, own)
        note(Detail.MISSING_X, bad, len(own), not is_each(node) and in_x)
    return found


def along_y(sigma: Leaf, shape: tuple[int, ...]) -> Leaf:
    (array, axes), own = parts(sigma), own_shape(sigma)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(
            f"sigma has the shape {own}, and y {shape}. Give one number, or one for each point. "
            "(In a batch, mark a sigma that differs between the data sets with mp.each.)"
        )
    array = module_for(array).asarray(array)
    return array.reshape(array.shape[:axes] + (1,) * (len(shape) - len(own)) + own)


def _gaps(x: PyTree) -> Iterator[tuple[str, PyTree, Leaf]]:
    """The arrays that may hold NaN, and where. A frame may have columns that are never read."""
    for path, node in jax.tree.leaves_with_path(x, is_each):
        if is_float_array(array := parts(node)[0]):
            gaps = module_for(array).isnan(array)
            if is_traced(gaps) or gaps.any():
                yield "x" + jax.tree_util.keystr(path), node, gaps


def filled(x: PyTree, y: Leaf) -> PyTree:
    """With another point's value for a missing point's NaN, or None if there is none to replace.

    A derivative could not leave that NaN out.
    """
    values, batch = parts(y)

    def fill(node: PyTree) -> PyTree:
        if is_frame(node) and own_shape(y)[:1] == (len(node),) and not is_traced(values):
            gone = np.isnan(np.moveaxis(values, batch, 0)).reshape(len(node), -1).all(axis=1)
            gaps = (numbers := node.select_dtypes("number")).isna().mul(gone, axis=0)
            new = node.copy()
            for name in numbers.columns[gaps.any()]:
                new[name] = numbers[name].mask(gaps[name], numbers[name].max())
            return new if gaps.any(axis=None) else node
        if is_traced(node) or not any(_gaps(node)):
            return node
        array, axes = parts(node)
        along = tuple(axes + axis for axis in point_axes(own_shape(y), own_shape(node)))
        other = np.nan_to_num(np.fmax.reduce(np.asarray(array), along, keepdims=True), nan=1)
        array = np.where(np.isnan(array), other, array)
        return node.holding(array) if axes else array

    old, tree = jax.tree.flatten(x, is_each)
    new = [*map(fill, old)]
    return None if all(map(operator.is_, new, old)) else tree.unflatten(new)


def point_axes(points: tuple[int, ...], shape: tuple[int, ...]) -> range:
    """The axes of a leaf of x that run along the first axes of y."""
    for length in range(min(len(points), len(shape)), 0, -1):
        if shape[:length] == points[:length]:
            return range(length)
        if shape[-length:] == points[:length]:  # As `curve_fit` takes several inputs.
            return range(len(shape) - length, len(shape))
    return range(0)


def _counting(seen: Leaf, axes: int, shape: tuple[int, ...]) -> Leaf:
    """Which entries of a leaf of this shape belong to a point that counts."""
    along = point_axes(seen.shape[axes:], shape)
    counts = seen.any(axis=tuple(range(axes + len(along), seen.ndim)))
    return counts.reshape(
        seen.shape[:axes] + tuple(n if i in along else 1 for i, n in enumerate(shape))
    )
