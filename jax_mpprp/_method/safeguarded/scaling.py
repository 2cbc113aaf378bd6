"""A scale for each variable, where a point gives evidence that their units differ.

If only the units differ, |gᵢ·xᵢ| is more even than |gᵢ|. A random start says nothing of scale,
and scaling by it would cost two or three times the evaluations.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .. import vectors
from ..vectors import Vector

# Scaling must narrow the spread of the gradient by this many decades (a standard deviation).
NARROWING = 0.15
# Variables that start at 0 are sized by their slopes, if those are spread this widely.
ZERO_SPREAD = 0.5


def choose(x: Vector, value: Array, grad: Vector, by_slopes: bool) -> Vector:
    """|xᵢ| or all ones. With `by_slopes`, a variable at 0 gets the size that its slope suggests."""
    lanes = value.ndim

    def spreads(*columns: tuple[Vector, Vector]) -> list[tuple[Array, Array]]:
        """The mean and the standard deviation of each column, where its weights are 1."""
        pairs = [p for v, w in columns for p in ((w, w), (w, v), (vectors.multiply(w, v), v))]
        sums = iter(vectors.measure(pairs, lane_axes=lanes))
        moments = [(jnp.maximum(next(sums), 1), next(sums), next(sums)) for _ in columns]
        return [(a / n, jnp.sqrt(jnp.maximum(b / n - (a / n) ** 2, 0))) for n, a, b in moments]

    sizes, slopes = vectors.magnitudes(x), vectors.magnitudes(grad)
    log_x, log_g = tuple(map(_decades, sizes)), tuple(map(_decades, slopes))
    sized, sloped = (tuple((b > 0).astype(b.dtype) for b in v) for v in (sizes, slopes))
    both = vectors.multiply(sized, sloped)
    (mean_x, _), (_, of_g), (mean_gx, of_gx), (mean_g, of_all_g) = spreads(
        (log_x, sized), (log_g, both), (vectors.add(log_g, 1, log_x), both), (log_g, sloped)
    )
    sized_count, zeros = vectors.measure(
        [(both, both), (vectors.subtract(sloped, both), sloped)], lane_axes=lanes
    )
    evident = of_g > of_gx + NARROWING
    # The change in f that a variable of ordinary size makes.
    effect = jnp.where(
        sized_count > 0, mean_gx, jnp.where(value != 0, _decades(jnp.abs(value)), mean_g)
    )
    usual, effect = (
        jnp.exp(math.log(10) * power)
        for power in (jnp.where(sized_count > 0, mean_x, effect - mean_g), effect)
    )
    if by_slopes:
        evident |= (zeros > 0) & (of_all_g > ZERO_SPREAD)

    def block(size: Array, slope: Array) -> Array:
        guess = jnp.where(slope > 0, effect / slope, usual) if by_slopes else usual
        scale = jnp.where(size > 0, size, guess)
        return jnp.where(evident & (scale > 0) & (scale < jnp.inf), scale, 1)

    return tuple(map(block, sizes, slopes))


def _decades(size: Array) -> Array:
    """log₁₀ to within 0.03, from the bits. It costs a tenth of a logarithm, and is finite at 0."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}")).astype(size.dtype)
    return (bits * 2.0**-info.nmant - (info.maxexp - 1)) * 0.30103
