"""The operations of `on_jax`, on NumPy arrays under Python's own loops.

One run's scalars are NumPy scalars, for which a Python branch is ten times as fast as a ufunc.
A lane's numbers do not depend on the other lanes, as long as there are two or more.
"""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy import concatenate, exp, isinf, log, sign, sqrt, stack  # noqa: F401

from .hints import Tree

Array = Any

# A matrix is updated in parts of this many numbers, which stay in the cache.
CACHED_SIZE = 2**15

# A loop of so many turns may take long, and so may a factorization of this many operations.
LONG_LOOP, QR_WORK = 100, 2**31

listener: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar(
    "listener", default=lambda: None
)
"""Is called now and then in long work, which it may end by raising."""

_ARRAY = np.ndarray


def vary(tree: Tree) -> Tree:
    return tree


def after(event: Array, array: Array) -> Array:
    return array


def hoisted(function: Tree, like: object) -> Tree:
    return function


def while_loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    while going(first):
        first = body(first)
    return first


def cond(
    holds: Array, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Any
) -> Tree:
    return (if_true if holds else if_false)(*operands)


def scan(
    step: Callable[..., tuple[Tree, Any]], first: Tree, *rows: Array, reverse: bool = False
) -> tuple[Tree, Any]:
    order, collected = slice(None, None, -1 if reverse else 1), []
    for items in zip(*(array[order] for array in rows), strict=True):
        first, item = step(first, *items)
        collected.append(item)
    return first, collected[order]


def repeat(count: int, body: Callable[[Tree], Tree], first: Tree) -> Tree:
    for _ in range(count):
        if count >= LONG_LOOP:
            listener.get()()
        first = body(first)
    return first


