"""What one trial says of a line: Armijo's test, leaps, jumps, and where to try next."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from .vectors import where

# Where rounding hides the change in f, a slope of this share of its start counts as a decrease.
FLAT_SLOPE = 0.9
# A slope below this share of the mean one is too flat to be luck.
PLATEAU_SLOPE = 1e-3


class Move(NamedTuple):
    """A move s: f(x + s) − f(x), and the slopes gᵀs at its two ends."""

    rise: Array
    slope: Array
    end_slope: Array


def is_flatter(move: Move) -> Array:
    return abs(move.end_slope) <= -FLAT_SLOPE * move.slope


def decreases(move: Move, noise: Array, delta: Array, by_slope: Array) -> Array:
    """Armijo's test. Where f is lost in rounding, Hager and Zhang's test `by_slope` decides."""
    return (move.rise <= delta * move.slope) | (move.rise <= noise) & by_slope


def misfit(move: Move) -> Array:
    """How far the rise is from that of the parabola with these slopes."""
    return abs(move.rise - (move.slope + move.end_slope) / 2)


def ends_level(move: Move, fall: Array) -> Array:
    return abs(move.end_slope) < PLATEAU_SLOPE * fall


def leaps(move: Move, noise: Array) -> tuple[Array, Array]:
    """Whether a lower trial has leapt over a minimum: onto a plateau; or over a pole.

    On a plateau it is level, though no parabola fits it. Behind a pole it has fallen by more than
    the slopes at both ends allow.
    """
    fall, expected = -move.rise - noise, -(move.slope + move.end_slope) / 2
    plateau = ends_level(move, fall) & (abs(fall - expected) > fall / 4 + noise)
    return plateau, fall > -xp.minimum(move.slope, move.end_slope)


def interpolate(move: Move, noise: Array) -> Array:
    """The cubic's minimizer, as a share of the move; or NaN. If f is level, by the slopes alone.

    Up a steep wall it goes halfway to the minimizer of a parabola (Moré and Thuente).
    """
    rise, end = move.rise / -move.slope, move.end_slope / -move.slope
    rise = where(abs(move.rise) <= noise, (end - 1) / 2, rise)
    z = end - 1 - 3 * rise
    w = xp.sqrt(xp.maximum(z * z + end, 0))  # At 0, it aims for where the line is flattest.
    cubic, parabola = (w + z + 1) / (end + 1 + 2 * w), 0.5 / (rise + 1)
    share = where((move.rise > noise) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    return where(end + 1 + 2 * w > 0, share, np.nan)


def jump(move: Move) -> Array:
    """The change in f, if that is far more than its slope, which has hardly changed, allows."""
    change = abs(move.rise)
    return where(_is_steady(move) & (change > -4 * move.slope), change, 0)


def contradicts(move: Move, noise: Array, last_rate: Array) -> Array:
    """Whether f rises in proportion to the step, as noise does not, against a steady slope."""
    rate = move.rise / -move.slope
    return _is_steady(move) & (move.rise > noise) & (abs(rate - last_rate) < 0.1 * rate)


def _is_steady(move: Move) -> Array:
    return abs(move.end_slope / move.slope - 1) < 0.5
