"""Damped least squares, by modified Gram–Schmidt. JᵀJ is never formed.

A matrix is held as its columns: one on the first axis for each variable, and any lanes last.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from . import vectors
from .vectors import ZERO, where

# A column is lost in the earlier ones if it adds less than this many roundings of their length.
BLURRED = 30
# A step may be this much longer than the radius, which takes a few rounds of Newton's method.
SLACK, MOST_ROUNDS = 1.25, 10


class Conjugate(NamedTuple):
    """(MᵀM + λ)⁻¹ = Σ zzᵀ/pivot, over the rows z of `directions`."""

    directions: Array
    pivots: Array
    doubt: Array  # A pivot that is no larger may be all rounding.

    @property
    def in_rank(self) -> Array:
        return self.pivots > self.doubt

    @property
    def weights(self) -> Array:
        """1/√pivot, or 0 where that is not known."""
        return where(self.in_rank, xp.rsqrt(self.pivots), 0)

    def whitened(self, g: Array) -> Array:
        return self.weights * xp.times(self.directions, g)

    def colored(self, u: Array) -> Array:
        """Of `whitened(g)`, this gives the inverse times g."""
        return xp.combine(self.weights * u, self.directions)


def triangular(columns: Array) -> Array:
    """The n × n factor R."""
    if (found := xp.library_qr(columns)) is not None:
        return found

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, columns, root = state
        q = xp.row(columns, j)
        index, couplings = xp.iota(root.shape[1:], 0), xp.times(columns, q)
        pivot = xp.row(couplings, j)
        inverse = where(pivot > 0, xp.rsqrt(pivot), 0)
        row = where(index >= j, couplings * inverse, 0)
        columns = xp.add_outer(columns, (where(index > j, -inverse * row, 0), q))
        return j + 1, columns, xp.overwrite_row(root, row, j)

    blank = xp.full(columns, (len(columns), len(columns), *columns.shape[2:]), 0)
    return xp.repeat(len(columns), eliminate, (ZERO, 1 * columns, blank))[2].swapaxes(0, 1)


def conjugate(root: Array, damping: Array, eps: float) -> Conjugate:
    """From the QR factorization of M above √λ·I, whose lower part shows the directions."""
    squares = squared_lengths(root)

    def eliminate(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, columns, directions, pivots = state
        q, z = xp.row(columns, j), xp.row(directions, j)
        couplings = xp.times(columns, q) + damping * xp.times(directions, z)
        pivot = xp.row(couplings, j)
        sound = pivot > least * xp.times((z * z)[None], squares)[0]
        weights = where((xp.iota(pivots.shape, 0) > j) & sound, -couplings / pivot, 0)
        columns = xp.add_outer(columns, (weights, q))
        directions = xp.add_outer(directions, (weights, z))
        return j + 1, columns, directions, xp.overwrite_row(pivots, pivot, j)

    least = min(BLURRED * eps, 0.1) ** 2
    first = ZERO, 1 * root, xp.diagonal(xp.full_like(squares, 1)), xp.full_like(squares, 0)
    _, _, directions, pivots = xp.repeat(len(root), eliminate, first)
    return Conjugate(directions, pivots, least * xp.times(directions * directions, squares))


def squared_lengths(columns: Array) -> Array:
    return xp.times(columns * columns, xp.full_like(columns[0], 1))


class Damped(NamedTuple):
    factor: Conjugate
    h: Array  # (MᵀM + λ)⁻¹g
    length: Array  # Of h.
    reduction: Array  # The fall in f that the step without damping predicts.
    damping: Array  # For the next round.
    rounds: Array

    @property
    def is_damped(self) -> Array:
        return self.rounds > 1


def damped(root: Array, g: Array, radius: Array, negligible: Array, eps: float) -> Damped:
    """A step whose reduction is `negligible` is not damped, however long it is."""

    def norm(v: Array) -> Array:
        return xp.sqrt(vectors.squared(v))

    def going(old: Damped) -> Array:
        too_long = ~(old.length <= SLACK * radius) & (old.reduction > negligible)
        return (old.rounds == 0) | too_long & (old.rounds < MOST_ROUNDS)

    def round_(old: Damped) -> Damped:
        factor = conjugate(root, old.damping, eps)
        whitened = factor.whitened(g)
        h = factor.colored(whitened)
        length = norm(h)
        # Newton's method for 1/‖h‖ = 1/radius comes from below, and never passes ‖g‖/radius.
        damping = old.damping + (length / radius - 1) / norm(factor.whitened(h / length)) ** 2
        damping = where(damping < most, damping, most)
        reduction = where(old.rounds == 0, norm(whitened) ** 2 / 2, old.reduction)
        return Damped(factor, h, length, reduction, damping, old.rounds + 1)

    zero, most = xp.full_like(radius, 0), norm(g) / radius
    # The least damping keeps a step within the dtype's range.
    least = zero + float(np.finfo(g.dtype).tiny) ** 0.4
    first = Damped(Conjugate(root, g, g), g, zero, zero, least, zero.astype(np.int32))
    return control.while_any(going, round_, first)
