"""Reading x, y and sigma: which points count, and whether those are sound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .._objective.data import Refused, is_frame, no_type, read
from .._objective.each import Each, is_each
from .._objective.inputs import is_numeric, is_traced, lists_to_arrays


class Points(NamedTuple):
    x: PyTree
    y: Leaf  # This and the next two may be marks.
    sigma: Leaf
    count: Leaf  # Of those that count.  # pyright: ignore[reportIncompatibleMethodOverride]


def as_floats(given: PyTree, name: str) -> Leaf:
    """One array, with NaN for what is masked."""
    if is_each(given):
        return given.holding(jax.tree.map(lambda part: as_floats(part, name), given.array))
    if isinstance(given, dict) or any(map(is_each, jax.tree.leaves(given, is_each))):
        raise TypeError(f"{name} must be one array. Join several columns with np.column_stack.")
    try:
        array = read(_unmasked(given), as_floats=True)
        array = (jnp if is_traced(array) or isinstance(array, jax.Array) else np).asarray(array)
    except Refused as refusal:
        raise ValueError(f"{name} {refusal}") from None
    except ValueError:
        raise ValueError(f"{name} is ragged. For several groups, pass mp.each(groups).") from None
    if not is_numeric(array):
        raise TypeError(no_type(name, array))
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real. Fit complex data as two columns, one for each part.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_inputs(x: PyTree) -> PyTree:
    def leaf(given: PyTree) -> PyTree:
        if is_each(given):
            return given.holding(jax.tree.map(leaf, given.array))
        return _unmasked(given)

    return jax.tree.map(leaf, lists_to_arrays(x, "x"), is_leaf=is_each)


def checked(x: PyTree, y: Leaf, sigma: Leaf, loss: str) -> Points:
    """Traced numbers cannot be checked. Where they are wrong, the run ends NONFINITE."""
    values, axes = _parts(y)
    shape = values.shape[axes:]
    if not np.prod(shape):
        raise ValueError(f"y holds no points: it has the shape {shape}.")
    xp = jnp if is_traced(values) else np
    seen = ~xp.isnan(values)
    count = seen.sum(axis=tuple(range(axes, values.ndim)), dtype=np.int32)
    if sigma is not None:
        _check_sigma(*_parts(sigma), seen, shape)
    if xp is np:
        if loss == "poisson" and np.any(np.asarray(values) < 0):
            raise ValueError(f'loss="poisson" needs counts, but y holds {np.nanmin(values):g}.')
        x = jax.tree.map_with_path(
            lambda path, leaf: _filled(leaf, "x" + jax.tree_util.keystr(path), seen, axes),
            x,
            is_leaf=is_each,
        )
    return Points(x, y, sigma, Each(count, axes) if axes else count)


def _parts(node: PyTree) -> tuple[Leaf, int]:
    """The array, and how many of its axes run over the batch."""
    return (node.array, node.axes) if is_each(node) else (node, 0)


def _unmasked(given: PyTree) -> PyTree:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        return np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
    return given


def _check_sigma(sigma: Leaf, axes: int, seen: Leaf, shape: tuple[int, ...]) -> None:
    own = sigma.shape[axes:]
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(
            f"sigma has the shape {own}, and y {shape}. Give one number, or one for each point. "
            "(In a batch, mark a sigma that differs between the data sets with mp.each.)"
        )
    if is_traced(sigma):
        return
    sigma = np.asarray(sigma).reshape(sigma.shape[:axes] + (1,) * (len(shape) - len(own)) + own)
    bad = ~((sigma > 0) & (sigma < np.inf))
    if bad.any() and (bad := bad & (~np.isnan(sigma) if is_traced(seen) else seen)).any():
        place = tuple(map(int, np.argwhere(bad)[0]))
        raise ValueError(
            f"sigma must be positive and finite, but is {np.broadcast_to(sigma, bad.shape)[place]} "
            f"for y{list(place)}. To leave a point out, make its y NaN."
        )


def _filled(node: PyTree, name: str, seen: Leaf, batch_axes: int) -> PyTree:
    """This leaf of x, in which a missing point's NaN has given way to a neighbour's value."""
    given, axes = _parts(node)
    if is_frame(given) and not axes:
        gaps = [column for column in given.select_dtypes("number") if given[column].isna().any()]
        filled = given.copy() if gaps else given
        for column in gaps:
            filled[column] = _filled(given[column], f"{name}[{column!r}]", seen, batch_axes)
        return filled
    array = None if is_traced(given) or not hasattr(given, "__array__") else _numbers(given)
    if array is None or not (gaps := np.isnan(array)).any():
        return node
    counts, axis = _counting(seen, batch_axes, array.shape[axes:])
    if (bad := gaps & counts).any():
        place = np.argwhere(bad)[0][bad.ndim - array.ndim :].tolist()
        raise ValueError(
            f"{name}{place or ''} is NaN at a point that counts. To leave the point out, make its "
            "y NaN too."
        )
    if array.ndim > axes:
        for _ in range(2):  # The last valid value, and then from the other end.
            index = np.indices(array.shape, sparse=True)[axes + axis]
            last = np.maximum.accumulate(np.where(np.isnan(array), 0, index), axes + axis)
            array = np.flip(np.take_along_axis(array, last, axes + axis), axes + axis)
    array = np.where(np.isnan(array), np.append(array[~np.isnan(array)][:1], 1)[0], array)
    return Each(array, axes) if axes else array


def _numbers(given: Leaf) -> np.ndarray | None:
    """None unless it can hold a NaN."""
    try:
        array = read(given, as_floats=True)
    except Refused:  # It is refused by name later.
        return None
    return np.asarray(array) if getattr(array, "dtype", np.dtype(int)).kind == "f" else None


def _counting(seen: Leaf, axes: int, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """Which entries of a leaf of this shape belong to a point that counts; and the points' axis."""
    batch, own = seen.shape[:axes], seen.shape[axes:]
    for length in range(min(len(own), len(shape)), 0, -1):
        counts = seen.any(axis=tuple(range(axes + length, seen.ndim)))
        ones = (1,) * (len(shape) - length)
        if shape[:length] == own[:length]:
            return counts.reshape(batch + own[:length] + ones), 0
        if shape[-length:] == own[:length]:  # As `curve_fit` takes several inputs.
            return counts.reshape(batch + ones + own[:length]), len(ones)
    return seen.reshape(*batch, -1).any(axis=-1).reshape(batch + (1,) * len(shape)), 0
