"""The search along a projected path, which bends wherever a variable meets its bound."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import line_search, vectors
from ..box import Box
from ..vectors import Vector, where
from .line import Line
from .search import Sample, Search

# A search that has not ended after this many trials goes to the first breakpoint.
TRIALS_BEFORE_BREAKPOINT = 2


class Bend(NamedTuple):
    """Where a trial lies on the path."""

    bent: Array  # Some variable has met its bound.
    breakpoint: Array  # The step at which the first one does.
    at_breakpoint: Array
    linear: Array  # The change in φ that the origin's gradient predicts for the true move.


def measure(box: Box, line: Line, x: Vector, g: Vector, step: Array) -> tuple[Bend, Array]:
    """The bend, and the slope gᵀd of the variables that still move."""
    d = line.direction
    moving = boxes.without(boxes.blocked(box, x, d), d)
    stopped = vectors.subtract(d, moving)
    s = vectors.divide(vectors.subtract(x, line.origin), line.scale)
    pressure = boxes.pressure(box, line.origin, vectors.multiply(line.scale, d))
    gd, gs, most, stop = vectors.measure(
        [(g, moving), (line.grad, s)], [pressure, stopped], step.ndim
    )
    bent = xp.once(stop > 0)
    at_breakpoint = xp.once(bent & (step * most <= 1.001))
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
