"""Bounds: staying inside them, and which variables they hold."""

import operator
from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from .vectors import Vector, blockwise, max_norm, reduce, where


class Box(NamedTuple):
    """Bounds on the variables. An infinite one is none."""

    lower: Vector
    upper: Vector


def project(box: Box | None, x: Vector) -> Vector:
    return x if box is None else blockwise(xp.clip, x, box.lower, box.upper)


def walk(box: Box | None, origin: Vector, move: Vector) -> Vector:
    """origin + move, projected. What ends within rounding of the bound ahead lands on it."""

    def block(x: Array, move: Array, lower: Array, upper: Array) -> Array:
        end = x + move
        slack = 4 * np.finfo(x.dtype).eps * xp.maximum(abs(x), abs(end))
        end = where((move < 0) & (end - slack <= lower), lower, end)
        return where((move > 0) & (end + slack >= upper), upper, end)

    if box is None:
        return blockwise(operator.add, origin, move)
    return project(box, blockwise(block, origin, move, box.lower, box.upper))


def blocked(box: Box, x: Vector, move: Vector) -> Vector:
    """Which variables a bound keeps from making this move."""
    return blockwise(
        lambda x, v, lower, upper: (
            (x <= lower) & (v < 0) | (x >= upper) & (v > 0) | (lower == upper)
        ),
        x,
        move,
        *box,
    )


def active_set(box: Box, x: Vector, grad: Vector) -> Vector:
    """The active set: variables that are fixed, or that the gradient presses against a bound."""
    return blocked(box, x, tuple(-block for block in grad))


def touching(box: Box, x: Vector) -> Vector:
    return blockwise(lambda x, lower, upper: (x <= lower) | (x >= upper), x, *box)


def without(mask: Vector | None, v: Vector) -> Vector:
    return v if mask is None else blockwise(lambda m, block: where(m, 0, block), mask, v)


def free_gradient(box: Box | None, x: Vector, grad: Vector) -> Vector:
    return grad if box is None else without(active_set(box, x, grad), grad)


def projected_gradient(box: Box | None, x: Vector, grad: Vector) -> Vector:
    """x − clip(x − g), in a form that loses no digits of a small g."""
    if box is None:
        return grad
    return blockwise(lambda x, g, low, high: xp.clip(g, x - high, x - low), x, grad, *box)


def pressure(box: Box, x: Vector, move: Vector) -> Vector:
    """Each variable's move as a multiple of the room that it has."""

    def block(x: Array, move: Array, lower: Array, upper: Array) -> Array:
        return where(move == 0, 0, move / (where(move < 0, lower, upper) - x))

    return blockwise(block, x, move, *box)


def first_breakpoint(box: Box | None, x: Vector, move: Vector, lanes: int) -> Array | None:
    """The multiple of the move at which the first variable meets its bound."""
    return box and 1 / max_norm(pressure(box, x, move), lanes)


def feasible_side(box: Box | None, x: Vector, v: Vector, length: Array) -> Array:
    """`length`, or its negative if x + length·v leaves the box and the other way has more room."""
    if box is None:
        return length
    sides = [pressure(box, x, v), pressure(box, x, tuple(-block for block in v))]
    forth, back = reduce(peaks=sides, lane_axes=length.ndim)
    return where((length * forth > 1) & (forth > back), -length, length)


def inward(box: Box | None, x: Vector, move: Vector) -> Vector:
    """The move, turned round in the variables that it would take out of the box."""
    if box is None:
        return move
    return blockwise(lambda p, v: where(abs(p) > 1, -v, v), pressure(box, x, move), move)


def ends_at_a_bound(box: Box | None, move: Vector, sizes: Vector, lanes: int) -> Array | bool:
    """Whether a variable with a real part in the move has a bound ahead."""
    if box is None:
        return False
    shares = blockwise(operator.truediv, move, sizes)
    open_ = blockwise(lambda v, low, high: xp.isinf(where(v < 0, low, high)), move, *box)
    bounded, whole = reduce(peaks=[without(open_, shares), shares], lane_axes=lanes)
    return bounded > whole / 10


def clipped_gradient(box: Box | None, x: Vector, grad: Vector) -> Vector:
    """The gradient, less any infinite slope against a bound, as √u has at 0. Its sign stays."""
    if box is None:
        return grad

    def block(is_active: Array, g: Array) -> Array:
        return where(is_active & xp.isinf(g), xp.sign(g) * np.finfo(g.dtype).tiny ** 0.5, g)

    return blockwise(block, active_set(box, x, grad), grad)
