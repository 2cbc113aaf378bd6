"""The limited-memory BFGS estimate of the inverse Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import control, vectors
from ..compiler import once
from ..vectors import Vector

Initial = Callable[[Vector], Vector]
"""The estimate that the pairs correct, as a product."""


class Pair(NamedTuple):
    s: Vector
    y: Vector
    inverse_sy: Array  # 0 marks an empty slot.


class Pairs(NamedTuple):
    """A ring of secant pairs."""

    ring: Pair  # Each leaf has a leading axis of slots. Lanes, if any, are on the trailing axes.
    stored: Array  # 0 after a reset. Modulo the slots, it is the place of the oldest pair.
    gamma: Array  # Scale of the initial estimate.

    @classmethod
    def empty(cls, x: Vector, slots: int) -> "Pairs":
        zero = jnp.zeros_like(vectors.max_norm(x))  # Typed for the mesh, if any block is on one.
        zeros = vectors.scale(zero, vectors.zeros_like(x))
        ring = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), Pair(zeros, zeros, zero))
        return cls(ring, jnp.int32(0), zero + 1)

    def forget(self, condition: Array) -> "Pairs":
        ring = self.ring._replace(inverse_sy=jnp.where(condition, 0, self.ring.inverse_sy))
        return Pairs(
            ring, jnp.where(condition, 0, self.stored), jnp.where(condition, 1, self.gamma)
        )

    def learn(
        self, s: Vector, y: Vector, g: Vector, initial: Initial, *, step: Array, reset: Array
    ) -> tuple["Pairs", Vector]:
        """The estimate after a `step` s or a `reset`, and its product with g."""
        pairs, lanes = self.forget(reset), self.stored.ndim
        sy, y_initial_y = vectors.measure([(s, y), (y, initial(y))], lane_axes=lanes)
        gamma = sy / y_initial_y
        keep = once(step & (sy > 0) & jnp.isfinite(gamma / sy))
        store = pairs._shift_in if lanes else pairs._overwrite_oldest
        pairs = Pairs(*store(Pair(s, y, 1 / sy), keep), jnp.where(keep, gamma, pairs.gamma))
        return pairs, pairs.apply(g, initial)

    def apply(self, g: Vector, initial: Initial) -> Vector:
        """H·g by Nocedal's two-loop recursion, from the initial estimate γ·`initial`."""
        slots, lanes = len(self.ring.inverse_sy), self.stored.ndim
        oldest = 0 if lanes else self.stored
        oldest_first = lax.rem(oldest + jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots))

        def backward(q: Vector, slot: Array) -> tuple[Vector, Array]:
            pair = self._read(slot)
            weight = pair.inverse_sy * vectors.dot(pair.s, q, lanes)
            return vectors.add(q, -weight, pair.y), weight

        def forward(h: Vector, item: tuple[Array, Array]) -> tuple[Vector, None]:
            slot, weight = item
            pair = self._read(slot)
            weight -= pair.inverse_sy * vectors.dot(pair.y, h, lanes)
            return vectors.add(h, weight, pair.s), None

        q, weights = lax.scan(backward, control.vary(g), oldest_first, reverse=True)
        return lax.scan(forward, vectors.scale(self.gamma, initial(q)), (oldest_first, weights))[0]

    def _overwrite_oldest(self, pair: Pair, keep: Array) -> tuple[Pair, Array]:
        slot = lax.rem(self.stored, jnp.int32(len(self.ring.inverse_sy)))
        pair = vectors.select(keep, pair, self._read(slot))
        ring = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0), self.ring, pair
        )
        return ring, self.stored + keep.astype(jnp.int32)

    def _shift_in(self, pair: Pair, keep: Array) -> tuple[Pair, Array]:
        """Lanes must all read the same slot at once, so each keeps its oldest pair in the first."""
        ring = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), self.ring, pair)
        stored = jnp.where(keep, len(ring.inverse_sy), self.stored)
        return vectors.select(keep, ring, self.ring), stored

    def _read(self, slot: Array) -> Pair:
        return jax.tree.map(lambda ring: lax.dynamic_index_in_dim(ring, slot, 0, False), self.ring)
