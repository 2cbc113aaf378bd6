"""The limited-memory BFGS estimate of the inverse Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import control, vectors
from ..vectors import Vector

Initial = Callable[[Vector], Vector]
"""The estimate that the pairs correct, as a product."""


class Pair(NamedTuple):
    s: Vector
    y: Vector
    inverse_sy: Array  # 0 marks an empty slot.


class Pairs(NamedTuple):
    """A ring of secant pairs."""

    ring: Pair  # Each leaf has a leading axis of slots.
    stored: Array  # Pairs stored since the last reset.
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
        pairs = self.forget(reset)
        sy, y_initial_y = vectors.measure([(s, y), (y, initial(y))])
        gamma = sy / y_initial_y
        keep = step & (sy > 0) & jnp.isfinite(gamma / sy)
        slot = lax.rem(pairs.stored, jnp.int32(len(pairs.ring.inverse_sy)))
        pair = vectors.select(keep, Pair(s, y, 1 / sy), pairs._read(slot))
        ring = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0), pairs.ring, pair
        )
        pairs = Pairs(
            ring, pairs.stored + keep.astype(jnp.int32), jnp.where(keep, gamma, pairs.gamma)
        )
        return pairs, pairs.apply(g, initial)

    def apply(self, g: Vector, initial: Initial) -> Vector:
        """H·g by Nocedal's two-loop recursion, from the initial estimate γ·`initial`."""
        slots = len(self.ring.inverse_sy)
        oldest_first = lax.rem(self.stored + jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots))

        def backward(q: Vector, slot: Array) -> tuple[Vector, Array]:
            pair = self._read(slot)
            weight = pair.inverse_sy * vectors.dot(pair.s, q)
            return vectors.add(q, -weight, pair.y), weight

        def forward(h: Vector, item: tuple[Array, Array]) -> tuple[Vector, None]:
            slot, weight = item
            pair = self._read(slot)
            return vectors.add(h, weight - pair.inverse_sy * vectors.dot(pair.y, h), pair.s), None

        q, weights = lax.scan(backward, control.vary(g), oldest_first, reverse=True)
        return lax.scan(forward, vectors.scale(self.gamma, initial(q)), (oldest_first, weights))[0]

    def _read(self, slot: Array) -> Pair:
        return jax.tree.map(lambda ring: lax.dynamic_index_in_dim(ring, slot, 0, False), self.ring)
