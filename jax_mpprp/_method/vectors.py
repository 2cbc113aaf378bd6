"""Arithmetic on vectors, each stored as a tuple of real or complex blocks."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import compiler
from .compiler import LIBRARY_SIZE, Join, Tree

Vector = tuple[Array, ...]

# NumPy's constants stand for arrays here, as they cost no operation.
FALSE: Any = np.False_
TRUE: Any = np.True_
NONE: Any = np.int32(0)  # A count.

# From this size on, a sum's terms would leave the cache.
FOLDED_SIZE = 2**16


def scale(factor: Array | float, v: Vector) -> Vector:
    return tuple(factor * block for block in v)


def add(u: Vector, factor: Array | float, v: Vector) -> Vector:
    """u + factor·v."""
    return tuple(a + b for a, b in zip(u, scale(factor, v), strict=True))


def subtract(u: Vector, v: Vector) -> Vector:
    return tuple(a - b for a, b in zip(u, v, strict=True))


def multiply(u: Vector | None, v: Vector) -> Vector:
    """Variable by variable. None stands for ones."""
    return v if u is None else tuple(a * b for a, b in zip(u, v, strict=True))


def divide(v: Vector, u: Vector | None) -> Vector:
    return v if u is None else tuple(a / b for a, b in zip(v, u, strict=True))


def magnitudes(v: Vector) -> Vector:
    return tuple(jnp.abs(block) for block in v)


def irregular(like: Array, draw: Array | int = 0, lane_axes: int = 0) -> Array:
    """Numbers in ±[0.5, 1.5] with no pattern that a symmetry of the objective could share.

    All lanes get the same for the same `draw`, so that no run depends on its place.
    """
    shape = like.shape[: like.ndim - lane_axes]
    known = isinstance(draw, int) and math.prod(shape) < LIBRARY_SIZE
    xp = np if known else jnp
    index = xp.arange(1, math.prod(shape) + 1, dtype=np.uint32).reshape(shape + (1,) * lane_axes)
    with np.errstate(over="ignore"):
        index = index + xp.asarray(draw).astype(np.uint32) * np.uint32(2246822519)
        hashed = index * index * np.uint32(2654435761)  # Knuth's multiplicative hash.
    uniform = (hashed >> 8).astype(np.float32) * np.float32(2.0**-23) - 1
    return (uniform + xp.sign(uniform) / 2).astype(like.dtype)  # pyright: ignore[reportReturnType]


def flatten(v: Vector, lane_axes: int = 0) -> Array:
    """One real array of shape (n, *lanes)."""
    parts = [part for b in v for part in ((b.real, b.imag) if jnp.iscomplexobj(b) else (b,))]
    parts = [p.reshape(-1, *p.shape[p.ndim - lane_axes :]) for p in parts]
    return lax.concatenate(parts, 0) if len(parts) > 1 else parts[0]


def unflatten(flat: Array, like: Vector) -> Vector:
    taken, lanes = 0, math.prod(flat.shape[1:])

    def take(block: Array) -> Array:
        nonlocal taken
        taken += block.size // lanes
        begin = taken - block.size // lanes
        part = flat if taken - begin == len(flat) else lax.slice_in_dim(flat, begin, taken)
        return part.reshape(block.shape)

    return tuple(lax.complex(take(b), take(b)) if jnp.iscomplexobj(b) else take(b) for b in like)


def as_real(v: Vector) -> Vector:
    """The Hessian of a function of complex variables is linear over the reals only."""
    return tuple(jnp.stack([b.real, b.imag]) if jnp.iscomplexobj(b) else b for b in v)


def from_real(v: Vector, like: Vector) -> Vector:
    return tuple(
        lax.complex(*b) if jnp.iscomplexobj(a) else b for b, a in zip(v, like, strict=True)
    )


def combine(weights: Array, rows: Array) -> Array:
    """Σ weightᵢ·rowᵢ, or Mᵀw."""
    if weights.ndim == 1 and len(weights) > compiler.UNROLLED_TERMS:  # A sweep would stay scalar.
        return jnp.matmul(weights, rows, precision="highest")
    terms = rows * _along(weights, rows.shape, 0)
    return _reduce([terms], [lax.add], (0,), weights.ndim - 1)[0]


def times(matrix: Array, v: Array) -> Array:
    """M·v."""
    if v.ndim == 1 and len(v) > compiler.UNROLLED_TERMS:
        return jnp.matmul(matrix, v, precision="highest")
    return _reduce([matrix * _along(v, matrix.shape, 1)], [lax.add], (1,), v.ndim - 1)[0]


def outer(u: Array, v: Array) -> Array:
    shape = len(u), *v.shape
    return _along(u, shape, 0) * _along(v, shape, 1)


def diagonal(entries: Array) -> Array:
    shape = len(entries), *entries.shape
    i, j = (lax.broadcasted_iota(np.int32, shape, axis) for axis in (0, 1))
    return where(i == j, _along(entries, shape, 0), 0)


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_row(array: Array, new: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, index, axis, allow_negative_indices=False)


def _along(v: Array, shape: tuple[int, ...], axis: int) -> Array:
    return lax.broadcast_in_dim(v, shape, (axis, *range(2, len(shape))))


def zeros_like(v: Vector) -> Vector:
    return tuple(full(block, block.shape, 0) for block in v)


def full(like: Any, shape: tuple[int, ...], value: float, dtype: Any = None) -> Any:
    """A constant that costs no operation where it can be NumPy's, and else is placed as `like`."""
    dtype = dtype or like.dtype
    if isinstance(like, np.ndarray | np.generic) or not (shape or is_sharded(like)):
        return np.full(shape, value, dtype)
    if is_sharded(like) and shape in (like.shape, ()):  # Its type must name the mesh.
        return jnp.where(False, like if shape else like.real.sum(), value).astype(dtype)
    return lax.full(shape, value, dtype)


