"""Estimates of the inverse Hessian by BFGS, as secant pairs or as a whole matrix.

With ρ = 1/sᵀy, a step makes H ← (I − ρsyᵀ)·H·(I − ρysᵀ) + ρssᵀ (Nocedal and Wright, 6.17).
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._backend import Array, xp
from . import vectors
from .vectors import Vector, where

# Up to this many variables, what the steps have measured is kept apart from what is still a guess.
# That doubles the work, and saves a tenth of the evaluations.
MOST_APART = 16
# BFGS is quick to shrink a guess that is too large, and slow to grow one. So the guess grows by the
# factor that the whole estimate fell short by, or by the one that would have sufficed, up to these.
MOST_GROWTH, MOST_SUFFICIENT_GROWTH = 1e3, 4

Initial = Callable[[Vector], Vector]
"""The estimate that the pairs correct, as a product."""

# On a quadratic sᵀy₋ = s₋ᵀy. This much difference is allowed for.
ASYMMETRY = 0.1
# A step that is this nearly parallel to the last would leave only rounding.
LEAST_REST = 1e-6


class Pair(NamedTuple):
    s: Vector
    y: Vector
    inverse_sy: Array  # 0 marks an empty slot.


def conjugated(s: Vector, y: Vector, last: Pair) -> Pair:
    """The pair of a step, made conjugate to the last one if f is quadratic over both.

    BFGS then ends on a quadratic as soon as it would with an exact search.
    """
    lanes = last.inverse_sy.ndim
    sy, forth, back = vectors.reduce([(s, y), (s, last.y), (last.s, y)], lane_axes=lanes)
    rest = sy - forth * last.inverse_sy * back
    quadratic = (abs(forth - back) < ASYMMETRY * abs(forth)) & (rest > LEAST_REST * sy)
    weight = where(quadratic & (sy > 0), -last.inverse_sy, 0)
    s, y = vectors.add(s, weight * forth, last.s), vectors.add(y, weight * back, last.y)
    return Pair(s, y, 1 / (sy + weight * forth * back))


class LBFGS(NamedTuple):
    """A ring of secant pairs."""

    ring: Pair  # Each leaf has a leading axis of slots. Lanes, if any, are on the trailing axes.
    stored: Array  # 0 after a reset. Modulo the slots, it is the place of the oldest pair.
    gamma: Array  # Scale of the initial estimate.

    @classmethod
    def empty(cls, x: Vector, slots: int) -> "LBFGS":
        zero = vectors.number(x)  # On a mesh, it gives every block's type that mesh.
        zeros = vectors.scale(zero, vectors.zeros_like(x))
        pair = Pair(zeros, zeros, zero)
        ring = jax.tree.map(lambda leaf: xp.repeated(leaf, slots), pair)
        return cls(ring, vectors.ZERO, vectors.number(x, 1))

    @property
    def is_small(self) -> bool:
        return False

    def forget(self, condition: Array) -> "LBFGS":
        ring = self.ring._replace(inverse_sy=where(condition, 0, self.ring.inverse_sy))
        return LBFGS(ring, where(condition, 0, self.stored), where(condition, 1, self.gamma))

    def learn(
        self, pair: Pair, g: Vector, initial: Initial, *, step: Array, reset: Array
    ) -> tuple["LBFGS", Vector]:
        """The estimate after a `step` or a `reset`, and its product with g."""
        pairs, lanes = self.forget(reset), self.stored.ndim
        gamma = 1 / (pair.inverse_sy * vectors.dot(pair.y, initial(pair.y), lanes))
        keep = step & (gamma > 0) & (gamma < np.inf)
        store = pairs._shift_in if lanes else pairs._overwrite_oldest
        pairs = LBFGS(*store(pair, keep), where(keep, gamma, pairs.gamma))
        return pairs, pairs.apply(g, initial)

    def apply(self, g: Vector, initial: Initial) -> Vector:
        """H·g by Nocedal's two-loop recursion, from the initial estimate γ·`initial`."""
        slots, lanes = len(self.ring.inverse_sy), self.stored.ndim
        oldest = 0 if lanes else self.stored
        oldest_first = (oldest + xp.iota((slots,), 0)) % slots

        def backward(q: Vector, slot: Array) -> tuple[Vector, Array]:
            pair = self._read(slot)
            weight = pair.inverse_sy * vectors.dot(pair.s, q, lanes)
            return vectors.add(q, -weight, pair.y), weight

        def forward(h: Vector, slot: Array, weight: Array) -> tuple[Vector, None]:
            pair = self._read(slot)
            weight = weight - pair.inverse_sy * vectors.dot(pair.y, h, lanes)
            return vectors.add(h, weight, pair.s), None

        q, weights = xp.scan(backward, g, oldest_first, reverse=True)
        return xp.scan(forward, vectors.scale(self.gamma, initial(q)), oldest_first, weights)[0]

    def _overwrite_oldest(self, pair: Pair, keep: Array) -> tuple[Pair, Array]:
        slot = self.stored % len(self.ring.inverse_sy)
        pair = xp.select(keep, pair, self._read(slot))
        ring = jax.tree.map(lambda old, new: xp.overwrite_row(old, new, slot), self.ring, pair)
        return ring, self.stored + keep

    def _shift_in(self, pair: Pair, keep: Array) -> tuple[Pair, Array]:
        """Lanes must all read the same slot at once, so each keeps its oldest pair in the first."""
        ring = jax.tree.map(lambda old, new: xp.concatenate([old[1:], new[None]]), self.ring, pair)
        stored = where(keep, len(ring.inverse_sy), self.stored)
        return xp.select(keep, ring, self.ring), stored

    def _read(self, slot: Array) -> Pair:
        s, y = (tuple([xp.row(block, slot) for block in v]) for v in self.ring[:2])
        return Pair(s, y, xp.row(self.ring.inverse_sy, slot))


