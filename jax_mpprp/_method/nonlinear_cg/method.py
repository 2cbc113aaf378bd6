"""A pass of the plain method: evaluate one point, judge it, turn or retry, and stop if due.

Without a preconditioner, a pass is elementwise in its scalars: trailing axes may hold many runs.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import line_search, stopping, vectors
from ..run import Point, PyTree, Task, gradient_norm
from ..stopping import NOISE_DECAY, doubts, shown_noise, value_noise
from ..vectors import Vector, where
from . import line as lines
from . import search
from .line import Bend, TrialGradient
from .search import Sample, Search
from .state import (
    SENT,
    NonlinearCGRun,
    NonlinearCGState,
    adopt,
    conclude,
    first_trial,
    in_range,
    precondition,
    question,
    redirect,
    rescale,
    start,
    unit_for,
)

# A trial is accepted at this share of the initial slope.
SLOPE_RATIO = 0.3
# A move is long beyond this share of x.
LONG_MOVE = 0.2
# A predicted origin is dropped when this many trials have found nothing below it.
PREDICTED_TRIALS = 3
# No point is kept whose value exceeds the start's by more rounding errors than this.
CEILING_ROUNDINGS = 8
# A move of fewer roundings of x than this leaves the line, and says nothing against the gradient.
LEAST_TELLING_MOVE = 8


class Trial(NamedTuple):
    point: Point
    gradient: TrialGradient
    size: Array  # ‖x / scale‖∞
    finite: Array
    sample: Sample  # NaN, which fails every test of the search, unless the trial is usable.
    bend: Bend | None


class Judgement(NamedTuple):
    """What a trial means for the run. If it is neither accepted nor failed, the search goes on."""

    better: Array  # It replaces the best point.
    accepted: Array  # It ends the search.
    failed: Array  # The search ends without it.
    ratio: Array  # Where the next line starts, as a multiple of the trial step.
    refined: Search  # The search, should it go on.
    seen_noise: Array
    contradicts: Array  # The values disagree with the gradient.


def read(
    evaluated: tuple[Vector, Array, Vector, PyTree],
    state: NonlinearCGState,
    first: Array,
    task: Task,
) -> Trial:
    """The trial of (x, value, gradient, aux). One sweep takes all that the pass needs."""
    x, value, grad, aux = evaluated
    line, step, fresh = state.line, state.search.step, state.fresh
    settings, lanes = task.settings, value.ndim
    g = line.scaled(boxes.clipped_gradient(task.box, x, grad))
    y = vectors.subtract(g, line.grad)
    slope, bend = boxes.projected_gradient(task.box, x, grad), None
    # Without a scale or bounds, the gradient's length follows from that of g.
    scaled, apart = line.scale is not None, line.scale is not None or task.box is not None
    pairs = [(g, g), (g, y), (y, y), (g, line.direction), (slope, slope)]
    peaks = [slope, boxes.free_gradient(task.box, x, grad), vectors.divide(x, line.scale)]
    gg, gy, yy, gd, squares, peak, free_peak, size = vectors.reduce(pairs, peaks, lanes)
    length = xp.sqrt(squares) if apart else xp.sqrt(gg) / line.unit
    if task.box is None:
        free_peak = peak
    else:
        bend, gd = lines.locate(task.box, line, x, g, step)
    scaled_peak = free_peak * line.unit
    if scaled:  # It starts with a peak of 1. Later the 2-norm will do, unless that is out of range.
        norm = where((gg > 0) & (gg < np.inf), xp.sqrt(gg), scaled_peak)
        scaled_peak = where(first, 1, norm)
    point = Point(x, value, grad, gradient_norm(length, peak, settings), aux)
    finite = xp.isfinite(value) & xp.isfinite(free_peak) & ~xp.isnan(gg)
    usable = ~fresh & finite & xp.isfinite(step * line.dd * step)
    descent = where(usable, line.descent, np.nan)
    sample = Sample(step, (value - line.value) * line.unit / descent, gd / descent)
    return Trial(point, TrialGradient(g, scaled_peak, gg, gy, yy, gd), size, finite, sample, bend)


def judge(trial: Trial, best: Point, state: NonlinearCGState, task: Task) -> Judgement:
    line, current, watch, fresh = state.line, state.search, state.watch, state.fresh
    settings, tuning, sample, value = task.settings, task.tuning, trial.sample, trial.point.value
    eps = settings.value_eps
    ceiling = watch.first_value + CEILING_ROUNDINGS * eps * abs(watch.first_value)
    bend, straight = trial.bend, True if trial.bend is None else ~trial.bend.bent

    # What does it show of the noise in f?
    move, telling = sample.step * xp.sqrt(line.dd), straight & ~line.predicted
    jump, whole = abs(value - line.value), sample.since()
    rough = search.is_rough(sample) & (move < 2 * settings.x_eps**0.5 * trial.size)
    shown = shown_noise(jump, ceiling, best.value, settings)
    shown = where(telling & (rough | (line_search.jump(whole) > 0)), shown, 0)
    noise = xp.maximum(value_noise(best.value, settings), state.seen_noise)
    noise = xp.maximum(noise, where(rough, shown, 0))
    line_noise = noise * line.unit / line.descent

    # Is it the best point so far?
    long = move > LONG_MOVE * trial.size
    leapt = search.leaps(current, sample, line_noise, long) & straight
    no_worse = ~xp.isnan(sample.slope) & ~leapt & (value <= xp.minimum(best.value + noise, ceiling))
    flat = line_search.is_flatter(whole)
    decreases = line_search.decreases(whole, line_noise, tuning.delta, flat)
    if bend is not None:
        decreases = where(straight, decreases, lines.decreases(bend, sample, tuning.delta))
        flat |= bend.at_breakpoint
    better = no_worse & decreases & (flat | (value <= best.value))

    # Does it end the search, by predicting the line's minimizer or by being near enough?
    ratio, predictable = search.predict(sample, line_noise)
    # If the predicted gradient is all cancellation, only an evaluation can tell what is left.
    remains = trial.gradient.gg_at(ratio) > eps**0.5 * trial.gradient.gg
    level = search.levels_off(sample, line_noise, SLOPE_RATIO)
    if bend is not None:
        predictable &= straight & (ratio * sample.step < bend.breakpoint)
        level = where(straight, level, lines.levels_off(bend, sample, SLOPE_RATIO))
    predicted = better & predictable & remains
    accepted = predicted | better & level

    # If not, is there anything left to try?
    refined = search.refine(current, sample, leapt, line_noise, tuning.delta, tuning.rho)
    refined = refined if bend is None else lines.retry(bend, refined)
    misled = line.predicted & (refined.trials >= PREDICTED_TRIALS) & (refined.low.step == 0)
    failed = ~fresh & ~accepted & (search.exhausted(current, sample) | misled)

    seen_noise = xp.maximum(
        where(accepted, NOISE_DECAY * state.seen_noise, state.seen_noise), shown
    )
    telling &= move > LEAST_TELLING_MOVE * settings.x_eps * trial.size
    contradicts = search.contradicts(current, sample, line_noise) & telling

    better = better | no_worse & (trial.point.grad_norm <= tuning.gtol)
    ratio = where(predicted, ratio, 1)
    return Judgement(better, accepted, failed, ratio, refined, seen_noise, contradicts)


__all__ = [
    "adopt", "advance", "conclude", "doubts", "precondition", "question", "redirect", "start"
]  # fmt: skip


def advance(run: NonlinearCGRun, task: Task) -> NonlinearCGRun:
    state, first = run.state, run.nfev == 0

    # Evaluate the next trial on the line, or the best point for a fresh start.
    on_line = state.line.at(state.search.step, task.box)
    x = xp.select(
        state.fresh & (state.failures != SENT), boxes.project(task.box, run.point.x), on_line
    )
    value, grad, aux = task.evaluate(x)
    state = rescale(state, x, value, grad, first, task)
    trial = read((x, value, grad, aux), state, first, task)

    # Judge it.
    judged = judge(trial, run.point, state, task)
    best = xp.select(state.fresh | judged.better, trial.point, run.point)
    alpha = where(judged.better, state.search.step * state.line.unit, run.step)
    run = run._replace(point=best, nfev=run.nfev + 1, step=alpha)

    # Turn, retry or restart.
    run = run._replace(state=_turn_or_retry(state, trial, judged, best, task))
    run = _keep_records(run, judged, first, task)

    # Stop, if it is time.
    return run._replace(status=stopping.status(run, _signs(run, trial, judged, state), task))


def _signs(
    run: NonlinearCGRun, trial: Trial, judged: Judgement, before: NonlinearCGState
) -> stopping.Signs:
    """The next step is taken to be in proportion to the last."""
    state, alpha = run.state, trial.sample.step * judged.ratio
    return stopping.Signs(
        finite=trial.finite & xp.isfinite(state.watch.size),
        minus_infinity=(before.moved | judged.better) & (trial.point.value == -np.inf),
        failed=judged.failed & ~before.line.predicted | (state.failures >= stopping.MAX_FAILURES),
        uphill=state.fresh & ~judged.failed,
        at_edge=~xp.isfinite(judged.refined.high.value),
        turned=judged.accepted,
        ahead=alpha * xp.sqrt(state.line.dd) + abs(1 - 1 / judged.ratio) * state.move,
        promise=alpha * state.line.descent / (2 * state.line.unit),
        size=trial.size,
    )


def _turn_or_retry(
    state: NonlinearCGState, trial: Trial, judged: Judgement, best: Point, task: Task
) -> NonlinearCGState:
    line, fresh, accepted, ratio = state.line, state.fresh, judged.accepted, judged.ratio
    step = ratio * state.search.step
    origin = xp.select(fresh, trial.point.x, line.at(step, task.box))
    new = lines.turn(line, trial.gradient, origin, ratio, fresh, task)
    predicted_value = line.value - step * line.descent / (2 * line.unit)
    value = where(ratio != 1, predicted_value, trial.point.value)
    new = new._replace(value=value, predicted=ratio != 1)
    # A step that a bound has cut short says nothing of how long the next should be.
    whole_step = accepted if trial.bend is None else accepted & ~trial.bend.at_breakpoint
    move = where(whole_step, step * xp.sqrt(line.dd), state.move)
    search = first_trial(move, new.dd, trial.gradient.peak, fresh, task)

    # The new line is void if its products have left the dtype's range, or it does not descend.
    void = (accepted | fresh) & ~(in_range(trial.gradient.gg) & (new.descent > 0))
    # Three cases: turn onto the new line, restart from the best point, or else retry on this one.
    turn, restart = accepted | fresh, judged.failed | void
    peak = best.grad_norm if line.scale is None else trial.gradient.peak / line.unit
    unit = where(void, unit_for(peak), line.unit)
    line = xp.select(turn, new, line)
    return state._replace(
        line=line._replace(unit=unit, predicted=line.predicted & ~void, scale=state.line.scale),
        search=xp.select(turn, search, judged.refined),
        fresh=restart,
        failures=where(accepted, 0, xp.maximum(state.failures, 0) + restart),
        move=move,
        seen_noise=judged.seen_noise,
    )


def _keep_records(
    run: NonlinearCGRun, judged: Judgement, first: Array, task: Task
) -> NonlinearCGRun:
    """Counts the iteration, if one has ended, and notes what progress it made."""
    state, best = run.state, run.point
    moved = state.moved | judged.better
    ended = judged.accepted | judged.failed | (best.grad_norm <= task.tuning.gtol)
    iterated = moved & ended
    nit = run.nit + iterated
    move = where(first, state.watch.size, where(judged.accepted, state.move, 0))
    watch = stopping.observe(state.watch, best, move, nit, first, task.settings)
    fell = watch.lowest_value < state.watch.lowest_value
    contradicted = state.evidence.contradicted & ~fell | judged.contradicts
    evidence = state.evidence._replace(contradicted=contradicted)
    state = state._replace(watch=watch, moved=moved & ~iterated, evidence=evidence)
    return run._replace(nit=nit, state=state)
