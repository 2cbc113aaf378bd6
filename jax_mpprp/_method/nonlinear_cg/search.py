"""A search that brackets the line's minimizer, one trial at a time.

It sees a line as φ(α) = (f(x + α·d) − f(x)) / |gᵀd|, so that φ(0) = 0 and φ′(0) = −1 at every
scale of f.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import line_search
from ..line_search import FLAT_SLOPE, Move
from ..vectors import where

# A trial predicts the line's minimizer if φ is a parabola to this share of the decrease...
PARABOLA_TOLERANCE = 3e-3
# ...and the minimizer lies within this factor of it: the error grows with the distance.
PREDICTION_RANGE = 5
# Until the minimizer is bracketed, a step grows by these factors at least, and at most.
LEAST_GROWTH, MOST_GROWTH = 1.1, 100
# Growth where the interpolant has no minimum ahead.
BLIND_GROWTH = 4
# Share of a bracket that is kept clear at its ends. Next to α = 0 a gross overshoot needs less.
MARGIN, MARGIN_AT_ZERO = 0.1, 1e-6
MAX_TRIALS = 30
# From this trial on, no leap is suspected.
LEAP_TRIALS = 24


class Sample(NamedTuple):
    """α, φ(α) and φ′(α)."""

    step: Array
    value: Array
    slope: Array

    def since(self, other: "Sample | None" = None) -> Move:
        """The move to here from another sample, or from the origin."""
        if other is None:
            return Move(self.value, -self.step, self.slope * self.step)
        width = self.step - other.step
        return Move(self.value - other.value, other.slope * width, self.slope * width)


class Search(NamedTuple):
    """The step to try, and the bracket around it. `high.step` is infinite until there is one."""

    step: Array
    low: Sample
    high: Sample
    trials: Array


def begin(step: Array) -> Search:
    zero = xp.full_like(step, 0)
    return Search(step, Sample(zero, zero, zero - 1), Sample(zero + np.inf, zero, zero), zero)


def levels_off(trial: Sample, noise: Array, ratio: Array | float) -> Array:
    """Whether the slope has fallen to `ratio` of the initial one or, off a plateau, the mean."""
    return abs(trial.slope) * trial.step <= ratio * xp.maximum(trial.step, -trial.value - noise)


def is_rough(trial: Sample) -> Array:
    """Whether the slope has flattened, while φ has changed as no convex line could."""
    above, below = trial.value > trial.step * (trial.slope + 0.25), trial.value < -1.5 * trial.step
    return (abs(trial.slope) <= FLAT_SLOPE) & (above | below)


def leaps(search: Search, trial: Sample, noise: Array, long: Array) -> Array:
    """Whether a lower trial seems to have leapt over a minimum. It then counts as too far.

    Only a `long` move is suspected of a pole. In a curved valley, short ones often look like it.
    """
    plateau, pole = line_search.leaps(trial.since(search.low), noise)
    exploring = (search.high.step == np.inf) | _on_plateau(search.high)
    pole &= long & (search.low.slope >= -1)
    return (plateau & exploring | pole) & (search.trials < LEAP_TRIALS)


def contradicts(search: Search, trial: Sample, noise: Array) -> Array:
    high = search.high
    wrong = line_search.contradicts(trial.since(), noise, high.value / high.step)
    return wrong & (2 * trial.step < high.step)


def parabola_error(trial: Sample) -> Array:
    """How far φ(α) is from the parabola that has φ's slopes at 0 and α."""
    return abs(trial.value - trial.step * (trial.slope - 1) / 2)


def predict(trial: Sample, noise: Array) -> tuple[Array, Array]:
    """The parabola's minimizer as a multiple of the trial step, and whether to trust it."""
    ratio = 1 / (1 + trial.slope)
    near = (ratio > 1 / PREDICTION_RANGE) & (ratio < PREDICTION_RANGE)
    allowed = PARABOLA_TOLERANCE * trial.step / 2 * xp.minimum(ratio, 1 + trial.slope)
    return ratio, near & (parabola_error(trial) <= allowed + noise)


def refine(
    search: Search, trial: Sample, leapt: Array, noise: Array, delta: Array, rho: Array
) -> Search:
    """Narrows the bracket with a trial that was not accepted, and picks the next one."""
    trials = search.trials + 1
    lower = (trial.value <= noise - delta * trial.step) & (trial.value <= search.low.value + noise)
    short = lower & (trial.slope <= 0) & ~leapt  # False at NaN, which means "too far".
    low, high = xp.select(short, trial, search.low), xp.select(short, search.high, trial)
    # An end that was only suspected of a leap says nothing of where the minimum is. It is
    # dropped once the slope steepens: before a pole or a plateau's dip it would level off.
    suspected = (high.value < low.value) & ((high.slope <= 0) | _on_plateau(high))
    cleared = suspected & short & ~_on_plateau(high) & (trial.slope < search.low.slope)
    high = high._replace(step=where(cleared, np.inf, high.step))
    bracketed = high.step < np.inf

    near, far = xp.select(bracketed, (low, high), (search.low, trial))
    guess = near.step + (far.step - near.step) * line_search.interpolate(far.since(near), noise)
    width = high.step - low.step
    inside = xp.clip(
        guess,
        low.step + where(low.step > 0, MARGIN * width, MARGIN_AT_ZERO * width),
        high.step - where(trials > 1, MARGIN * width, MARGIN**2 * width),
    )
    # With nothing to interpolate, each trial moves faster than the last, to span many decades.
    blind = low.step + where(low.step > 0, rho, rho / trials) * width
    inside = where(xp.isfinite(guess), inside, blind)
    # Before a cliff, interpolation would creep up on it.
    creeping = short & (search.low.step > 0) & (guess < low.step + MARGIN * width)
    inside = where(suspected | creeping, low.step + width / 2, inside)
    beyond = xp.clip(guess, LEAST_GROWTH * trial.step, MOST_GROWTH * trial.step)
    beyond = where(guess > trial.step, beyond, BLIND_GROWTH * trials * trial.step)
    return Search(where(bracketed, inside, beyond), low, high, trials)


def exhausted(search: Search, trial: Sample) -> Array:
    """Whether the search is out of trials, or its bracket too narrow to hold a new point."""

    def repeats(end: Sample) -> Array:
        return (trial.value == end.value) & (abs(trial.slope - end.slope) <= 1e-6)

    # On a plateau, distinct points look the same too; but there the slope is 0.
    repeated = repeats(search.low) | repeats(search.high) & (abs(trial.slope) > 1e-3)
    collapsed = (search.high.step < np.inf) & repeated
    return collapsed | (search.trials + 1 >= MAX_TRIALS)


def _on_plateau(sample: Sample) -> Array:
    return line_search.ends_level(sample.since(), -4 * sample.value)
