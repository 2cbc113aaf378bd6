"""QR factorizations by modified Gram–Schmidt. JᵀJ is never formed.

A matrix is held as its columns: one on the first axis for each variable, and any lanes last.
"""

from typing import NamedTuple

from ..._backend import Array, xp
from ..vectors import NONE, where

# A column is lost in the earlier ones if it adds less than this many roundings of their length.
BLURRED = 30


class Conjugate(NamedTuple):
    """(MᵀM + λ)⁻¹ = Σ zzᵀ/pivot, over the rows z of `directions`."""

    directions: Array
    pivots: Array
    doubt: Array  # A pivot that is no larger may be all rounding.

    @property
    def real(self) -> Array:
        return self.pivots > self.doubt

    @property
    def weights(self) -> Array:
        """1/√pivot, or 0 where that is not known."""
        return where(self.real, xp.rsqrt(self.pivots), 0)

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
    return xp.repeat(len(columns), eliminate, (NONE, 1 * columns, blank))[2].swapaxes(0, 1)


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
        columns, directions = (
            xp.add_outer(columns, (weights, q)),
            xp.add_outer(directions, (weights, z)),
        )
        return j + 1, columns, directions, xp.overwrite_row(pivots, pivot, j)

    least = min(BLURRED * eps, 0.1) ** 2
    first = NONE, 1 * root, xp.diagonal(xp.full_like(squares, 1)), xp.full_like(squares, 0)
    _, _, directions, pivots = xp.repeat(len(root), eliminate, first)
    return Conjugate(directions, pivots, least * xp.times(directions * directions, squares))


def squared_lengths(columns: Array) -> Array:
    return xp.times(columns * columns, xp.full_like(columns[0], 1))
