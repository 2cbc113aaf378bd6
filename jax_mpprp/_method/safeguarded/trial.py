"""Evaluating one trial of the default method, and judging it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import vectors
from ..run import Point, Settings, Task, gradient_norm
from ..vectors import Vector, once
from ..watch import Watch, value_noise
from . import scaling, search
from .line import Line, Reading
from .search import Sample, Search

# A trial is accepted at this share of the initial slope.
SLOPE_RATIO = 0.3
# A learned metric forgives a loose search, until an overshoot shows that it misjudges this line.
LOOSE_SLOPE_RATIO, TIGHT_SLOPE_RATIO = 0.9, 0.5
# A predicted origin is dropped when this many trials have found nothing below it.
PREDICTED_TRIALS = 3
# Cancellation can lose far more digits than a sum does. A jump in f that the slopes cannot explain
# shows how many. This multiple of it is allowed for, and fades with each iteration.
NOISE_PER_JUMP, NOISE_DECAY = 2, 0.9
# A jump above eps ** 0.35 of the whole fall in f is a discontinuity, not noise.
JUMP_EXPONENT = 0.35
# No point is kept whose value exceeds the start's by more rounding errors than this.
CEILING_ROUNDINGS = 8


class Trial(NamedTuple):
    point: Point
    reading: Reading
    size: Array  # ‖x / scale‖∞
    finite: Array
    sample: Sample  # NaN, which fails every test of the search, unless the trial is usable.


class Judgement(NamedTuple):
    """What a trial means for the run. If it is neither accepted nor failed, the search goes on."""

    better: Array  # It replaces the best point.
    accepted: Array  # It ends the search.
    failed: Array  # The search ends without it.
    ratio: Array  # Where the next line starts, as a multiple of the trial step.
    refined: Search  # The search, should it go on.
    seen_noise: Array
    contradicts: Array  # The values disagree with the gradient.


def evaluate(
    x: Vector, line: Line, step: Array, fresh: Array, first: Array, task: Task
) -> tuple[Trial, Line]:
    """Evaluates `x`, and takes the products that the pass needs in one sweep.

    The `first` evaluation also sets the scale of the line, which is returned.
    """
    value, grad, aux = task.evaluate(x)
    settings, lanes = task.settings, value.ndim
    if line.scale is not None:
        line = rescale(line, x, value, grad, first, settings)

    g = line.scaled(grad)
    y = vectors.subtract(g, line.grad)
    # What is not used of these is not computed.
    gg, gy, yy, gd, squares, peak, scaled_peak, size = vectors.measure(
        [(g, g), (g, y), (y, y), (g, line.direction), (grad, grad)],
        [grad, g, vectors.divide(x, line.scale)],
        lane_axes=lanes,
    )
    if line.scale is None:
        length, scaled_peak = jnp.sqrt(gg) / line.unit, peak * line.unit
    else:
        length = jnp.sqrt(squares)
    point = Point(x, value, grad, gradient_norm(length, peak, settings), aux)
    finite = once(jnp.isfinite(value) & jnp.isfinite(peak) & ~jnp.isnan(gg))
    usable = ~fresh & finite & jnp.isfinite(step * line.dd * step)
    descent = jnp.where(usable, line.descent, jnp.nan)
    sample = Sample(step, (value - line.value) * line.unit / descent, gd / descent)
    return Trial(point, Reading(g, scaled_peak, gg, gy, yy, gd), size, finite, sample), line


def judge(
    trial: Trial,
    best: Point,
    line: Line,
    current: Search,
    watch: Watch,
    seen_noise: Array,
    task: Task,
) -> Judgement:
    settings, tuning, sample, value = task.settings, task.tuning, trial.sample, trial.point.value
    eps = settings.value_eps
    noise = jnp.maximum(value_noise(best.value, settings), seen_noise)
    line_noise = noise * line.unit / line.descent

    # Is it the best point so far?
    ceiling = watch.first_value + CEILING_ROUNDINGS * eps * jnp.abs(watch.first_value)
    leapt = once(search.leaps(current, sample, line_noise))
    no_worse = (
        ~jnp.isnan(sample.slope) & ~leapt & (value <= jnp.minimum(best.value + noise, ceiling))
    )
    flat = jnp.abs(sample.slope) <= search.FLAT_SLOPE
    decreases = search.decreases(sample, line_noise, tuning.delta)
    better = once(no_worse & decreases & (flat | (value <= best.value)))

    # Does it end the search, by predicting the line's minimizer or by being near enough?
    ratio, predictable = search.predict(sample, line_noise)
    # If the predicted gradient is all cancellation, only an evaluation can tell what is left.
    remains = trial.reading.gg_at(ratio) > eps**0.5 * trial.reading.gg
    predicted = once(better & predictable & remains)
    slope_ratio = SLOPE_RATIO
    if settings.memory:
        slope_ratio = jnp.where(current.high.step < jnp.inf, TIGHT_SLOPE_RATIO, LOOSE_SLOPE_RATIO)
    accepted = once(predicted | better & search.levels_off(sample, line_noise, slope_ratio))

    # If not, is there anything left to try?
    refined = search.refine(current, sample, leapt, line_noise, tuning.delta, tuning.rho)
    misled = line.predicted & (refined.trials >= PREDICTED_TRIALS) & (refined.low.step == 0)
    failed = once(~accepted & (search.exhausted(current, sample) | misled))

    # What does it show of the objective?
    jump = jnp.abs(value - line.value)
    credible = jump <= eps**JUMP_EXPONENT * (ceiling - best.value + jnp.abs(best.value))
    seen_noise = jnp.maximum(
        jnp.where(accepted, NOISE_DECAY * seen_noise, seen_noise),
        jnp.where(search.jumps(sample) & ~line.predicted & credible, NOISE_PER_JUMP * jump, 0),
    )
    contradicts = search.contradicts(current, sample, line_noise) & ~line.predicted

    better = once(better | no_worse & (trial.point.grad_norm <= tuning.gtol))
    ratio = jnp.where(predicted, ratio, 1)
    return Judgement(better, accepted, failed, ratio, refined, seen_noise, contradicts)


def rescale(
    line: Line, x: Vector, value: Array, grad: Vector, wanted: Array, settings: Settings
) -> Line:
    """The line with the scale and unit that suit this point, where `wanted`."""

    def chosen() -> tuple[Vector | None, Array]:
        scale = scaling.choose(x, value, grad, by_slopes=settings.memory == "dense")
        (peak,) = vectors.measure(peaks=[vectors.multiply(scale, grad)], lane_axes=value.ndim)
        return vectors.select(wanted, (scale, unit_for(peak)), (line.scale, line.unit))

    scale, unit = lax.cond(jnp.any(wanted), chosen, lambda: (line.scale, line.unit))
    return line._replace(scale=scale, unit=unit)


def unit_for(peak: Array) -> Array:
    """The factor that brings a gradient of this max-norm to 1."""
    tiny = float(jnp.finfo(peak.dtype).tiny)
    return 1 / jnp.clip(peak, tiny, 0.25 / tiny)
