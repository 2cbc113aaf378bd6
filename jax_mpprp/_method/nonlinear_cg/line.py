"""The line being searched, and the turn from one line to the next by direction (2.5)."""

from typing import NamedTuple

from ..._backend import Array, xp
from .. import box as boxes
from .. import direction, vectors
from ..box import Box
from ..run import Task, initial_metric
from ..vectors import Vector, where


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
        gh, hy = vectors.measure([(g, h), (h, vectors.scale(ratio, y))], lane_axes=lanes)

    products = direction.scale_free_products(gh, line.descent, hy, gd)
    theta = direction.theta(products, task.tuning.t)
    restart = xp.once(fresh | direction.has_lost_conjugacy(products) | ~xp.isfinite(theta))
    d = xp.select(restart, vectors.scale(-1, h), direction.project(h, d, theta, products))

    if plain:  # The two parts of (2.5) are orthogonal.
        dd = gh + where(restart, 0, theta * theta * xp.maximum(line.dd - gd * (gd / gh), 0))
    else:  # What points out of the box would climb, so without it the descent is steeper.
        d = boxes.without(box and boxes.blocked(box, origin, d), d)
        dd, gd = vectors.measure([(d, d), (g, d)], lane_axes=lanes)
        gh = gh if box is None else -gd
    return line._replace(origin=origin, grad=whole, direction=d, descent=gh, dd=dd)