def unless_needless(needed: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return change(tree) if needed.ndim or needed else tree


def anywhere(holds: Array) -> Array:
    return holds.any() if type(holds) is _ARRAY else holds


def some(marks: Array) -> Array:
    return marks.any(0)


def where(condition: Array, if_true: Array, if_false: Array) -> Array:
    if type(condition) is not _ARRAY:
        chosen, other = (if_true, if_false) if condition else (if_false, if_true)
        if type(chosen) is type(other) and (
            type(other) is not _ARRAY or chosen.shape == other.shape
        ):
            return chosen
        if isinstance(other, np.generic) and isinstance(chosen, int | float):
            return type(other)(chosen)
        if isinstance(other, int | float):
            return chosen
    elif (count := np.count_nonzero(condition)) in (0, condition.size):
        chosen, other = (if_true, if_false) if count else (if_false, if_true)
        if type(chosen) is _ARRAY and chosen.size >= max(condition.size, getattr(other, "size", 0)):
            return chosen
    return np.where(condition, _number(if_true), _number(if_false))


def _number(value: Array) -> Array:
    """NumPy would take an enum's member for an int64."""
    return int(value) if isinstance(value, int) else value


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    if type(condition) is not _ARRAY:
        return if_true if condition else if_false
    if (count := np.count_nonzero(condition)) in (0, condition.size):
        return if_true if count else if_false
    return jax.tree.map(lambda a, b: a if a is b else np.where(condition, a, b), if_true, if_false)


def maximum(a: Array, b: Array) -> Array:
    if isinstance(a, np.generic) and type(b) is not _ARRAY:
        return a if a >= b or a != a else type(a)(b)
    return np.maximum(a, b)


def minimum(a: Array, b: Array) -> Array:
    if isinstance(a, np.generic) and type(b) is not _ARRAY:
        return a if a <= b or a != a else type(a)(b)
    return np.minimum(a, b)


def clip(array: Array, low: Array, high: Array) -> Array:
    return minimum(maximum(array, low), high)


def isfinite(array: Array) -> Array:
    return np.isfinite(array) if type(array) is _ARRAY else abs(array) < math.inf


def isnan(array: Array) -> Array:
    return array != array


def rsqrt(array: Array) -> Array:
    return 1 / np.sqrt(array)


def complex(real: Array, imaginary: Array) -> Array:
    """Without a product, which would turn an infinite part into NaN."""
    return np.stack([real, imaginary], -1).view(np.result_type(real, np.complex64))[..., 0]


def full(like: Array, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
    return np.full(shape, value, dtype or like.dtype)[()]


def full_like(array: Array, value: float) -> Array:
    return np.full(array.shape, value, array.dtype) if array.ndim else array.dtype.type(value)


def repeated(leaf: Array, count: int) -> Array:
    return np.repeat(leaf[None], count, 0)


def number(like: Sequence[Array], value: float) -> Array:
    return like[0].real.dtype.type(value)


def counting(count: int) -> Array:
    return np.arange(1, count + 1, dtype=np.uint32)


def iota(shape: tuple[int, ...], axis: int) -> Array:
    """It only broadcasts to the shape."""
    return np.arange(shape[axis], dtype=np.int32).reshape(-1, *[1] * (len(shape) - axis - 1))


def bits(array: Array) -> Array:
    return array.view(f"int{8 * array.dtype.itemsize}")


def row(array: Array, index: Array) -> Array:
    return array[min(index, len(array) - 1)]


def with_row(array: Array, new: Array, index: Array) -> Array:
    return overwrite_row(array.copy(), new, index)


def overwrite_row(array: Array, new: Array, index: Array) -> Array:
    array[min(index, len(array) - 1)] = new
    return array


def combine(weights: Array, rows: Array) -> Array:
    return weights @ rows if weights.ndim == 1 else np.einsum("il,ijl->jl", weights, rows)


def times(matrix: Array, v: Array) -> Array:
    return matrix @ v if v.ndim == 1 else np.einsum("ijl,jl->il", matrix, v)


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v


def add_outer(matrix: Array, *pairs: tuple[Array, Array]) -> Array:
    step = max(CACHED_SIZE * len(matrix) // matrix.size, 1)
    for begin in range(0, len(matrix), step):
        change = outer(pairs[0][0][begin : begin + step], pairs[0][1])
        for u, v in pairs[1:]:
            change += outer(u[begin : begin + step], v)
        matrix[begin : begin + step] += change
    return matrix


def gram(rows: Array) -> Array:
    return rows.T @ rows if rows.ndim == 2 else np.einsum("kil,kjl->ijl", rows, rows)


def library_qr(columns: Array) -> Array | None:
    n, m, *lanes = columns.shape
    if lanes or n > m:
        return None
    # A tall matrix goes in parts, between which the clock is heard.
    step, root = max(QR_WORK // n**2, n), columns[:, :0].T
    for begin in range(0, m, step):
        listener.get()() if begin else None
        root = np.linalg.qr(np.concatenate([root, columns[:, begin : begin + step].T]), mode="r")
    return root.T


def diagonal(entries: Array) -> Array:
    n = len(entries)
    matrix = np.zeros((n, *entries.shape), entries.dtype)
    matrix.reshape(n * n, *entries.shape[1:])[:: n + 1] = entries
    return matrix


def reduce(
    pairs: Sequence[tuple[Array, Array]], peaks: Sequence[Array], lane_axes: int
) -> Sequence[Array]:
    if lane_axes:
        sums = [_in_lanes(u, v) for u, v in pairs]
        return sums + [abs(v).reshape(-1, v.shape[-1]).max(0) for v in peaks]
    found = [np.vdot(u, v).real for u, v in pairs]
    for v in peaks:
        sizes = abs(v).ravel()
        found.append(sizes[sizes.argmax()])  # Half the time of `max`, and NaN wins too.
    return found


def _in_lanes(u: Array, v: Array) -> Array:
    if u.dtype.kind == "c" or v.dtype.kind == "c":
        return _in_lanes(u.real, v.real) + _in_lanes(u.imag, v.imag)
    return np.einsum("il,il->l", u.reshape(-1, u.shape[-1]), v.reshape(-1, v.shape[-1]))
