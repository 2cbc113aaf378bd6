"""Turning onto the next line: the metric learns, and gives direction (2.5) and a first step."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import direction, scaling, vectors
from ..run import Point, Task, initial_metric
from ..vectors import Vector, where
from .dense import Dense
from .lbfgs import LBFGS, Pair, conjugated

# The next step is at most this many times the last: after a first trial, and after backtracking.
GROWTH, CAUTIOUS_GROWTH = 1000, 20
# Where the last step met no positive curvature, the next is this many times as long.
BLIND_GROWTH = 3


class Seen(NamedTuple):
    """What a trial has shown."""

    point: Point  # The one that is kept.
    s: Vector
    g_old: Vector
    g_new: Vector
    move: Array  # ‖s‖∞
    size: Array  # Of x.
    accepted: Array
    learns: Array  # The metric may learn from s.
    failed: Array  # The search has.
    turns: Array  # It was accepted, or the search has failed.
    tried: Array  # It was not the first on its line.
    at_breakpoint: Array | bool


class Heading(NamedTuple):
    """What a turn changes. Where there was none, `step` and `length` say nothing."""

    metric: Dense | LBFGS
    last: Pair
    direction: Vector
    descent: Array
    step: Array
    length: Array  # Of the direction.
    curved: Array = vectors.FALSE  # The step before the turn met positive curvature.


def turn(seen: Seen, task: Task, heading: Heading) -> Heading:
    """Onto the next line. After a failed search the metric starts over."""
    box, point, learns, move = task.box, seen.point, seen.learns, seen.move
    g, y = (
        xp.select(seen.accepted, seen.g_new, seen.g_old),
        vectors.subtract(seen.g_new, seen.g_old),
    )
    active = box and boxes.active_set(box, point.x, g)
    if box is not None:  # The metric learns of the variables that moved.
        g, y = boxes.without(active, g), boxes.without(tuple(b == 0 for b in heading.direction), y)
    pair, initial = conjugated(seen.s, y, heading.last), initial_metric(point.x, task)
    curved = xp.once(learns & (pair.inverse_sy > 0) & (pair.inverse_sy < np.inf))
    metric, h = heading.metric.learn(pair, g, initial, step=curved, reset=seen.failed)
    # Without a metric only h's direction matters, and gᵀg could leave the dtype's range.
    blind = (metric.stored == 0) & (point.grad_norm > 0)
    h = boxes.without(active, vectors.scale(where(blind, 1 / point.grad_norm, 1), h))
    last = xp.select(curved, pair, heading.last)
    last = last._replace(inverse_sy=where(seen.turns & ~curved, 0, last.inverse_sy))
    previous = heading.direction, heading.descent
    d, descent = direction.in_a_metric(previous, point.x, g, h, y, curved, task)
    length = vectors.max_norm(d, move.ndim)

    # The metric's own step, within reach of the last. Without a metric, a share of x.
    most = where(seen.tried, xp.full_like(move, CAUTIOUS_GROWTH), GROWTH)
    reach = where(curved, most, where(seen.tried, 1, xp.full_like(move, BLIND_GROWTH))) * move
    drop = 2 * abs(point.value) * (length / descent)
    reach = where(
        learns if box is None else learns & ~seen.at_breakpoint,
        reach,
        scaling.first_move(seen.size, drop),
    )
    step = reach / length
    step = where((metric.stored > 0) & (curved | ~learns), xp.minimum(step, 1), step)
    d, descent = xp.select(seen.turns, (d, descent), (heading.direction, heading.descent))
    return Heading(metric, last, d, descent, step, length, curved)
