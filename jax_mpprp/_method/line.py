"""The line being searched, and the turn from one line to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import direction, memory, vectors
from .memory import Memory
from .run import Task
from .vectors import Vector

# Powell's restart: successive gradients this far from orthogonal mean that conjugacy is lost.
POWELL_THRESHOLD = 0.5
# With secant pairs a negative θ only undoes their work, so it restarts, as in PRP+.
LEAST_THETA = 0.0


class Line(NamedTuple):
    """A direction and its origin: the last iterate, or a minimizer predicted from it.

    Gradients here are multiplied by `unit`, which keeps their squares in the dtype's range.
    """

    origin: Vector
    value: Array
    grad: Vector
    direction: Vector
    descent: Array  # −gᵀd
    dd: Array
    unit: Array
    predicted: Array


class Reading(NamedTuple):
    """A trial's gradient g (times the line's unit), and its products with y = g − g₋ and d."""

    g: Vector
    gg: Array
    gy: Array
    yy: Array
    gd: Array

    def gg_at(self, ratio: Array) -> Array:
        """‖g‖² at `ratio` times the trial step, if the gradient is linear along the line."""
        return self.gg + (ratio - 1) * (2 * self.gy + (ratio - 1) * self.yy)


def turn(
    line: Line,
    pairs: Memory | None,
    reading: Reading,
    origin: Vector,
    step: Array,
    ratio: Array,
    task: Task,
    *,
    accepted: Array,
    fresh: Array,
) -> tuple[Line, Memory | None]:
    """The next line, by direction (2.5). `origin` lies at `step`, `ratio` times the trial's.

    Leaves `value` and `predicted` to the caller. A `fresh` line forgets all that came before.
    """
    d = line.direction
    y = vectors.subtract(reading.g, line.grad)
    g = vectors.select(ratio == 1, reading.g, vectors.add(reading.g, ratio - 1, y))
    y = vectors.scale(ratio, y)
    gd = jnp.where(ratio == 1, reading.gd, 0)

    if pairs is not None:
        s = vectors.scale(step, d)
        # A search that a prediction misled is no evidence against the pairs.
        pairs = memory.remember(
            memory.forget(pairs, fresh & ~line.predicted), s, y, _initial(origin, task), accepted
        )
    h = precondition(pairs, origin, g, task)

    plain = pairs is None and task.precondition is None
    if plain:
        gh = jnp.where(fresh, reading.gg, reading.gg_at(ratio))
        hy = ratio * (reading.gy + (ratio - 1) * reading.yy)
    else:
        gh, hy = vectors.measure([(g, h), (h, y)])

    products = direction.scale_free_products(gh, line.descent, hy, gd)
    theta = direction.theta(products, task.tuning.t)
    restart = fresh | ~jnp.isfinite(theta)
    if pairs is None:
        restart |= jnp.abs(gh - hy) > POWELL_THRESHOLD * gh
    else:
        restart |= theta < LEAST_THETA
    restart = vectors.once(restart)
    d = vectors.select(restart, vectors.scale(-1, h), direction.project(h, d, theta, products))

    if plain:  # The two parts of (2.5) are orthogonal.
        dd = gh + jnp.where(restart, 0, theta * theta * jnp.maximum(line.dd - gd * (gd / gh), 0))
    else:
        dd = vectors.dot(d, d)
    return line._replace(origin=origin, grad=g, direction=d, descent=gh, dd=dd), pairs


def precondition(pairs: Memory | None, x: Vector, g: Vector, task: Task) -> Vector:
    """h = H·g, from the user's estimate of H at `x`, corrected by the secant pairs."""
    initial = _initial(x, task)
    return initial(g) if pairs is None else memory.apply(pairs, g, initial)


def _initial(x: Vector, task: Task) -> Callable[[Vector], Vector]:
    return lambda g: g if task.precondition is None else task.precondition(x, g)
