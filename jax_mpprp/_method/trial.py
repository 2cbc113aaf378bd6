"""Evaluating one trial of the default method, and judging it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import search, stopping, vectors
from .line import Line, Reading
from .run import Point, Rules, Task, gradient_norm
from .search import Sample, Search
from .vectors import Vector, once

# A trial is accepted at this share of the initial slope.
SLOPE_RATIO = 0.3
# Secant pairs forgive a loose search, until an overshoot shows that they misjudge this line.
LOOSE_SLOPE_RATIO, TIGHT_SLOPE_RATIO = 0.7, 0.1
# A predicted origin is dropped when this many trials have found nothing below it.
PREDICTED_TRIALS = 3
# Sums lose digits, so a value is trusted to eps ** 0.7 of its size.
NOISE_EXPONENT = 0.7
# Cancellation can lose far more. A jump in f that the slopes cannot explain shows how much.
# This multiple of it is allowed for, and fades with each iteration.
NOISE_PER_JUMP, NOISE_DECAY = 2, 0.9
# A jump above eps ** 0.35 of the whole fall in f is a discontinuity, not noise.
JUMP_EXPONENT = 0.35
# No point is kept whose value exceeds the start's by more rounding errors than this.
CEILING_ROUNDINGS = 8


class Trial(NamedTuple):
    point: Point
    reading: Reading
    size: Array  # ‖x‖∞, measured for gtol=None only.
    finite: Array
    on_line: Array  # False for the evaluation of a fresh start.
    sample: Sample  # NaN, which fails every test of the search, unless the trial is usable.


class Judgement(NamedTuple):
    """What a trial means for the run."""

    better: Array  # It replaces the best point.
    accepted: Array  # It ends the search.
    failed: Array  # The search ends without it.
    ratio: Array  # Where the next line starts, as a multiple of the trial step.
    refined: Search  # The search, should it go on.
    tolerance: Array
    seen_noise: Array


def evaluate(x: Vector, line: Line, step: Array, on_line: Array, task: Task) -> Trial:
    """Evaluates `x`, and takes every inner product that the pass needs in one sweep."""
    value, grad, aux = task.evaluate(x)
    g = vectors.scale(line.unit, grad)
    y = vectors.subtract(g, line.grad)
    pairs = [(g, g), (g, y), (y, y), (g, line.direction)]
    peaks = [grad, x] if task.rules.automatic_gtol else [grad]
    gg, gy, yy, gd, *sizes = vectors.measure(pairs, peaks, lane_axes=value.ndim)

    point = Point(
        x, value, grad, gradient_norm(jnp.sqrt(gg) / line.unit, sizes[0], task.rules), aux
    )
    finite = once(jnp.isfinite(value) & jnp.isfinite(sizes[0]) & ~jnp.isnan(gg))
    usable = on_line & finite & jnp.isfinite(step * line.dd * step)
    descent = jnp.where(usable, line.descent, jnp.nan)
    sample = Sample(step, (value - line.value) * line.unit / descent, gd / descent)
    return Trial(point, Reading(g, gg, gy, yy, gd), sizes[-1], finite, on_line, sample)


def judge(
    trial: Trial,
    best: Point,
    line: Line,
    current: Search,
    watch: stopping.Watch,
    seen_noise: Array,
    task: Task,
) -> Judgement:
    rules, tuning, sample, value = task.rules, task.tuning, trial.sample, trial.point.value
    noise = jnp.maximum(value_noise(best.value, rules), seen_noise)
    line_noise = noise * line.unit / line.descent
    ceiling = watch.first_value + CEILING_ROUNDINGS * rules.value_eps * jnp.abs(watch.first_value)
    no_worse = ~jnp.isnan(sample.slope) & (value <= jnp.minimum(best.value + noise, ceiling))
    flat = jnp.abs(sample.slope) <= search.FLAT_SLOPE
    decreases = search.decreases(sample, line_noise, tuning.delta)
    better = once(no_worse & decreases & (flat | (value <= best.value)))

    ratio, predictable = search.predict(sample, line_noise)
    # If the predicted gradient is all cancellation, only an evaluation can tell what is left.
    remains = trial.reading.gg_at(ratio) > rules.value_eps**0.5 * trial.reading.gg
    predicted = once(better & predictable & remains)
    slope_ratio = SLOPE_RATIO
    if rules.memory:
        slope_ratio = jnp.where(current.high.step < jnp.inf, TIGHT_SLOPE_RATIO, LOOSE_SLOPE_RATIO)
    accepted = once(predicted | better & search.levels_off(sample, line_noise, slope_ratio))

    refined = search.refine(current, sample, line_noise, tuning.delta, tuning.rho)
    misled = line.predicted & (refined.trials >= PREDICTED_TRIALS) & (refined.low.step == 0)
    failed = once(trial.on_line & ~accepted & (search.exhausted(current, sample) | misled))

    jump = jnp.abs(value - line.value)
    credible = jump <= rules.value_eps**JUMP_EXPONENT * (ceiling - best.value + jnp.abs(best.value))
    seen_noise = jnp.maximum(
        jnp.where(accepted, NOISE_DECAY * seen_noise, seen_noise),
        jnp.where(search.jumps(sample) & ~line.predicted & credible, NOISE_PER_JUMP * jump, 0),
    )

    tolerance = tuning.gtol
    if rules.automatic_gtol:
        tolerance = _automatic_tolerance(trial, line, watch, line_noise, accepted, rules)
    better = once(better | no_worse & (trial.point.grad_norm <= tolerance))
    ratio = jnp.where(predicted, ratio, 1)
    return Judgement(better, accepted, failed, ratio, refined, tolerance, seen_noise)


def value_noise(value: Array, rules: Rules) -> Array:
    """Changes in f below this are not trusted."""
    return rules.value_eps**NOISE_EXPONENT * jnp.abs(value)


def _automatic_tolerance(
    trial: Trial, line: Line, watch: stopping.Watch, noise: Array, accepted: Array, rules: Rules
) -> Array:
    sample = trial.sample
    bend = sample.step * (1 + sample.slope)
    # A trial far up a steep wall says nothing about the curvature near the best point.
    local = (accepted | (search.parabola_error(sample) <= bend / 8 + noise)) & (bend > 0)
    curvature = (1 + sample.slope) * line.descent / (sample.step * line.dd * line.unit)
    size = stopping.typical_size(trial.size, watch)
    return jnp.where(local, stopping.automatic_tolerance(curvature, size, rules), 0)
