"""The default method as one flat loop: each pass evaluates one point, then turns or tries again.

Without secant pairs or a preconditioner, a pass is elementwise in its scalars: trailing axes may
hold many runs at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import line as lines
from . import memory, search, stopping, vectors
from . import trial as trials
from .line import Line
from .run import Point, Rules, Run, Task, first_status, unevaluated
from .search import Search
from .status import Status
from .trial import Judgement, Trial
from .vectors import Vector, once, select

# The first trial moves x by this share of its size: enough to feel the curvature.
FIRST_MOVE = 0.1
# Later first trials move this share of the last step: a short trial can still predict the
# minimizer, while one that is twice too long is no decrease.
NEXT_MOVE = 0.7
# Failed searches in a row that end the run.
MAX_FAILURES = 3


class Inner(NamedTuple):
    line: Line
    search: Search
    memory: memory.Memory | None
    watch: stopping.Watch
    fresh: Array  # The next pass evaluates the best point and starts over from it.
    moved: Array  # The best point has changed since the last iteration was counted.
    failures: Array
    move: Array  # Length of the last step.
    seen_noise: Array  # The noise in f that trials have shown.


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
        seen_noise=zero,
    )
    return unevaluated(x, aux, inner)


def precondition(run: Run, x: Vector, g: Vector, task: Task) -> Vector:
    return lines.precondition(run.inner.memory, x, g, task)


def redirect(run: Run, point: Point, direction: Vector, task: Task) -> Run:
    inner: Inner = run.inner
    unit, no = inner.line.unit, jnp.bool(False)
    rescale = ~_in_range(jnp.square(unit * point.grad_norm))
    unit = jnp.where(rescale, _unit(point.grad_norm), unit)
    pairs = inner.memory and memory.forget(inner.memory, rescale)
    g, d = vectors.scale(unit, point.grad), vectors.scale(unit, direction)
    gd, dd, peak = vectors.measure([(g, d), (d, d)], [d])
    inner = inner._replace(
        line=Line(point.x, point.value, g, d, -gd, dd, unit, no),
        search=_first_trial(inner.move, dd, peak, run.nit == 0, pairs, task),
        memory=pairs,
        watch=stopping.restart_watch(inner.watch, point, run.nit, task.rules),
        fresh=no,
        moved=no,
        failures=jnp.int32(0),
    )
    return run._replace(point=point, inner=inner)


def advance(run: Run, task: Task) -> Run:
    inner: Inner = run.inner
    line, step, fresh, first = inner.line, inner.search.step, inner.fresh, run.nfev == 0

    x = select(fresh, run.point.x, vectors.add(line.origin, step, line.direction))
    trial = trials.evaluate(x, line, step, ~fresh, task)
    judged = trials.judge(trial, run.point, line, inner.search, inner.watch, inner.seen_noise, task)
    point = select(fresh | judged.better, trial.point, run.point)
    converged = point.grad_norm <= judged.tolerance

    moved = inner.moved | judged.better
    iterated = once(moved & (judged.accepted | judged.failed | converged))
    nit = run.nit + iterated.astype(jnp.int32)
    inner = _next_trial(inner, trial, judged, point, task)
    move = jnp.where(judged.accepted, inner.move, 0)
    watch = stopping.observe(inner.watch, point, move, nit, first, task.rules)

    stuck = inner.failures >= MAX_FAILURES
    status = first_status(
        (first & ~(trial.finite & jnp.isfinite(watch.size)), Status.NONFINITE),
        (converged, Status.CONVERGED),
        ((point.value < watch.floor) | moved & (trial.point.value == -jnp.inf), Status.UNBOUNDED),
        (stuck & search.pinned(judged.refined), Status.STALLED),
        (stuck, Status.LINE_SEARCH_FAILED),
        (stopping.stalled(watch, nit), Status.STALLED),
    )
    step = jnp.where(judged.better, step * line.unit, run.step)
    inner = inner._replace(watch=watch, moved=moved & ~iterated)
    return Run(point, nit, run.nfev + 1, status, step, inner)


def _next_trial(inner: Inner, trial: Trial, judged: Judgement, best: Point, task: Task) -> Inner:
    """Turns to a new line, goes on along this one, or orders a fresh start."""
    line, fresh, accepted, ratio = inner.line, inner.fresh, judged.accepted, judged.ratio
    step = ratio * inner.search.step
    origin = select(fresh, trial.point.x, vectors.add(line.origin, step, line.direction))
    new, pairs = lines.turn(
        line, inner.memory, trial.reading, origin, step, ratio, task, accepted=accepted, fresh=fresh
    )
    predicted_value = line.value - step * line.descent / (2 * line.unit)
    value = jnp.where(ratio != 1, predicted_value, trial.point.value)
    new = new._replace(value=value, predicted=ratio != 1)

    move = jnp.where(accepted, step * jnp.sqrt(line.dd), inner.move)
    first_trial = _first_trial(move, new.dd, trial.point.grad_norm * line.unit, fresh, pairs, task)

    turning = accepted | fresh
    broken = once(turning & ~(_in_range(trial.reading.gg) & (new.descent > 0)))
    failed = once(judged.failed | broken)
    line = select(turning, new, line)
    unit = jnp.where(broken, _unit(best.grad_norm), line.unit)
    return inner._replace(
        line=line._replace(unit=unit, predicted=line.predicted & ~broken),
        search=select(turning, first_trial, judged.refined),
        memory=pairs,
        fresh=failed,
        failures=jnp.where(accepted, 0, inner.failures + failed.astype(jnp.int32)),
        move=move,
        seen_noise=judged.seen_noise,
    )


def _first_trial(
    move: Array, dd: Array, peak: Array, fresh: Array, pairs: memory.Memory | None, task: Task
) -> Search:
    """About as far as the last step, or the quasi-Newton step. A fresh `move` is per variable."""
    step = move / jnp.where(fresh & (task.precondition is None), peak, jnp.sqrt(dd) / NEXT_MOVE)
    return search.begin(step if pairs is None else jnp.where(pairs.stored > 0, 1, step))


def _in_range(square: Array) -> Array:
    """Whether a sum of squares leaves room for the products that follow from it."""
    info = jnp.finfo(square.dtype)
    margin = float(info.eps) ** 2
    return (square > float(info.tiny) / margin) & (square < float(info.max) * margin)


def _unit(grad_norm: Array) -> Array:
    tiny = float(jnp.finfo(grad_norm.dtype).tiny)
    return 1 / jnp.clip(grad_norm, tiny, 0.25 / tiny)
