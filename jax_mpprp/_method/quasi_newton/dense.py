"""The BFGS estimate of the inverse Hessian, as a whole matrix."""

import functools
import operator
from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import vectors
from ..vectors import Vector, where
from .lbfgs import Initial, Pair

# Up to this many variables, what the steps have measured is kept apart from what is still a guess.
# That doubles the work, and saves a tenth of the evaluations.
MOST_APART = 16
# BFGS is quick to shrink a guess that is too large, and slow to grow one. So the guess grows by the
# factor that the whole estimate fell short by, or by the one that would have sufficed, up to these.
MOST_GROWTH, MOST_SUFFICIENT_GROWTH = 1e3, 4


class Dense(NamedTuple):
    """H = guess + measured. It has the methods of `LBFGS`, but always starts from the identity."""

    guess: Array  # What is left of the first estimate. Lanes, if any, are on the trailing axes.
    measured: Array | None  # None: it is in `guess` too.
    stored: Array  # Steps learned since the last reset. At 0, the matrices are not read.

    @classmethod
    def empty(cls, x: Vector) -> "Dense":
        n = sum(block.size * (1 + (block.dtype.kind == "c")) for block in x)
        zeros = xp.full(x[0], (n, n), 0, np.finfo(x[0].dtype).dtype)
        return cls(zeros, zeros if n <= MOST_APART else None, vectors.NONE)

    @property
    def is_small(self) -> bool:
        return len(self.guess) <= MOST_APART

    def holding(self, matrix: Array) -> "Dense":
        measured = None if self.measured is None else xp.full_like(matrix, 0)
        return Dense(matrix, measured, xp.full_like(self.stored, 1))

    def forget(self, condition: Array) -> "Dense":
        return self._replace(stored=where(condition, 0, self.stored))

    def learn(
        self, pair: Pair, g: Vector, initial: Initial, *, step: Array, reset: Array
    ) -> tuple["Dense", Vector]:
        """The estimate after a `step` or a `reset`, and its product with g."""
        lanes, count, rho = self.stored.ndim, self.forget(reset).stored, pair.inverse_sy
        s, y, flat_g = (vectors.flatten(v, lanes) for v in (pair.s, pair.y, g))
        blank = count == 0
        parts = self._parts(blank)
        # Choosing after the product, and not in it, makes a pass up to a fifth faster.
        products = [where(blank, y, xp.combine(y, self.guess))]
        if self.measured is not None:
            products.append(where(blank, 0, xp.combine(y, self.measured)))
        forms = vectors.measure([((my,), (y,)) for my in products], lane_axes=lanes)
        guessed, *known = (rho * form for form in forms)
        ratio = 1 / sum(known, guessed)
        keep = xp.once(step & (ratio > 0) & (ratio < np.inf))
        sufficient = xp.minimum((1 - sum(known)) / guessed, MOST_SUFFICIENT_GROWTH)
        growth = xp.clip(where(sufficient > ratio, sufficient, ratio), 1, MOST_GROWTH)
        growth = where(keep, where(blank, ratio, growth), 1)

        # M ← (I − ρsyᵀ)·γM·(I − ρysᵀ) = γM + s·wᵀ + w·sᵀ, and the last part gains ρssᵀ.
        parts[0], products[0] = growth * parts[0], growth * products[0]
        alongs = [growth * guessed, *known]
        alongs[-1] = alongs[-1] + 1
        kept = where(keep, s, 0)
        for i, (my, along) in enumerate(zip(products, alongs, strict=True)):
            w = xp.stored(where(keep, rho * (along / 2 * s - my), 0))
            parts[i] = xp.add_outer(parts[i], (kept, w), (w, kept))
        if lanes:  # Else XLA repeats the update inside the product, which then stays scalar.
            parts = [*map(xp.stored, parts)]
        h = xp.combine(flat_g, functools.reduce(operator.add, parts))
        new = Dense(parts[0], parts[1] if known else None, count + keep)
        return new, vectors.unflatten(h, g)

    def apply(self, g: Vector, initial: Initial) -> Vector:
        flat, whole = (
            vectors.flatten(g),
            functools.reduce(operator.add, self._parts(self.stored == 0)),
        )
        return vectors.unflatten(xp.combine(flat, whole), g)

    def _parts(self, blank: Array) -> list[Array]:
        row, column = (xp.iota(self.guess.shape, axis) for axis in (0, 1))
        guess = where(blank, (row == column).astype(self.guess.dtype), self.guess)
        return [guess] if self.measured is None else [guess, where(blank, 0, self.measured)]
