"""The line being searched, its bends at the bounds, and the turn to the next by direction (2.5)."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import direction, line_search, vectors
from ..box import Box
from ..run import Task, initial_metric
from ..vectors import Vector, where
from .search import Sample, Search

# A search that has not ended after this many trials goes to the first breakpoint.
TRIALS_BEFORE_BREAKPOINT = 2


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


class TrialGradient(NamedTuple):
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
    line: Line, gradient: TrialGradient, origin: Vector, ratio: Array, fresh: Array, task: Task
) -> Line:
    """The next line. `origin` lies at `ratio` times the trial's step.

    Leaves `value` and `predicted` to the caller. A `fresh` line forgets all that came before.
    """
    d, box, lanes = line.direction, task.box, ratio.ndim
    y = vectors.subtract(gradient.g, line.grad)
    whole = xp.select(ratio == 1, gradient.g, vectors.add(gradient.g, ratio - 1, y))
    g, gd, active = whole, where(ratio == 1, gradient.gd, 0), None
    if box is not None:  # Only the free variables turn.
        active, y = boxes.active_set(box, origin, g), boxes.without(tuple(b == 0 for b in d), y)
        g = boxes.without(active, g)
        d = boxes.without(boxes.blocked(box, origin, d), boxes.without(active, d))
        gd = vectors.dot(g, d, lanes)
    h = boxes.without(active, initial_metric(origin, task)(g))

    plain = task.precondition is None and box is None
    if plain:
        gh = where(fresh, gradient.gg, gradient.gg_at(ratio))
        hy = ratio * (gradient.gy + (ratio - 1) * gradient.yy)
    else:
        gh, hy = vectors.reduce([(g, h), (h, vectors.scale(ratio, y))], lane_axes=lanes)

    products = direction.scale_free_products(gh, line.descent, hy, gd)
    theta = direction.theta(products, task.tuning.t)
    restart = fresh | direction.has_lost_conjugacy(products) | ~xp.isfinite(theta)
    d = xp.select(restart, vectors.scale(-1, h), direction.project(h, d, theta, products))

    if plain:  # The two parts of (2.5) are orthogonal.
        dd = gh + where(restart, 0, theta * theta * xp.maximum(line.dd - gd * (gd / gh), 0))
    else:  # What points out of the box would climb, so without it the descent is steeper.
        d = boxes.without(box and boxes.blocked(box, origin, d), d)
        dd, gd = vectors.reduce([(d, d), (g, d)], lane_axes=lanes)
        gh = gh if box is None else -gd
    return line._replace(origin=origin, grad=whole, direction=d, descent=gh, dd=dd)


class Bend(NamedTuple):
    """Where a trial lies on the path."""

    bent: Array  # Some variable has met its bound.
    breakpoint: Array  # The step at which the first one does.
    at_breakpoint: Array
    linear: Array  # The change in φ that the origin's gradient predicts for the true move.


def locate(box: Box, line: Line, x: Vector, g: Vector, step: Array) -> tuple[Bend, Array]:
    """The bend, and the slope gᵀd of the variables that still move."""
    d = line.direction
    moving = boxes.without(boxes.blocked(box, x, d), d)
    stopped = vectors.subtract(d, moving)
    s = vectors.divide(vectors.subtract(x, line.origin), line.scale)
    pressure = boxes.pressure(box, line.origin, vectors.multiply(line.scale, d))
    gd, gs, most, stop = vectors.reduce(
        [(g, moving), (line.grad, s)], [pressure, stopped], step.ndim
    )
    bent = stop > 0
    at_breakpoint = bent & (step * most <= 1.001)
    return Bend(bent, 1 / most, at_breakpoint, gs / line.descent), gd


def decreases(bend: Bend, sample: Sample, delta: Array) -> Array:
    """For the move that was really made. A breakpoint may be too near to show a fall."""
    move = line_search.Move(sample.value, bend.linear, sample.slope)
    lower = line_search.decreases(move, sample.value, delta, vectors.FALSE)
    return (bend.linear < 0) & lower | bend.at_breakpoint


def levels_off(bend: Bend, sample: Sample, ratio: Array | float) -> Array:
    """At a breakpoint the slope jumps, so it need only have stopped falling steeply."""
    return (sample.slope >= -ratio) | bend.at_breakpoint


def retry(bend: Bend, search: Search) -> Search:
    """Interpolation cannot find a minimum that lies on a breakpoint."""
    between = (search.low.step < bend.breakpoint) & (bend.breakpoint < search.step)
    lost = between & (search.high.step < np.inf) & (search.trials >= TRIALS_BEFORE_BREAKPOINT)
    return search._replace(step=where(lost, bend.breakpoint, search.step))
