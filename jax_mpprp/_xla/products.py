"""`dot_general` in a kernel, which on JAX 0.10.2 takes only a matrix times a vector.

Small products are also faster this way than by a library: a pass on a small network takes half
the time.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from .._backend import hints

Axes = tuple[int, ...]
Dimensions = tuple[tuple[Axes, Axes], tuple[Axes, Axes]]
"""The summed axes of both factors, then their batch axes."""

# Up to this many terms, a product is written out as a sum of outer products.
MOST_WRITTEN_OUT = 8


def terms(left: Array, right: Array, dimensions: Dimensions, in_lanes: tuple[bool, bool]) -> Array:
    """What the product sums: the summed axes, then those of the result, then any lanes."""
    summed, batch = dimensions
    shared = len(summed[0]) + len(batch[0])
    free = [a.ndim - shared - lanes for a, lanes in zip((left, right), in_lanes, strict=True)]
    rank, factors = shared + sum(free) + any(in_lanes), []
    for i, array in enumerate((left, right)):
        first = shared + i * free[0]
        places = [*range(shared), *range(first, first + free[i]), *[rank - 1] * in_lanes[i]]
        array = jnp.moveaxis(array, (*summed[i], *batch[i]), range(shared))
        factors.append(jnp.expand_dims(array, [axis for axis in range(rank) if axis not in places]))
    return factors[0] * factors[1]


def of_one_run(left: Array, right: Array, dimensions: Dimensions) -> Array:
    (left_axes, right_axes), (batch_axes, _) = dimensions
    every, summed = terms(left, right, dimensions, (False, False)), len(left_axes)
    length, shape = math.prod(every.shape[:summed]), every.shape[summed:]
    to_array = length > 0 and math.prod(shape) > 1
    if to_array and length <= MOST_WRITTEN_OUT:
        return hints.stored(functools.reduce(lax.add, every.reshape(length, *shape)))
    if batch_axes or not to_array:
        return hints.long_reduction(every, lax.add, 0, range(summed))
    if left.size <= right.size:
        return _by_vectors(left, left_axes, right, right_axes).reshape(shape)
    return _by_vectors(right, right_axes, left, left_axes).T.reshape(shape)


def _by_vectors(small: Array, small_axes: Axes, large: Array, large_axes: Axes) -> Array:
    """Each vector of the small factor times the large one, which is transposed only if it must."""
    summed, length = len(small_axes), math.prod(small.shape[axis] for axis in small_axes)
    vectors = jnp.moveaxis(small, small_axes, range(-summed, 0)).reshape(-1, length)
    if large_axes == tuple(range(summed)):
        times = functools.partial(hints.product, large.reshape(length, -1), axis=0)
    else:
        matrix = jnp.moveaxis(large, large_axes, range(-summed, 0)).reshape(-1, length)
        times = functools.partial(hints.product, matrix)
    return lax.map(times, vectors) if len(vectors) > 1 else times(vectors[0])[None]
