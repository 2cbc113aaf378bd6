"""The limited-memory BFGS estimate of the inverse Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._backend import Array, xp
from .. import vectors
from ..vectors import Vector, where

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
    sy, forth, back = vectors.measure([(s, y), (s, last.y), (last.s, y)], lane_axes=lanes)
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
        return cls(ring, vectors.NONE, vectors.number(x, 1))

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
        keep = xp.once(step & (gamma > 0) & (gamma < np.inf))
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
