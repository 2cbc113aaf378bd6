"""Bounds: staying inside them, and which variables they hold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .vectors import Vector


class Box(NamedTuple):
    """Bounds on the variables. An infinite one is none."""

    lower: Vector
    upper: Vector


def project(box: Box | None, x: Vector) -> Vector:
    return x if box is None else jax.tree.map(jnp.clip, x, box.lower, box.upper)


def walk(box: Box | None, origin: Vector, move: Vector) -> Vector:
    """origin + move, projected. What ends within rounding of the bound ahead lands on it."""

    def block(x: Array, move: Array, lower: Array, upper: Array) -> Array:
        end, slack = x + move, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x + move)
        end = jnp.where((move < 0) & (end - slack <= lower), lower, end)
        return jnp.where((move > 0) & (end + slack >= upper), upper, end)

    if box is None:
        return jax.tree.map(jnp.add, origin, move)
    return project(box, jax.tree.map(block, origin, move, box.lower, box.upper))


def blocked(box: Box, x: Vector, move: Vector) -> Vector:
    """Which variables a bound keeps from making this move."""
    return jax.tree.map(
        lambda x, v, lower, upper: (
            (x <= lower) & (v < 0) | (x >= upper) & (v > 0) | (lower == upper)
        ),
        x,
        move,
        *box,
    )


def held(box: Box, x: Vector, grad: Vector) -> Vector:
    """The active set: variables that are fixed, or that the gradient presses against a bound."""
    return blocked(box, x, tuple(-block for block in grad))


def without(mask: Vector | None, v: Vector) -> Vector:
    return v if mask is None else jax.tree.map(lambda m, block: jnp.where(m, 0, block), mask, v)


def free_gradient(box: Box | None, x: Vector, grad: Vector) -> Vector:
    return grad if box is None else without(held(box, x, grad), grad)


def projected_gradient(box: Box | None, x: Vector, grad: Vector) -> Vector:
    """x − clip(x − g), in a form that loses no digits of a small g."""
    if box is None:
        return grad
    return jax.tree.map(lambda x, g, low, high: jnp.clip(g, x - high, x - low), x, grad, *box)


def pressure(box: Box, x: Vector, move: Vector) -> Vector:
    """Each variable's move as a multiple of the room that it has."""

    def block(x: Array, move: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(move == 0, 0, move / (jnp.where(move < 0, lower, upper) - x))

    return jax.tree.map(block, x, move, *box)