def repeated(leaf: Any, count: int) -> Any:
    """With a new first axis."""
    if isinstance(leaf, np.ndarray | np.generic):
        return np.broadcast_to(leaf, (count, *leaf.shape))
    return lax.broadcast(leaf, (count,))


def number(x: Vector, value: float = 0) -> Any:
    """A real scalar in the precision of x."""
    return full(max(x, key=is_sharded), (), value, np.finfo(x[0].dtype).dtype)


def where(condition: Any, if_true: Any, if_false: Any) -> Array:
    """`jnp.where` as one operation, not three or four. A number takes the other's type."""
    if if_true is if_false or condition is True or (condition is np.True_ and np.ndim(if_true)):
        return if_true
    if condition is False:
        return if_false
    arrays = [a for a in (if_true, if_false) if hasattr(a, "dtype")]
    if not arrays or any(is_sharded(a) for a in (condition, *arrays)):
        return jnp.where(condition, if_true, if_false)
    if not any(isinstance(a, jax.Array) for a in (condition, *arrays)):
        return np.where(condition, if_true, if_false).astype(np.result_type(*arrays))  # pyright: ignore
    dtype = jnp.result_type(*arrays)
    shape = np.broadcast_shapes(condition.shape, *(a.shape for a in arrays))

    def spread(a: Any) -> Array:
        if a.shape == shape:
            return a
        return lax.broadcast_in_dim(a, shape, range(len(shape) - a.ndim, len(shape)))

    def typed(a: Any) -> Array:
        if not hasattr(a, "dtype"):
            return np.asarray(a, dtype)  # pyright: ignore[reportReturnType]
        return a if a.dtype == dtype else a.astype(dtype)

    cases = (spread(typed(a)) for a in (if_false, if_true))
    return lax.select_n(spread(condition) if condition.ndim else condition, *cases)


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """Chooses between two pytrees. Unlike a product with 0, it lets no NaN through."""
    return jax.tree.map(functools.partial(where, condition), if_true, if_false)


def only_if(condition: Array, *arrays: Array) -> tuple[Array, ...]:
    return tuple(where(condition, array, 0) for array in arrays)


def equal(u: Vector, v: Vector) -> Array:
    return functools.reduce(jnp.logical_and, [jnp.all(a == b) for a, b in zip(u, v, strict=True)])


def measure(
    pairs: Sequence[tuple[Vector, Vector]] = (), peaks: Sequence[Vector] = (), lane_axes: int = 0
) -> list[Array]:
    """The real inner product of each pair, then the max-norm of each of `peaks`, in one pass.

    The last `lane_axes` axes tell separate runs apart, and are kept.
    """
    joins = [lax.add] * len(pairs) + [lax.max] * len(peaks)

    def reduce_block(i: int) -> Sequence[Array]:
        products = [_real_product(u[i], v[i]) for u, v in pairs]
        sizes = [jnp.abs(v[i]) for v in peaks]
        terms = (*products, *sizes)
        axes = tuple(range(terms[0].ndim - lane_axes))
        threaded = terms[0].size >= LIBRARY_SIZE and not compiler.in_kernel()
        if not (threaded or is_sharded(terms[0])):
            return _reduce(terms, joins, axes, lane_axes)
        if terms[0].size >= FOLDED_SIZE and not (lane_axes or is_sharded(terms[0])):
            terms, axes = [*map(compiler.folded, terms, joins)], (0,)
        reductions = [jnp.sum] * len(pairs) + [jnp.max] * len(peaks)
        return [reduce(term, axes) for reduce, term in zip(reductions, terms, strict=True)]

    blocks = map(reduce_block, range(len(pairs[0][0] if pairs else peaks[0])))
    return list(functools.reduce(functools.partial(_join, joins), blocks))


def _real_product(a: Array, b: Array) -> Array:
    return (a.conj() * b).real if a.dtype.kind == "c" or b.dtype.kind == "c" else a * b


def _reduce(
    terms: Sequence[Array], joins: Sequence[Join], axes: Sequence[int], lane_axes: int
) -> Sequence[Array]:
    """Several reductions of arrays of one shape, each from 0."""
    shape, dtype = terms[0].shape, terms[0].dtype
    long = math.prod(shape[axis] for axis in axes) > compiler.UNROLLED_TERMS
    if compiler.in_kernel() and lane_axes and long:
        return [compiler.lanewise_reduction(*pair, axes) for pair in zip(terms, joins, strict=True)]
    if compiler.in_kernel() and len(terms) == 1 and terms[0].size >= LIBRARY_SIZE:
        return [compiler.long_reduction(terms[0], joins[0], 0, axes)]
    zeros = [np.zeros((), dtype)] * len(terms)
    return lax.reduce(list(terms), zeros, functools.partial(_join, joins), axes)


def _join(joins: Sequence[Join], left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]


def dot(u: Vector, v: Vector, lane_axes: int = 0) -> Array:
    return measure([(u, v)], lane_axes=lane_axes)[0]


def max_norm(v: Vector, lane_axes: int = 0) -> Array:
    return measure(peaks=[v], lane_axes=lane_axes)[0]


def is_sharded(array: Array) -> bool:
    """Whether the array's type ties it to a mesh of devices."""
    if not isinstance(array, jax.Array):
        return False
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual
