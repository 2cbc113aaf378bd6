"""The line being searched, and the turn from one line to the next by direction (2.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import direction, vectors
from ..box import Box
from ..compiler import once
from ..run import Task
from ..vectors import Vector
from .dense import Dense
from .pairs import Initial, Pairs

Metric = Dense | Pairs | None

# Powell's restart: successive gradients this far from orthogonal mean that conjugacy is lost.
POWELL_THRESHOLD = 0.5
# In a learned metric a negative θ only undoes the learning, so it restarts, as in PRP+.
LEAST_THETA = 0.0


class Line(NamedTuple):
    """A direction and its origin: the last iterate, or a minimizer predicted from it.

    The gradient and the direction are those of the variables x / `scale`. Gradients are also
    multiplied by `unit`, which keeps their squares in the dtype's range.
    """

    origin: Vector
    value: Array
    grad: Vector
    direction: Vector
    descent: Array  # −gᵀd
    dd: Array
    unit: Array
    predicted: Array
    scale: Vector | None = None

    def at(self, step: Array, box: Box | None) -> Vector:
        move = vectors.scale(step, vectors.multiply(self.scale, self.direction))
        return boxes.walk(box, self.origin, move)

    def scaled(self, grad: Vector) -> Vector:
        return vectors.scale(self.unit, vectors.multiply(self.scale, grad))


class Reading(NamedTuple):
    """A trial's gradient g, as the line scales it, and its products with y = g − g₋ and d."""

    g: Vector
    peak: Array  # ‖g‖∞
    gg: Array
    gy: Array
    yy: Array
    gd: Array

    def gg_at(self, ratio: Array) -> Array:
        """‖g‖² at `ratio` times the trial step, if the gradient is linear along the line."""
        return self.gg + (ratio - 1) * (2 * self.gy + (ratio - 1) * self.yy)


def turn(
    line: Line,
    metric: Metric,
    reading: Reading,
    origin: Vector,
    step: Array,
    ratio: Array,
    task: Task,
    *,
    accepted: Array,
    fresh: Array,
) -> tuple[Line, Metric]:
    """The next line. `origin` lies at `step`, `ratio` times the trial's.

    Leaves `value` and `predicted` to the caller. A `fresh` line forgets all that came before.
    """
    d, box, lanes = line.direction, task.box, step.ndim
    y = vectors.subtract(reading.g, line.grad)
    whole = vectors.select(ratio == 1, reading.g, vectors.add(reading.g, ratio - 1, y))
    g, s, y = whole, vectors.scale(step, d), vectors.scale(ratio, y)
    gd, held = jnp.where(ratio == 1, reading.gd, 0), None
    if box is not None:  # The metric learns of the variables that moved, and turns the free ones.
        held, stopped = boxes.held(box, origin, g), boxes.blocked(box, origin, d)
        made = vectors.divide(vectors.subtract(origin, line.origin), line.scale)
        s = jax.tree.map(jnp.where, stopped, made, s)
        y = boxes.without(tuple(block == 0 for block in d), y)
        g, d = boxes.without(held, g), boxes.without(stopped, boxes.without(held, d))
        gd = vectors.dot(g, d, lanes)

    initial = initial_metric(origin, task)
    if metric is None:
        h = initial(g)
    else:
        # A search that a prediction misled is no evidence against the metric.
        metric, h = metric.learn(s, y, g, initial, step=accepted, reset=fresh & ~line.predicted)
    h = boxes.without(held, h)

    plain = metric is None and task.precondition is None and box is None
    if plain:
        gh = jnp.where(fresh, reading.gg, reading.gg_at(ratio))
        hy = ratio * (reading.gy + (ratio - 1) * reading.yy)
    else:
        gh, hy = vectors.measure([(g, h), (h, y)], lane_axes=lanes)

    products = direction.scale_free_products(gh, line.descent, hy, gd)
    theta = direction.theta(products, task.tuning.t)
    lost = jnp.abs(gh - hy) > POWELL_THRESHOLD * gh if metric is None else theta < LEAST_THETA
    restart = once(fresh | lost | ~jnp.isfinite(theta))
    d = vectors.select(restart, vectors.scale(-1, h), direction.project(h, d, theta, products))

    if plain:  # The two parts of (2.5) are orthogonal.
        dd = gh + jnp.where(restart, 0, theta * theta * jnp.maximum(line.dd - gd * (gd / gh), 0))
    elif box is None:
        dd = vectors.dot(d, d, lanes)
    else:  # What points out of the box would climb, so without it the descent is steeper.
        d = boxes.without(boxes.blocked(box, origin, d), d)
        dd, gd = vectors.measure([(d, d), (g, d)], lane_axes=lanes)
        gh = -gd
    return line._replace(origin=origin, grad=whole, direction=d, descent=gh, dd=dd), metric


def initial_metric(x: Vector, task: Task) -> Initial:
    """The user's estimate of the inverse Hessian at `x`, or the identity."""
    return lambda g: g if task.precondition is None else task.precondition(x, g)
