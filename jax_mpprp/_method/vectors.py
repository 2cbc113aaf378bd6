"""Arithmetic on vectors, each stored as a tuple of real or complex blocks."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import Array, xp

Vector = tuple[Array, ...]

# NumPy's constants stand for arrays here, as they cost no operation.
FALSE: Any = np.False_
TRUE: Any = np.True_
ZERO: Any = np.int32(0)  # A count.


def blockwise(function: Callable[..., Array], *vectors: Vector) -> Vector:
    return tuple(map(function, *vectors))


def scale(factor: Array | float, v: Vector) -> Vector:
    return tuple([factor * block for block in v])


def add(u: Vector, factor: Array | float, v: Vector) -> Vector:
    """u + factor·v."""
    return blockwise(operator.add, u, scale(factor, v))


def subtract(u: Vector, v: Vector) -> Vector:
    return blockwise(operator.sub, u, v)


def multiply(u: Vector | None, v: Vector) -> Vector:
    """Variable by variable. None stands for ones."""
    return v if u is None else blockwise(operator.mul, u, v)


def divide(v: Vector, u: Vector | None) -> Vector:
    return v if u is None else blockwise(operator.truediv, v, u)


def magnitudes(v: Vector) -> Vector:
    return tuple([abs(block) for block in v])


def irregular(like: Array, draw: Array | int = 0, lane_axes: int = 0) -> Array:
    """Numbers in ±[0.5, 1.5] with no pattern that a symmetry of the objective could share.

    All lanes get the same for the same `draw`, so that no run depends on its place.
    """
    shape = like.shape[: like.ndim - lane_axes]
    index = xp.counting(math.prod(shape)).reshape(shape + (1,) * lane_axes)
    with np.errstate(over="ignore"):
        index = index + (
            np.uint32(draw) if isinstance(draw, int) else draw.astype(np.uint32)
        ) * np.uint32(2246822519)
        hashed = index * index * np.uint32(2654435761)  # Knuth's multiplicative hash.
    uniform = (hashed >> 8).astype(np.float32) * np.float32(2.0**-23) - 1
    return (uniform + where(uniform > 0, np.float32(0.5), -0.5)).astype(like.dtype)


def flatten(v: Vector, lane_axes: int = 0) -> Array:
    """One real array of shape (n, *lanes)."""
    if _is_flat(v, lane_axes):
        return v[0]
    parts = [part for b in v for part in ((b.real, b.imag) if np.iscomplexobj(b) else (b,))]
    parts = [p.reshape(-1, *p.shape[p.ndim - lane_axes :]) for p in parts]
    return xp.concatenate(parts) if len(parts) > 1 else parts[0]


def unflatten(flat: Array, like: Vector) -> Vector:
    if _is_flat(like, flat.ndim - 1):
        return (flat,)
    taken, lanes = 0, math.prod(flat.shape[1:])

    def take(block: Array) -> Array:
        nonlocal taken
        taken += block.size // lanes
        begin = taken - block.size // lanes
        part = flat[begin:taken]
        return part.reshape(block.shape)

    return tuple(xp.complex(take(b), take(b)) if np.iscomplexobj(b) else take(b) for b in like)


def _is_flat(v: Vector, lane_axes: int) -> bool:
    return len(v) == 1 and v[0].ndim == 1 + lane_axes and v[0].dtype.kind != "c"


def as_real(v: Vector) -> Vector:
    """The Hessian of a function of complex variables is linear over the reals only."""
    return tuple(xp.stack([b.real, b.imag]) if np.iscomplexobj(b) else b for b in v)


def from_real(v: Vector, like: Vector) -> Vector:
    return tuple(xp.complex(*b) if np.iscomplexobj(a) else b for b, a in zip(v, like, strict=True))


def zeros_like(v: Vector) -> Vector:
    return tuple(xp.full(block, block.shape, 0) for block in v)


def number(x: Vector, value: float = 0) -> Any:
    """A real scalar in the precision of x."""
    return xp.number(x, value)


def where(condition: Any, if_true: Any, if_false: Any) -> Array:
    """A number takes the other's type. Unlike a product with 0, it lets no NaN through."""
    return xp.where(condition, if_true, if_false)


def only_if(condition: Array, *arrays: Array) -> tuple[Array, ...]:
    return tuple(where(condition, array, 0) for array in arrays)


def equal(u: Vector, v: Vector) -> Array:
    return functools.reduce(operator.and_, [(a == b).all() for a, b in zip(u, v, strict=True)])


def reduce(
    pairs: Sequence[tuple[Vector, Vector]] = (), peaks: Sequence[Vector] = (), lane_axes: int = 0
) -> Sequence[Array]:
    """The real inner product of each pair, then the max-norm of each of `peaks`, in one pass.

    The last `lane_axes` axes tell separate runs apart, and are kept.
    """

    found: Sequence[Array] = ()
    for i in range(len(pairs[0][0] if pairs else peaks[0])):
        new = xp.reduce([(u[i], v[i]) for u, v in pairs], [v[i] for v in peaks], lane_axes)
        if found:
            joins = [operator.add] * len(pairs) + [xp.maximum] * len(peaks)
            new = [join(a, b) for join, a, b in zip(joins, found, new, strict=True)]
        found = new
    return found


def dot(u: Vector, v: Vector, lane_axes: int = 0) -> Array:
    return reduce([(u, v)], lane_axes=lane_axes)[0]


def total(entries: Array) -> Array:
    """Their sum along the first axis."""
    return dot((entries,), (xp.full_like(entries, 1),), entries.ndim - 1)


def count(marks: Array) -> Array:
    """How many along the first axis hold."""
    return total(marks.astype(np.float32)).astype(np.int32)


def squared(entries: Array) -> Array:
    """‖v‖² along the first axis."""
    return dot((entries,), (entries,), entries.ndim - 1)


def max_norm(v: Vector, lane_axes: int = 0) -> Array:
    return reduce(peaks=[v], lane_axes=lane_axes)[0]
