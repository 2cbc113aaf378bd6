"""Evaluating one trial of the default method, and judging it."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import line_search, vectors
from ..run import Point, PyTree, Task, gradient_norm
from ..vectors import Vector, where
from ..watch import NOISE_DECAY, shown_noise, value_noise
from . import bend as bends
from . import search
from .bend import Bend
from .line import TrialGradient
from .search import Sample, Search
from .state import NonlinearCGState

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
    g = line.scaled(boxes.tamed(task.box, x, grad))
    y = vectors.subtract(g, line.grad)
    slope, bend = boxes.projected_gradient(task.box, x, grad), None
    # Without a scale or bounds, the gradient's length follows from that of g.
    scaled, apart = line.scale is not None, line.scale is not None or task.box is not None
    pairs = [(g, g), (g, y), (y, y), (g, line.direction), (slope, slope)]
    peaks = [slope, boxes.free_gradient(task.box, x, grad), vectors.divide(x, line.scale)]
    gg, gy, yy, gd, squares, peak, free_peak, size = vectors.measure(pairs, peaks, lanes)
    length = xp.sqrt(squares) if apart else xp.sqrt(gg) / line.unit
    if task.box is None:
        free_peak = peak
    else:
        bend, gd = bends.measure(task.box, line, x, g, step)
    scaled_peak = free_peak * line.unit
    if scaled:  # It starts with a peak of 1. Later the 2-norm will do, unless that is out of range.
        norm = where((gg > 0) & (gg < np.inf), xp.sqrt(gg), scaled_peak)
        scaled_peak = where(first, 1, norm)
    point = Point(x, value, grad, gradient_norm(length, peak, settings), aux)
    finite = xp.once(xp.isfinite(value) & xp.isfinite(free_peak) & ~xp.isnan(gg))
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
    noise = xp.stored(xp.maximum(noise, where(rough, shown, 0)))
    line_noise = noise * line.unit / line.descent

    # Is it the best point so far?
    long = move > LONG_MOVE * trial.size
    leapt = xp.once(search.leaps(current, sample, line_noise, long) & straight)
    no_worse = ~xp.isnan(sample.slope) & ~leapt & (value <= xp.minimum(best.value + noise, ceiling))
    flat = line_search.is_flatter(whole)
    decreases = line_search.decreases(whole, line_noise, tuning.delta, flat)
    if bend is not None:
        decreases = where(straight, decreases, bends.decreases(bend, sample, tuning.delta))
        flat |= bend.at_breakpoint
    better = xp.once(no_worse & decreases & (flat | (value <= best.value)))

    # Does it end the search, by predicting the line's minimizer or by being near enough?
    ratio, predictable = search.predict(sample, line_noise)
    # If the predicted gradient is all cancellation, only an evaluation can tell what is left.
    remains = trial.gradient.gg_at(ratio) > eps**0.5 * trial.gradient.gg
    level = search.levels_off(sample, line_noise, SLOPE_RATIO)
    if bend is not None:
        predictable &= straight & (ratio * sample.step < bend.breakpoint)
        level = where(straight, level, bends.levels_off(bend, sample, SLOPE_RATIO))
    predicted = xp.once(better & predictable & remains)
    accepted = xp.once(predicted | better & level)

    # If not, is there anything left to try?
    refined = search.refine(current, sample, leapt, line_noise, tuning.delta, tuning.rho)
    refined = refined if bend is None else bends.retry(bend, refined)
    misled = line.predicted & (refined.trials >= PREDICTED_TRIALS) & (refined.low.step == 0)
    failed = xp.once(~fresh & ~accepted & (search.exhausted(current, sample) | misled))

    seen_noise = xp.maximum(
        where(accepted, NOISE_DECAY * state.seen_noise, state.seen_noise), shown
    )
    telling &= move > LEAST_TELLING_MOVE * settings.x_eps * trial.size
    contradicts = search.contradicts(current, sample, line_noise) & telling

    better = xp.once(better | no_worse & (trial.point.grad_norm <= tuning.gtol))
    ratio = where(predicted, ratio, 1)
    return Judgement(better, accepted, failed, ratio, refined, seen_noise, contradicts)
