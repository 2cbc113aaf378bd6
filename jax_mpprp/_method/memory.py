"""The limited-memory BFGS estimate of the inverse Hessian, used as a preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import vectors
from .vectors import Vector


class Pair(NamedTuple):
    s: Vector
    y: Vector
    inverse_sy: Array  # 0 marks an empty slot.


class Memory(NamedTuple):
    """A ring of secant pairs."""

    pairs: Pair  # Each leaf has a leading axis of slots.
    stored: Array  # Pairs stored since the last reset.
    gamma: Array  # Scale of the initial estimate.


def empty(x: Vector, slots: int) -> Memory:
    zero = jnp.zeros_like(vectors.max_norm(x))  # Typed for the mesh, if any block is on one.
    zeros = vectors.scale(zero, vectors.zeros_like(x))
    blank = Pair(zeros, zeros, zero)
    pairs = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), blank)
    return Memory(pairs, jnp.int32(0), zero + 1)


def forget(memory: Memory, condition: Array) -> Memory:
    pairs = memory.pairs._replace(inverse_sy=jnp.where(condition, 0, memory.pairs.inverse_sy))
    return Memory(
        pairs, jnp.where(condition, 0, memory.stored), jnp.where(condition, 1, memory.gamma)
    )


def remember(
    memory: Memory, s: Vector, y: Vector, initial: Callable[[Vector], Vector], condition: Array
) -> Memory:
    """Replaces the oldest pair, if `condition` holds and the new one has positive curvature."""
    sy, y_initial_y = vectors.measure([(s, y), (y, initial(y))])
    gamma = sy / y_initial_y
    keep = condition & (sy > 0) & jnp.isfinite(gamma / sy)
    slot = lax.rem(memory.stored, jnp.int32(len(memory.pairs.inverse_sy)))
    pair = vectors.select(keep, Pair(s, y, 1 / sy), _read(memory, slot))
    pairs = jax.tree.map(
        lambda ring, new: lax.dynamic_update_index_in_dim(ring, new, slot, 0), memory.pairs, pair
    )
    stored = memory.stored + keep.astype(jnp.int32)
    return Memory(pairs, stored, jnp.where(keep, gamma, memory.gamma))


def apply(memory: Memory, g: Vector, initial: Callable[[Vector], Vector]) -> Vector:
    """H·g by Nocedal's two-loop recursion, from the initial estimate γ·`initial`."""
    slots = len(memory.pairs.inverse_sy)
    oldest_first = lax.rem(memory.stored + jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots))

    def backward(q: Vector, slot: Array) -> tuple[Vector, Array]:
        pair = _read(memory, slot)
        weight = pair.inverse_sy * vectors.dot(pair.s, q)
        return vectors.add(q, -weight, pair.y), weight

    def forward(h: Vector, item: tuple[Array, Array]) -> tuple[Vector, None]:
        slot, weight = item
        pair = _read(memory, slot)
        return vectors.add(h, weight - pair.inverse_sy * vectors.dot(pair.y, h), pair.s), None

    q, weights = lax.scan(backward, g, oldest_first, reverse=True)
    return lax.scan(forward, vectors.scale(memory.gamma, initial(q)), (oldest_first, weights))[0]


def _read(memory: Memory, slot: Array) -> Pair:
    return jax.tree.map(lambda ring: lax.dynamic_index_in_dim(ring, slot, 0, False), memory.pairs)
