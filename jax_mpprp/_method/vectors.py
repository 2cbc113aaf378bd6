"""Arithmetic on vectors, each stored as a tuple of real or complex blocks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import compiler
from .compiler import LIBRARY_SIZE, Join

Vector = tuple[Array, ...]
Tree = TypeVar("Tree")

# From this size on, a sum's terms would leave the cache.
FOLDED_SIZE = 2**16


def scale(factor: Array | float, v: Vector) -> Vector:
    return tuple(jnp.asarray(factor, block.dtype) * block for block in v)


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


def irregular(like: Array, draw: Array | int = 0) -> Array:
    """Numbers in ±[0.5, 1.5] with no pattern that a symmetry of the objective could share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    index += jnp.uint32(draw) * np.uint32(2246822519)
    hashed = index * index * np.uint32(2654435761)  # Knuth's multiplicative hash.
    uniform = (hashed >> 8).astype(jnp.float32) * 2.0**-23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).astype(like.dtype)


def flatten(v: Vector, lane_axes: int = 0) -> Array:
    """One real array of shape (n, *lanes)."""
    parts = [part for b in v for part in ((b.real, b.imag) if jnp.iscomplexobj(b) else (b,))]
    return jnp.concatenate([p.reshape(-1, *p.shape[p.ndim - lane_axes :]) for p in parts])


def unflatten(flat: Array, like: Vector) -> Vector:
    taken, lanes = 0, flat[0].size

    def take(block: Array) -> Array:
        nonlocal taken
        taken += block.size // lanes
        return flat[taken - block.size // lanes : taken].reshape(block.shape)

    return tuple(lax.complex(take(b), take(b)) if jnp.iscomplexobj(b) else take(b) for b in like)


def matrix_products(matrix: Array, u: Array, v: Array) -> Sequence[Array]:
    """Mᵀu and Mᵀv for flat vectors, in one sweep."""
    if u.ndim == 1 and len(u) > compiler.UNROLLED_TERMS:  # XLA's own sweep would stay scalar.
        return [jnp.matmul(w, matrix, precision="highest") for w in (u, v)]
    return _reduce([matrix * u[:, None], matrix * v[:, None]], [lax.add] * 2, (0,), u.ndim - 1)


def matrix_product(matrix: Array, u: Array) -> Array:
    return compiler.long_reduction(matrix * u[:, None], lax.add, 0, (0,))


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None]


def zeros_like(v: Vector) -> Vector:
    # Unlike jnp.zeros_like in JAX 0.12, this keeps an explicit sharding.
    return tuple(jnp.where(False, block, 0) for block in v)


def blank(build: Callable[[], Tree]) -> Tree:
    """Zeros of the types that `build` returns. The compiler drops what it computes."""
    return jax.tree.map(lambda leaf: jnp.where(False, leaf, jnp.zeros((), leaf.dtype)), build())


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Chooses between two pytrees. Unlike a product with 0, it lets no NaN through."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def only_if(condition: Array, *arrays: Array) -> tuple[Array, ...]:
    return tuple(jnp.where(condition, array, 0) for array in arrays)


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
        products = [jnp.real(jnp.conj(u[i]) * v[i]) for u, v in pairs]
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
    zeros = [jnp.zeros((), dtype)] * len(terms)
    return lax.reduce(list(terms), zeros, functools.partial(_join, joins), axes)


def _join(joins: Sequence[Join], left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]


def dot(u: Vector, v: Vector, lane_axes: int = 0) -> Array:
    return measure([(u, v)], lane_axes=lane_axes)[0]


def max_norm(v: Vector) -> Array:
    return measure(peaks=[v])[0]


def is_sharded(array: Array) -> bool:
    """Whether the array's type ties it to a mesh of devices."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual
