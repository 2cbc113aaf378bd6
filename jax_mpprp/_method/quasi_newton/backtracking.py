"""Armijo's test in slope form, and the next trial where it fails."""

from typing import NamedTuple

from ..._backend import Array, xp
from ..vectors import where

MAX_TRIALS = 25
# Where rounding hides the change in f, the slope may come back up to this share of its start.
FLAT_SLOPE = 0.9
# A slope below this share of the mean one is too flat to be luck.
PLATEAU_SLOPE = 1e-3
# The range of the factor by which a step shrinks.
LEAST_SHRINKAGE, MOST_SHRINKAGE = 0.5, 1e-3


class Trial(NamedTuple):
    """A move s: f(x + s) − f(x), and the slopes gᵀs at its two ends."""

    rise: Array
    slope: Array
    end_slope: Array


def accepts(
    trial: Trial, noise: Array, first: Array, at_corner: Array | bool, delta: Array
) -> Array:
    """Armijo's test; or Hager and Zhang's on the slope, where f is lost in rounding."""
    rise, slope, end_slope = trial
    steepness = abs(end_slope)
    by_slope = where(first, end_slope, steepness) <= -FLAT_SLOPE * slope
    lower = (rise <= delta * slope) | (rise <= noise) & (by_slope | at_corner)
    # A lower trial has leapt if no parabola fits it, and it lies on a plateau or behind a pole: it
    # has fallen by more than the slopes at both ends allow, or by far less while it still falls.
    fall, expected = -rise - noise, -(slope + end_slope) / 2
    plateau = (steepness < PLATEAU_SLOPE * fall) & (abs(fall - expected) > fall / 4 + noise)
    pole = (fall > -xp.minimum(slope, end_slope)) | (end_slope < slope) & (
        expected > 2 * (noise - rise)
    )
    leapt = plateau | pole
    return lower & ~leapt & (slope < 0) & xp.isfinite(rise + end_slope)


def shrinkage(trial: Trial, noise: Array, trials: Array, rho: Array) -> Array:
    """To the cubic's minimizer; up a steep wall, halfway to the parabola's (Moré and Thuente)."""
    rise, end = trial.rise / -trial.slope, trial.end_slope / -trial.slope
    rise = where(abs(trial.rise) <= noise, (end - 1) / 2, rise)
    z = end - 1 - 3 * rise
    w = xp.sqrt(xp.maximum(z * z + end, 0))
    cubic, parabola = (w + z + 1) / (end + 1 + 2 * w), 0.5 / (rise + 1)
    share = xp.minimum(cubic, (cubic + parabola) / 2)
    # With nothing to interpolate, each trial shrinks faster than the last, to span many decades.
    blind = where(xp.isfinite(rise + end), rho, rho / (trials + 1).astype(rho.dtype))
    inside = xp.minimum(xp.maximum(share, MOST_SHRINKAGE), LEAST_SHRINKAGE)
    return where((share > 0) & (rise > -1e-4), inside, blind)


def jump(trial: Trial) -> Array:
    """The change in f, if that is far more than its slope, which has hardly changed, allows."""
    change = abs(trial.rise)
    return where(_is_steady(trial) & (change > -4 * trial.slope), change, 0)


def contradicts(trial: Trial, noise: Array, rate: Array, last_rate: Array) -> Array:
    """Whether f rises in proportion to the step, as noise does not, against a steady slope."""
    return _is_steady(trial) & (trial.rise > noise) & (abs(rate - last_rate) < 0.1 * rate)


def _is_steady(trial: Trial) -> Array:
    return abs(trial.end_slope / trial.slope - 1) < 0.5
