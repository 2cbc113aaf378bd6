"""Armijo backtracking: whether a trial is accepted, and the next one where it is not."""

from ..._backend import Array, xp
from .. import line_search
from ..line_search import FLAT_SLOPE, Move
from ..vectors import where

MAX_TRIALS = 25
# The range of the factor by which a step shrinks.
LEAST_SHRINKAGE, MOST_SHRINKAGE = 0.5, 1e-3


def accepts(
    move: Move, noise: Array, first: Array, at_breakpoint: Array | bool, delta: Array
) -> Array:
    """The metric's own step may fall short, as the `first` trial. It must not overshoot."""
    rise, slope, end_slope = move
    by_slope = where(first, end_slope, abs(end_slope)) <= -FLAT_SLOPE * slope
    lower = line_search.decreases(move, noise, delta, by_slope | at_breakpoint)
    plateau, pole = line_search.leaps(move, noise)
    # With no bracket to go by, a line that steepens but has hardly fallen hides a pole too.
    pole |= (end_slope < slope) & (slope + end_slope < 4 * (rise - noise))
    return lower & ~(plateau | pole) & (slope < 0) & xp.isfinite(rise + end_slope)


def shrinkage(move: Move, noise: Array, trials: Array, rho: Array) -> Array:
    share = line_search.interpolate(move, noise)
    # With nothing to interpolate, each trial shrinks faster than the last, to span many decades.
    finite = xp.isfinite(move.rise + move.end_slope)
    blind = where(finite, rho, rho / (trials + 1).astype(rho.dtype))
    higher = (move.rise > 1e-4 * move.slope) | (abs(move.rise) <= noise) & (move.end_slope > 0)
    return where((share > 0) & higher, xp.clip(share, MOST_SHRINKAGE, LEAST_SHRINKAGE), blind)
