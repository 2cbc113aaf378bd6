"""The default method as one flat loop: each pass evaluates one point, then turns or tries again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import memory, search, stopping, vectors
from .line import Line, Reading, turn
from .run import Point, Rules, Run, Task, first_status, gradient_norm, unevaluated
from .search import Sample, Search
from .status import Status
from .vectors import Vector, once, select

# The first trial moves x by this share of its size: enough to feel the curvature.
FIRST_MOVE = 0.1
# A trial is accepted at this share of the initial slope. Secant pairs forgive a looser search.
SLOPE_RATIO, SLOPE_RATIO_WITH_MEMORY = 0.3, 0.7
# Sums lose digits, so values are trusted to eps ** 0.7 of their recent size...
NOISE_EXPONENT, NOISE_DECAY = 0.7, 0.7
# ...and to this many times less after a failed search, whose likeliest cause is cancellation.
NOISE_GROWTH = 30
# No point is kept whose value exceeds the start's by more rounding errors than this.
CEILING_ROUNDINGS = 8
# Failed searches in a row that end the run.
MAX_FAILURES = 3
# A predicted origin is dropped when this many trials have found nothing below it.
PREDICTED_TRIALS = 3


class Inner(NamedTuple):
    line: Line
    search: Search
    memory: memory.Memory | None
    watch: stopping.Watch
    fresh: Array  # The next pass evaluates the best point and starts over from it.
    moved: Array  # The best point has changed since the last iteration was counted.
    failures: Array
    move: Array  # Length of the last step.
    noise: Array  # Changes in f below this are not trusted.
    ceiling: Array
    least_curvature: Array


class Judgement(NamedTuple):
    """What a trial means for the run."""

    better: Array
    accepted: Array
    ratio: Array  # Where the next line starts, as a multiple of the trial step.
    failed: Array


def start(x: Vector, aux: Any, rules: Rules) -> Run:
    watch, zeros = stopping.start_watch(x), vectors.zeros_like(x)
    zero, no = jnp.zeros_like(watch.size), jnp.bool(False)
    inner = Inner(
        line=Line(x, zero, zeros, zeros, zero + 1, zero + 1, zero + 1, no),
        search=search.begin(zero),
        memory=memory.empty(x, rules.memory) if rules.memory else None,
        watch=watch,
        fresh=~no,
        moved=no,
        failures=jnp.int32(0),
        move=FIRST_MOVE * jnp.where(watch.size > 0, watch.size, 1),
        noise=zero,
        ceiling=zero,
        least_curvature=zero + jnp.inf,
    )
    return unevaluated(x, aux, inner)


def redirect(run: Run, point: Point, direction: Vector, task: Task) -> Run:
    inner: Inner = run.inner
    unit = _unit(point.grad_norm)
    g, d = vectors.scale(unit, point.grad), vectors.scale(unit, direction)
    gd, dd = vectors.measure([(g, d), (d, d)])
    no = jnp.bool(False)
    inner = inner._replace(
        line=Line(point.x, point.value, g, d, -gd, dd, unit, no),
        search=search.begin(inner.move / jnp.sqrt(dd)),
        memory=inner.memory and memory.forget(inner.memory, ~no),
        fresh=no,
        moved=no,
        failures=jnp.int32(0),
        noise=_noise(point.value, task.rules),
        ceiling=_ceiling(point.value, task.rules),
    )
    return run._replace(point=point, inner=inner)


def advance(run: Run, task: Task) -> Run:
    inner: Inner = run.inner
    line, step, fresh, rules = inner.line, inner.search.step, inner.fresh, task.rules
    first, nfev = run.nfev == 0, run.nfev + 1

    x = select(fresh, run.point.x, vectors.add(line.origin, step, line.direction))
    trial, reading, size = _evaluate(x, line, task)
    usable = once(
        jnp.isfinite(trial.value)
        & jnp.isfinite(trial.grad_norm)
        & ~jnp.isnan(reading.gg)
        & jnp.isfinite(jnp.where(fresh, inner.watch.size, step * line.dd * step))
    )
    # An unusable trial is a NaN sample, which every test of the search rejects.
    descent = jnp.where(usable & ~fresh, line.descent, jnp.nan)
    sample = Sample(step, (trial.value - line.value) * line.unit / descent, reading.gd / descent)
    noise = inner.noise * line.unit / descent
    refined = search.refine(inner.search, sample, noise, task.tuning.delta, task.tuning.rho)
    verdict = _judge(run, trial, reading, sample, noise, refined, task)

    tolerance, least_curvature = task.tuning.gtol, inner.least_curvature
    if rules.automatic_gtol:
        tolerance, least_curvature = _automatic_tolerance(run, sample, noise, size, verdict, rules)
    admissible = usable & (trial.value <= jnp.minimum(run.point.value + inner.noise, inner.ceiling))
    better = once(admissible & ~fresh & (verdict.better | (trial.grad_norm <= tolerance)))
    point = select(fresh | better, trial, run.point)
    converged = point.grad_norm <= tolerance

    inner = _next_trial(inner, trial, point, reading, refined, verdict, task)
    between_lines = verdict.accepted | verdict.failed
    moved = inner.moved | better
    iterated = once(moved & (between_lines | converged))
    watch = stopping.observe(inner.watch, point, nfev, rules)
    status = first_status(
        (first & ~usable, Status.NONFINITE),
        (converged, Status.CONVERGED),
        ((point.value < watch.floor) | (trial.value == -jnp.inf) & moved, Status.UNBOUNDED),
        (inner.failures >= MAX_FAILURES, Status.LINE_SEARCH_FAILED),
        (verdict.accepted & stopping.stalled(watch, nfev), Status.STALLED),
    )
    inner = inner._replace(
        watch=watch,
        moved=moved & ~iterated,
        ceiling=jnp.where(first, _ceiling(trial.value, rules), inner.ceiling),
        least_curvature=least_curvature,
    )
    nit = run.nit + iterated.astype(jnp.int32)
    return Run(point, nit, nfev, status, jnp.where(better, step * line.unit, run.step), inner)


def _evaluate(x: Vector, line: Line, task: Task) -> tuple[Point, Reading, Array]:
    """The trial point, every product that the pass needs, and (for gtol=None) the size of x."""
    value, grad, aux = task.evaluate(x)
    g = vectors.scale(line.unit, grad)
    y = vectors.subtract(g, line.grad)
    peaks = [grad, x] if task.rules.automatic_gtol else [grad]
    pairs = [(g, g), (g, y), (y, y), (g, line.direction)]
    gg, gy, yy, gd, *sizes = vectors.measure(pairs, peaks, lane_axes=value.ndim)
    # While ‖g‖² is out of range the max-norm stands in; the next pass rescales.
    length = jnp.where(gg == jnp.inf, jnp.finfo(gg.dtype).max, jnp.sqrt(gg) / line.unit)
    norm = gradient_norm(length, sizes[0], task.rules)
    return Point(x, value, grad, norm, aux), Reading(g, gg, gy, yy, gd), sizes[-1]


def _judge(
    run: Run,
    trial: Point,
    reading: Reading,
    sample: Sample,
    noise: Array,
    refined: Search,
    task: Task,
) -> Judgement:
    inner: Inner = run.inner
    flat = jnp.abs(sample.slope) <= search.FLAT_SLOPE
    limit = jnp.minimum(run.point.value + jnp.where(flat, inner.noise, 0), inner.ceiling)
    better = once(search.decreases(sample, noise, task.tuning.delta) & (trial.value <= limit))

    ratio, predictable = search.predict(sample, noise)
    # If the predicted gradient is all cancellation, only an evaluation can tell what is left.
    predictable = once(
        predictable & (reading.gg_at(ratio) > task.rules.value_eps**0.5 * reading.gg)
    )
    slope_ratio = SLOPE_RATIO_WITH_MEMORY if task.rules.memory else SLOPE_RATIO
    accepted = once(better & (predictable | (jnp.abs(sample.slope) <= slope_ratio)))

    misled = inner.line.predicted & (refined.trials >= PREDICTED_TRIALS) & (refined.low.step == 0)
    failed = once(~inner.fresh & ~accepted & (search.exhausted(inner.search, sample) | misled))
    return Judgement(better, accepted, jnp.where(accepted & predictable, ratio, 1), failed)


def _automatic_tolerance(
    run: Run, sample: Sample, noise: Array, size: Array, verdict: Judgement, rules: Rules
) -> tuple[Array, Array]:
    """The tolerance for gtol=None, and the least curvature so far."""
    inner: Inner = run.inner
    line, bend = inner.line, sample.step * (1 + sample.slope)
    # A trial far up a steep wall says nothing about the curvature near the best point.
    local = (verdict.accepted | (search.parabola_error(sample) <= bend / 8 + noise)) & (bend > 0)
    curvature = (1 + sample.slope) * line.descent / (sample.step * line.dd * line.unit)
    least = jnp.where(local, jnp.minimum(curvature, inner.least_curvature), inner.least_curvature)
    size = jnp.maximum(size, jnp.minimum(inner.watch.size, 1))
    seasoned = jnp.where(run.nit >= 3, least, 0)
    return jnp.where(
        local, stopping.automatic_tolerance(curvature, seasoned, size, rules), 0
    ), least


def _next_trial(
    inner: Inner,
    trial: Point,
    point: Point,
    reading: Reading,
    refined: Search,
    verdict: Judgement,
    task: Task,
) -> Inner:
    """Turns to a new line, goes on along this one, or orders a fresh start."""
    line, step, fresh = inner.line, inner.search.step, inner.fresh
    accepted, ratio, predicted = verdict.accepted, verdict.ratio, verdict.ratio != 1
    origin = select(fresh, trial.x, vectors.add(line.origin, ratio * step, line.direction))
    new, pairs = turn(
        line, inner.memory, reading, origin, step, ratio, task, accepted=accepted, fresh=fresh
    )
    predicted_value = line.value - ratio * step * line.descent / (2 * line.unit)
    new = new._replace(
        value=jnp.where(predicted, predicted_value, trial.value), predicted=predicted
    )

    # The first trial on a line moves as far as the last step did.
    move = jnp.where(accepted, ratio * step * jnp.sqrt(line.dd), inner.move)
    length = jnp.sqrt(new.dd)
    if task.precondition is None:
        length = jnp.where(fresh & task.rules.max_norm, trial.grad_norm * line.unit, length)
    first_step = move / length
    if pairs is not None:
        first_step = jnp.where(pairs.stored > 0, 1, first_step)

    turning = accepted | fresh
    info = jnp.finfo(step.dtype)
    margin = float(info.eps) ** 2
    in_range = (reading.gg > float(info.tiny) / margin) & (reading.gg < float(info.max) * margin)
    broken = turning & ~(in_range & (new.descent > 0))
    failed = once(verdict.failed | broken)
    line = select(turning, new, line)

    noise = jnp.maximum(_noise(trial.value, task.rules), NOISE_DECAY * inner.noise)
    noise = jnp.where(turning, noise, inner.noise)
    return inner._replace(
        line=line._replace(unit=jnp.where(failed, _unit(point.grad_norm), line.unit)),
        search=select(turning, search.begin(first_step), refined),
        memory=pairs,
        fresh=failed,
        failures=jnp.where(accepted, 0, inner.failures + failed.astype(jnp.int32)),
        move=move,
        noise=jnp.where(verdict.failed & ~line.predicted, NOISE_GROWTH * noise, noise),
    )


def _unit(grad_norm: Array) -> Array:
    tiny = float(jnp.finfo(grad_norm.dtype).tiny)
    return 1 / jnp.clip(grad_norm, tiny, 0.25 / tiny)


def _noise(value: Array, rules: Rules) -> Array:
    return rules.value_eps**NOISE_EXPONENT * jnp.abs(value)


def _ceiling(value: Array, rules: Rules) -> Array:
    return value + CEILING_ROUNDINGS * rules.value_eps * jnp.abs(value)