class Dense(NamedTuple):
    """H = guess + measured. It has the methods of `LBFGS`, but always starts from the identity."""

    guess: Array  # What is left of the first estimate. Lanes, if any, are on the trailing axes.
    measured: Array | None  # None: it is in `guess` too.
    stored: Array  # Steps learned since the last reset. At 0, the matrices are not read.

    @classmethod
    def empty(cls, x: Vector) -> "Dense":
        n = sum(block.size * (1 + (block.dtype.kind == "c")) for block in x)
        zeros = xp.full(x[0], (n, n), 0, np.finfo(x[0].dtype).dtype)
        return cls(zeros, zeros if n <= MOST_APART else None, vectors.ZERO)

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
        products = [_times(part, y, blank, i) for i, part in enumerate(self._matrices)]
        forms = vectors.reduce([((my,), (y,)) for my in products], lane_axes=lanes)
        guessed, *known = (rho * form for form in forms)
        ratio = 1 / sum(known, guessed)
        keep = step & (ratio > 0) & (ratio < np.inf)
        sufficient = xp.minimum((1 - sum(known)) / guessed, MOST_SUFFICIENT_GROWTH)
        growth = xp.clip(where(sufficient > ratio, sufficient, ratio), 1, MOST_GROWTH)
        learned = (where(blank, ratio, growth), s)
        unchanged = (xp.full_like(rho, 1), xp.full_like(s, 0))
        growth, kept = xp.select(keep, learned, unchanged)

        # M ← (I − ρsyᵀ)·γM·(I − ρysᵀ) = γM + s·wᵀ + w·sᵀ, and the last part gains ρssᵀ.
        factors, alongs = [growth, 1], [growth * guessed, *known]
        alongs[-1] = alongs[-1] + 1
        h, parts = xp.full_like(s, 0), self._parts(blank)
        for i, (my, along, factor) in enumerate(zip(products, alongs, factors, strict=False)):
            w = where(keep, rho * (along / 2 * s - factor * my), 0)
            # From the old matrix, which can then be overwritten in one pass.
            wg, sg = vectors.reduce([((w,), (flat_g,)), ((kept,), (flat_g,))], lane_axes=lanes)
            h = h + factor * _times(self._matrices[i], flat_g, blank, i) + wg * kept + sg * w
            parts[i] = xp.add_outer(factor * parts[i], (kept, w), (w, kept))
        new = Dense(parts[0], parts[1] if known else None, count + keep)
        return new, vectors.unflatten(h, g)

    @property
    def _matrices(self) -> list[Array]:
        return [self.guess] if self.measured is None else [self.guess, self.measured]

    def apply(self, g: Vector, initial: Initial) -> Vector:
        whole = functools.reduce(operator.add, self._parts(self.stored == 0))
        return vectors.unflatten(xp.combine(vectors.flatten(g), whole), g)

    def _parts(self, blank: Array) -> list[Array]:
        row, column = (xp.iota(self.guess.shape, axis) for axis in (0, 1))
        guess = where(blank, (row == column).astype(self.guess.dtype), self.guess)
        return [guess] if self.measured is None else [guess, where(blank, 0, self.measured)]


def _times(matrix: Array, v: Array, blank: Array, number: int) -> Array:
    """A `blank` guess is the identity, and nothing has been measured."""
    return where(blank, 0 if number else v, xp.times(matrix, v))
