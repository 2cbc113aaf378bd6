"""A scale for each variable: from the start, and from products with the Hessian.

If only the units differ, |gᵢ·xᵢ| is more even than |gᵢ|. A random start says nothing of scale,
and scaling by it would cost two or three times the evaluations.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from .._backend import Array, xp
from . import vectors
from .run import Settings
from .vectors import Vector, blockwise, where

# Scaling must narrow the spread of the gradient by this many decades (a standard deviation).
NARROWING = 0.15
# Failing that, sizes spread this widely give max(|xᵢ|, 1): a tiny start may only stand for 0.
WIDE = 1.5
# Variables that start at 0 are sized by their slopes, if those are spread this widely.
ZERO_SPREAD = 0.5
# The first trial moves x by this share of its size: enough to feel the curvature.
FIRST_MOVE = 0.1
# Rounds of equilibration. The first few each halve the spread, and the rest average out the luck.
ROUNDS, FULL_ROUNDS = 24, 6
# A run keeps its scale unless the new one differs by this many decades (a standard deviation).
SPREAD = 0.3


def ones(x: Vector, settings: Settings) -> Vector | None:
    """The scale of a run that has not begun."""
    real = np.finfo(x[0].dtype).dtype
    return tuple(xp.full(b, b.shape, 1, real) for b in x) if settings.scaled else None


def choose(x: Vector, value: Array, grad: Vector, by_slopes: bool) -> Vector:
    """|xᵢ| or all ones. With `by_slopes`, a variable at 0 gets the size that its slope suggests."""
    lanes = value.ndim
    sizes, slopes = vectors.magnitudes(x), vectors.magnitudes(grad)
    log_x, log_g = tuple(map(_decades, sizes)), tuple(map(_decades, slopes))
    sized, sloped = (tuple((b > 0).astype(b.dtype) for b in v) for v in (sizes, slopes))
    both = vectors.multiply(sized, sloped)
    count, mean_g, of_g = _moments(log_g, both, lanes)
    _, mean_gx, of_gx = _moments(blockwise(operator.add, log_g, log_x), both, lanes)
    evident, wide = of_g > of_gx + NARROWING, _moments(log_x, both, lanes)[2] > WIDE
    guesses = (xp.exp(math.log(10) * (mean_gx - mean_g)),) * len(x)
    if by_slopes:
        every, mean_g, of_all = _moments(log_g, sloped, lanes)
        evident |= (every > count) & (of_all > ZERO_SPREAD)
        # The change in f that a variable of ordinary size makes.
        effect = where(count > 0, mean_gx, where(value != 0, _decades(abs(value)), mean_g))
        # A slope that is only the rounding of the others counts as none.
        least = mean_g + math.log10(64 * np.finfo(value.dtype).eps)
        guesses = tuple(
            xp.exp(math.log(10) * (effect - where(b > least, b, mean_g))) for b in log_g
        )

    def block(size: Array, guess: Array) -> Array:
        scale = where(size > 0, size, guess)
        return where((evident | wide & (size > 1)) & (scale > 0) & (scale < np.inf), scale, 1)

    return tuple(map(block, sizes, guesses))


def first_move(size: Array, drop: Array) -> Array:
    """A start at 0 has no size. It moves by the `drop` that would bring f to 0, but at most 1."""
    return where(size > 0, FIRST_MOVE * size, where(drop > 0, xp.minimum(drop, 1), FIRST_MOVE))


def probe(jacobi: Vector, round_: Array | int, like: Vector, lanes: int) -> Vector:
    """The vector whose product with the Hessian `equilibrate` needs."""
    return tuple(w * vectors.irregular(b, round_, lanes) for w, b in zip(jacobi, like, strict=True))


def equilibrate(jacobi: Vector, product: Vector, round_: Array) -> Vector:
    """One round of Ruiz's equilibration. The Jacobi scaling tends to 1/√Hᵢᵢ, or is 0 if Hᵢᵢ is."""
    power = -1 / xp.maximum(round_ - (FULL_ROUNDS - 3), 2).astype(jacobi[0].dtype)

    def block(width: Array, response: Array) -> Array:
        response = width * abs(response)
        factor = xp.exp(power * xp.log(response))  # XLA's power is scalar.
        return where(response == 0, where(round_ == 0, 0, width), width * factor)

    return blockwise(block, jacobi, product)


def jacobi_scaling(sizes: Vector, like: Vector, product: Callable[[Vector], Vector]) -> Vector:
    """The Jacobi scaling after all rounds of equilibration."""

    def round_(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        count, jacobi = state
        return count + 1, equilibrate(jacobi, product(probe(jacobi, count, like, 0)), count)

    return xp.while_loop(lambda state: state[0] < ROUNDS, round_, (vectors.ZERO, sizes))[1]


def rescaled(scale: Vector, jacobi: Vector, trusted: Array, convex: Array) -> Vector:
    """The Jacobi scaling as a scale, if it differs enough. Where it is 0, the old one stays.

    Unless f is `convex`, a scale only shrinks. A soft variable may then be one whose effect is
    fading, as the weight of a saturated unit is, and longer steps would finish it off.
    """
    known = tuple((w > 0).astype(w.dtype) for w in jacobi)
    ratios = tuple(map(_decades, vectors.divide(jacobi, scale)))
    _, mean, spread = _moments(ratios, known, trusted.ndim)
    usual, wide = xp.exp(math.log(10) * mean), trusted & (spread > SPREAD)

    def block(own: Array, width: Array) -> Array:
        new = width / usual
        return where(wide & (new > 0) & (convex | (new < own)), new, own)

    return blockwise(block, scale, jacobi)


def _moments(v: Vector, weights: Vector, lanes: int) -> tuple[Array, Array, Array]:
    """The count, the mean and the standard deviation of the entries whose weights are 1."""
    pairs = [(weights, weights), (weights, v), (vectors.multiply(weights, v), v)]
    count, total, squares = vectors.reduce(pairs, lane_axes=lanes)
    mean = total / xp.maximum(count, 1)
    return count, mean, xp.sqrt(xp.maximum(squares / xp.maximum(count, 1) - mean * mean, 0))


def _decades(size: Array) -> Array:
    """log₁₀ to within 0.03, from the bits. It costs a tenth of a logarithm, and is finite at 0."""
    info = np.finfo(size.dtype)
    bits = xp.bits(size).astype(size.dtype)
    return bits * (0.30103 * 2.0**-info.nmant) - 0.30103 * (info.maxexp - 1)
