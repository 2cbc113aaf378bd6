"""Probes along the lines on which the Hessian proves nothing.

One goes ahead and one behind. If f is level ahead and climbs behind, bisection finds the foot of
that wall, and looks for a dip on the way. It also does so where f should fall at first, but climbs.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import vectors
from ..run import Settings
from ..vectors import where
from ..watch import level, value_noise

# The lines, as bits in the order of probing. The last is a short check on f's values.
CONCAVE, NEWTON, FLAT, CHECK = 1, 2, 4, 8
# Probes on one line at most.
MOST_PROBES = 18
# A rise counts as a wall at this many times the least fall that counts.
WALL = 40
# rise·curvature/slope² is (p − 1)/p on a penalty c·uᵖ, which ends. It is 1 on an exponential tail,
# and more beside a pole.
LEAST_SHAPE, MOST_SHAPE, POLE_SHAPE = 0.3, 0.8, 1.2
# A wall beyond this share of the way back lies where the run began.
AT_START = 0.98
# Conjugate gradients leave errors in a direction, which climb by up to this share of a wall.
KRYLOV_ERROR = 1e-3


class Yardsticks(NamedTuple):
    """The changes in f that probes are compared with."""

    noise: Array
    gain: Array
    height: Array  # |f|
    fall: Array  # Since the start, or |f| if that is more.


class Sample(NamedTuple):
    """A probe at t times the line's direction. The slope is per unit of t."""

    t: Array
    rise: Array
    slope: Array


class Probing(NamedTuple):
    lines: Array  # Those still to be probed. After a lower point or a tail there are none.
    probes: Array  # On the present line.
    t: Array  # Of the next one.
    low: Sample  # The ends of the bracket. Until there is one, `high` is the probe ahead.
    high: Sample
    wall: Array  # The least rise that counts as one.
    lower: Array  # The line on which the last probe found a lower point, or 0.
    tail: Array  # f levels off towards a limit.
    enclosed: Array  # f climbs on both sides of x, or a penalty ends there.
    contradicted: Array  # The check's rises show another gradient than the objective gives.
    misfit: Array  # By how much the check's rise exceeded what its slopes explain.

    @property
    def line(self) -> Array:
        return self.lines & -self.lines


def begin(lines: Array, like: Array) -> Probing:
    zero, one = (xp.full(like, like.shape, value) for value in (0, 1))
    none, no = (xp.full(like, like.shape, 0, dtype) for dtype in (np.int32, bool))
    origin = Sample(zero, zero, zero)
    return Probing(lines, none, one, origin, origin, zero, none, no, no, no, zero)


def absorb(old: Probing, change: tuple[Array, ...], by: Yardsticks, settings: Settings) -> Probing:
    """Takes in a probe: its rise in f, and the slopes gᵀs at the two ends of its move s."""
    (rise, start_slope, end_slope), t, line = change, old.t, old.line
    first, second, bisecting, behind = old.probes == 0, old.probes == 1, old.probes > 1, t < 0
    checking, concave, long = line == CHECK, line == CONCAVE, line != CHECK
    finite = xp.isfinite(rise + end_slope)
    rise, end_slope = where(finite, rise, np.inf), where(finite, end_slope, 0)

    # Is it lower? On a concave line the slope may tell, where f is lost in rounding.
    visible = by.noise + 4 * by.gain
    rest_of_tail = where(line == NEWTON, 10 * level(by.height, settings), 0)
    unseen = concave & (rise <= by.noise) & (end_slope < -8 * by.gain)
    lower = (rise + rest_of_tail < -visible) | unseen

    # A check that fits a parabola around x needs no second probe.
    misfit = abs(rise - (start_slope + end_slope) / 2)
    fits = checking & (5 * (misfit + by.noise) + 2 * abs(start_slope) < rise)

    # After two probes: which side climbs?
    ahead, span = old.high, xp.minimum(rise, by.fall)
    wall = where(second, WALL * visible + value_noise(span, settings), old.wall)
    error = value_noise(span, settings) if settings.factored else KRYLOV_ERROR * span
    climbs, climbs_ahead = rise > where(behind, wall, by.noise), ahead.rise > by.noise
    one_sided = second & climbs & (xp.maximum(ahead.rise, ahead.slope) <= by.noise + error)
    may_dip = second & climbs_ahead & (concave | (line == FLAT) & (start_slope > visible))
    two_sided = second & climbs_ahead & (rise > by.noise) & (rise + ahead.rise < np.inf)
    # The check's slopes show a bowl that rounding hides. An odd misfit is an error in the slope.
    checked, slopes = checking & second, abs(end_slope - start_slope) + abs(start_slope)
    bowl = checked & (2 * abs(end_slope - ahead.slope) < end_slope)
    rounding = by.noise + settings.value_eps * by.fall
    even = abs(rise + ahead.rise - (end_slope + ahead.slope) / 2)
    new = Sample(t, rise, end_slope / t)
    high = xp.select(xp.once(first | one_sided | bisecting & climbs), new, old.high)
    low = Sample(*vectors.only_if(bisecting, *xp.select(climbs, old.low, new)))

    # Once the slope changes little across the bracket, it shows the shape of the wall.
    slope, width = high.slope + low.slope, high.t - low.t
    shape = 2 * (high.rise + low.rise) / (slope * width) * ((high.slope - low.slope) / slope)
    resolved = bisecting & behind & (2 * low.slope < xp.minimum(high.slope, 0))
    ends = resolved & (shape > LEAST_SHAPE) & (shape < MOST_SHAPE)
    spent = resolved | (old.probes >= MOST_PROBES)
    # Along a ray, an f that normalizes its variables jumps or has a pole where they pass 0.
    no_ray = (line == NEWTON) | (t < -AT_START) | resolved & (shape < POLE_SHAPE)
    tail = spent & behind & no_ray & (high.rise < np.inf) & ~ends

    goes_on = xp.once(first & ~fits | long & (one_sided | may_dip) | bisecting & ~spent)
    return Probing(
        lines=where(lower | tail, 0, where(goes_on, old.lines, old.lines - line)),
        probes=where(goes_on, old.probes + 1, 0),
        t=where(goes_on, where(first, -1, (low.t + high.t) / 2), 1),
        low=low,
        high=high,
        wall=wall,
        lower=where(lower, line, 0),
        tail=tail,
        enclosed=old.enclosed | fits | ends | bowl | two_sided & (line & (NEWTON | CHECK) > 0),
        contradicted=checked & (20 * even < misfit) & (misfit > WALL * rounding + slopes / 16),
        misfit=where(checking, xp.maximum(old.misfit, misfit - abs(end_slope)), old.misfit),
    )
