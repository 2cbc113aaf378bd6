"""The pass of each method that has a metric: one trial, Armijo's test, and the next direction.

The metric sets the length of a step, so the search needs no bracket. What differs between the
quasi-Newton and the Gauss–Newton run is their `Model`. Trailing axes may hold many runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, xp
from . import box as boxes
from . import line_search, stopping, vectors
from .line_search import FLAT_SLOPE, Move
from .run import Leaf, Point, Run, Task
from .vectors import Vector, where

MAX_TRIALS = 25
# The range of the factor by which a step shrinks.
LEAST_SHRINKAGE, MOST_SHRINKAGE = 0.5, 1e-3


class Trial(NamedTuple):
    """A new point, seen from the best one. All but the point is in the run's scale."""

    point: Point
    s: Vector  # The move that rounding and the bounds have really made.
    g_old: Vector
    g_new: Vector
    move: Move
    length: Array  # ‖s‖∞
    size: Array  # ‖x‖∞
    step: Leaf = 1  # α
    noise: Leaf = None  # The rise in f that rounding could cause.
    at_breakpoint: Leaf = vectors.FALSE
    suffices: Leaf = vectors.FALSE  # It need not pass Armijo's test.
    only_a_check: Leaf = vectors.FALSE
    more: Any = None  # What else the model has measured there.


class Outcome(NamedTuple):
    """What has become of a trial. If it is neither accepted nor failed, the search goes on."""

    point: Point  # The one that is kept...
    g: Vector  # ...and its gradient, in the run's scale.
    accepted: Array
    learns: Array  # It was accepted on its merits.
    failed: Array  # The search has ended without a step.
    first: Array  # It was the start.


class Model(NamedTuple):
    """Of f near x. Its state has the fields that `_recorded` writes."""

    evaluate: Callable[[Run, Task], tuple[Any, Trial]]
    aim: Callable[[Any, Trial, Outcome, Task], tuple[Any, stopping.Signs]]


def advance(model: Model, run: Run, task: Task) -> Run:
    state, trial = model.evaluate(run, task)
    outcome = _test(run, trial, task)
    state, signs = model.aim(state, trial, outcome, task)
    run = _recorded(run._replace(state=state), trial, outcome, signs.failed, task)
    signs = signs._replace(
        finite=signs.finite
        & xp.isfinite(trial.point.value + trial.size)
        & ~xp.isnan(trial.move.end_slope),
        minus_infinity=trial.point.value == -np.inf,
        at_edge=~xp.isfinite(run.state.rate),
    )
    return run._replace(status=stopping.status(run, signs, task))


def trial_at(new: Point, old: Point, scale: Vector | None, task: Task) -> Trial:
    g_old, g_new = (gradient(point, scale, task) for point in (old, new))
    s = vectors.divide(vectors.subtract(new.x, old.x), scale)
    pairs, peaks = [(g_old, s), (g_new, s)], [s, vectors.divide(new.x, scale)]
    slope, end_slope, length, size = vectors.reduce(pairs, peaks, new.value.ndim)
    return Trial(new, s, g_old, g_new, Move(new.value - old.value, slope, end_slope), length, size)


def gradient(point: Point, scale: Vector | None, task: Task) -> Vector:
    return vectors.multiply(scale, boxes.clipped_gradient(task.box, point.x, point.grad))


def accepts(
    move: Move, noise: Array, first: Array, at_breakpoint: Array | bool, delta: Array
) -> Array:
    """f(x + s) ≤ f(x) + δ·gᵀs (Armijo, 1966), unless s has leapt over a minimum.

    Within the noise the slopes decide. The metric's own step, as the `first`, may then fall short.
    """
    rise, slope, end_slope = move
    by_slope = where(first, end_slope, abs(end_slope)) <= -FLAT_SLOPE * slope
    lower = line_search.decreases(move, noise, delta, by_slope | at_breakpoint)
    plateau, pole = line_search.leaps(move, noise)
    # With no bracket to go by, a line that steepens but has hardly fallen hides a pole too.
    pole |= (end_slope < slope) & (slope + end_slope < 4 * (rise - noise))
    return lower & ~(plateau | pole) & (slope < 0) & xp.isfinite(rise + end_slope)


def shrinkage(move: Move, noise: Array, trials: Array, rho: Array) -> Array:
    """The share of a rejected move to try next: the cubic's minimizer, or else ρ."""
    share = line_search.interpolate(move, noise)
    # With nothing to interpolate, each trial shrinks faster than the last, to span many decades.
    finite = xp.isfinite(move.rise + move.end_slope)
    blind = where(finite, rho, rho / (trials + 1).astype(rho.dtype))
    higher = (move.rise > 1e-4 * move.slope) | (abs(move.rise) <= noise) & (move.end_slope > 0)
    return where((share > 0) & higher, xp.clip(share, MOST_SHRINKAGE, LEAST_SHRINKAGE), blind)


def _test(run: Run, trial: Trial, task: Task) -> Outcome:
    state, noise = run.state, trial.noise
    lower = accepts(trial.move, noise, state.trials == 0, trial.at_breakpoint, task.tuning.delta)
    allowed = trial.point.value <= stopping.ceiling(state.watch, noise, task.settings)
    accepted = (lower | trial.suffices) & allowed & ~trial.only_a_check | state.fresh
    failed = ~accepted & ((trial.length == 0) | (state.trials >= MAX_TRIALS))
    point, g = xp.select(accepted, (trial.point, trial.g_new), (run.point, trial.g_old))
    return Outcome(point, g, accepted, accepted & ~state.fresh, failed, run.nfev == 0)


def _recorded(run: Run, trial: Trial, outcome: Outcome, failed: Array, task: Task) -> Run:
    """With the counts, and the records that tell progress from a stall."""
    state, first, move = run.state, outcome.first, trial.move
    moved = outcome.accepted & (trial.length > 0) & ~first
    nit, length = run.nit + moved, where(first, trial.size, where(outcome.learns, trial.length, 0))
    watch = stopping.observe(state.watch, outcome.point, length, nit, first, task.settings)

    def or_again(earlier: Array) -> Array:
        return earlier | line_search.contradicts(move, trial.noise, state.rate) & (state.trials > 0)

    contradicted = state.evidence.contradicted & (watch.lowest_value == state.watch.lowest_value)
    contradicted = xp.unless_needless(~outcome.accepted, or_again, contradicted)
    state = state._replace(
        trials=where(outcome.accepted | outcome.failed, 0, state.trials + 1),
        failures=where(outcome.learns, 0, state.failures) + failed,
        fresh=state.fresh & vectors.FALSE,
        rate=where(trial.length > 0, move.rise / -move.slope, state.rate),
        watch=watch,
        evidence=state.evidence._replace(contradicted=contradicted),
    )
    step = where(moved, trial.step, run.step)
    return run._replace(point=outcome.point, nit=nit, nfev=run.nfev + 1, step=step, state=state)
