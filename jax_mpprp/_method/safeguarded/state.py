"""What a run of the default method carries from one pass to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import control, vectors
from .. import watch as watching
from ..run import Point, PyTree, Run, Settings, Task, unevaluated
from ..vectors import Vector
from . import scaling, search
from .dense import Dense
from .line import Line, Metric, initial_metric
from .pairs import Pairs
from .search import Search

# The first trial moves x by this share of its size: enough to feel the curvature.
FIRST_MOVE = 0.1
# Later first trials move this share of the last step: a short trial can still predict the
# minimizer, while one that is twice too long is no decrease.
NEXT_MOVE = 0.7
# In place of a count of failures: the verdict has found a lower point, at the line's next trial.
SENT = -1


class Evidence(NamedTuple):
    """What the end of a run is judged by."""

    start: Vector
    verdicts: Array  # How many have sent the run on.
    judged_value: Array  # f at the last of them...
    judged_gain: Array  # ...and how far it could still fall.
    contradicted: Array  # Since f last fell, it has risen where the gradient said it would fall.

    @classmethod
    def none(cls, start: Vector, like: Array) -> "Evidence":
        count, no = jnp.zeros(like.shape, jnp.int32), jnp.zeros(like.shape, bool)
        infinity = jnp.full(like.shape, jnp.inf, like.dtype)
        return cls(start, count, infinity, infinity, no)


class SafeguardedState(NamedTuple):
    line: Line
    search: Search
    metric: Metric
    watch: watching.Watch
    fresh: Array  # The next pass starts over from the best point, or from where it is `SENT`.
    moved: Array  # The best point has changed since the last iteration was counted.
    failures: Array  # Failed searches in a row.
    move: Array  # Length of the last step.
    seen_noise: Array  # The noise in f that trials have shown.
    evidence: Evidence


SafeguardedRun = Run[SafeguardedState]


def start(x: Vector, aux: PyTree, settings: Settings) -> SafeguardedRun:
    watch, zeros = watching.start(x), vectors.zeros_like(x)
    zero, no = jnp.zeros_like(watch.size), jnp.bool(False)
    scale = tuple(block.real + 1 for block in zeros) if settings.scaled else None
    pairs = Pairs.empty(x, settings.pairs) if settings.pairs else None
    state = SafeguardedState(
        line=Line(x, zero, zeros, zeros, zero + 1, zero + 1, zero + 1, no, scale),
        search=search.begin(zero),
        metric=Dense.empty(x) if settings.memory == "dense" else pairs,
        watch=watch,
        fresh=~no,
        moved=no,
        failures=jnp.int32(0),
        move=first_move(watch.size),
        seen_noise=zero,
        evidence=Evidence.none(x, zero),
    )
    return unevaluated(x, aux, state)


def without_start(run: SafeguardedRun) -> SafeguardedRun:
    """For a caller who has the start anyway, and hands it to the verdict."""
    return run._replace(state=run.state._replace(evidence=run.state.evidence._replace(start=())))


def adopt(run: SafeguardedRun, point: Point, task: Task) -> SafeguardedRun:
    first = ~jnp.isfinite(run.point.value)
    return run._replace(state=rescale(run.state, point.x, point.value, point.grad, first, task))


def rescale(
    state: SafeguardedState, x: Vector, value: Array, grad: Vector, first: Array, task: Task
) -> SafeguardedState:
    """Where this is the `first` point: its scale, and in that scale the size and the first move."""
    line = state.line
    if line.scale is None:
        return state
    old = line.scale, line.unit, state.watch.size, state.move

    def chosen() -> tuple[Vector, Array, Array, Array]:
        scale = scaling.choose(x, value, grad, by_slopes=task.settings.memory == "dense")
        g = vectors.multiply(scale, boxes.free_gradient(task.box, x, grad))
        peak, size = vectors.measure(peaks=[g, vectors.divide(x, scale)], lane_axes=value.ndim)
        unit = unit_for(peak)
        g = vectors.scale(unit, g)
        gg = vectors.dot(g, g, value.ndim)
        # A start at 0 has no size. It moves to where a parabola would bring f to 0, but at most 1.
        drop = 2 * jnp.abs(value) * unit / gg
        move = jnp.where((size == 0) & (drop > 0), jnp.minimum(drop, 1), first_move(size))
        return vectors.select(first, (scale, unit, size, move), old)

    scale, unit, size, move = control.cond(jnp.any(first), chosen, lambda: old)
    line, watch = line._replace(scale=scale, unit=unit), state.watch._replace(size=size)
    return state._replace(line=line, watch=watch, move=move)


def precondition(run: SafeguardedRun, x: Vector, g: Vector, task: Task) -> Vector:
    metric, scale, initial = run.state.metric, run.state.line.scale, initial_metric(x, task)
    g = vectors.multiply(scale, g)
    return vectors.multiply(scale, initial(g) if metric is None else metric.apply(g, initial))


def redirect(run: SafeguardedRun, point: Point, direction: Vector, task: Task) -> SafeguardedRun:
    state, line = run.state, run.state.line
    peak = vectors.max_norm(vectors.multiply(line.scale, point.grad))
    out_of_range = ~in_range(jnp.square(line.unit * peak))
    line = line._replace(unit=jnp.where(out_of_range, unit_for(peak), line.unit))
    metric = state.metric and state.metric.forget(out_of_range)
    line = aim(line, point, vectors.scale(line.unit, direction), task)
    peak = vectors.max_norm(line.direction)
    state = state._replace(
        line=line,
        search=first_trial(state.move, line.dd, peak, run.nit == 0, metric, task),
        metric=metric,
        watch=watching.restart(state.watch, point, run.nit, task.settings),
        fresh=jnp.bool(False),
        moved=jnp.bool(False),
        failures=jnp.int32(0),
    )
    return run._replace(point=point, state=state)


def aim(line: Line, point: Point, move: Vector, task: Task) -> Line:
    """A line from `point`, in the same scale, on which the step 1 makes the given move."""
    move = boxes.without(task.box and boxes.blocked(task.box, point.x, move), move)
    g, d = line.scaled(point.grad), vectors.divide(move, line.scale)
    gd, dd = vectors.measure([(g, d), (d, d)])
    return Line(point.x, point.value, g, d, -gd, dd, line.unit, jnp.bool(False), line.scale)


def first_move(size: Array) -> Array:
    return FIRST_MOVE * jnp.where(size > 0, size, 1)


def first_trial(
    move: Array, dd: Array, peak: Array, fresh: Array, metric: Metric, task: Task
) -> Search:
    """About as far as the last step, or the quasi-Newton step. A fresh `move` is per variable."""
    step = move / jnp.where(fresh & (task.precondition is None), peak, jnp.sqrt(dd) / NEXT_MOVE)
    return search.begin(step if metric is None else jnp.where(metric.stored > 0, 1, step))


def in_range(square: Array) -> Array:
    """Whether a sum of squares leaves room for the products that follow from it."""
    info = jnp.finfo(square.dtype)
    margin = float(info.eps) ** 2
    return (square > float(info.tiny) / margin) & (square < float(info.max) * margin)


def unit_for(peak: Array) -> Array:
    """The factor that brings a gradient of this max-norm to 1."""
    tiny = float(jnp.finfo(peak.dtype).tiny)
    return 1 / jnp.clip(peak, tiny, 0.25 / tiny)
