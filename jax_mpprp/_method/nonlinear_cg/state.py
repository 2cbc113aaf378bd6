"""What a run of the plain method carries from one pass to the next."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import scaling, stopping, vectors
from ..run import (
    Evidence,
    Point,
    PyTree,
    Question,
    Run,
    Settings,
    Task,
    Verdict,
    delayed,
    initial_metric,
    unevaluated,
)
from ..vectors import Vector, where
from . import search
from .line import Line
from .search import Sample, Search

# Later first trials move this share of the last step: a short trial can still predict the
# minimizer, while one that is twice too long is no decrease.
NEXT_MOVE = 0.7
# In place of a count of failures: the verdict has found a lower point, at the line's next trial.
SENT = -1


class NonlinearCGState(NamedTuple):
    line: Line
    search: Search
    watch: stopping.Watch
    fresh: Array  # The next pass starts over from the best point, or from where it is `SENT`.
    moved: Array  # The best point has changed since the last iteration was counted.
    failures: Array  # Failed searches in a row.
    move: Array  # Length of the last step.
    seen_noise: Array  # The noise in f that trials have shown.
    evidence: Evidence


NonlinearCGRun = Run[NonlinearCGState]


def start(x: Vector, aux: PyTree, settings: Settings) -> NonlinearCGRun:
    watch, zeros = stopping.new_watch(x), vectors.zeros_like(x)
    zero, one, infinity, back = (vectors.number(x, value) for value in (0, 1, np.inf, -1))
    state = NonlinearCGState(
        line=Line(x, zero, zeros, zeros, one, one, one, vectors.FALSE, scaling.ones(x, settings)),
        search=Search(zero, Sample(zero, zero, back), Sample(infinity, zero, zero), zero),
        watch=watch,
        fresh=vectors.TRUE,
        moved=vectors.FALSE,
        failures=vectors.ZERO,
        move=zero,
        seen_noise=zero,
        evidence=Evidence.none(x, zero),
    )
    return unevaluated(x, aux, state)


def adopt(run: NonlinearCGRun, point: Point, task: Task) -> NonlinearCGRun:
    first = ~xp.isfinite(run.point.value)
    return run._replace(state=rescale(run.state, point.x, point.value, point.grad, first, task))


def rescale(
    state: NonlinearCGState, x: Vector, value: Array, grad: Vector, first: Array, task: Task
) -> NonlinearCGState:
    """Where this is the `first` point: its scale, and in that scale the size and the first move."""
    line = state.line

    def chosen(_: PyTree) -> tuple[Vector | None, Array, Array, Array]:
        scale = line.scale and scaling.choose(x, value, grad, by_slopes=False)
        g = vectors.multiply(scale, boxes.free_gradient(task.box, x, grad))
        peak, size = vectors.reduce(peaks=[g, vectors.divide(x, scale)], lane_axes=value.ndim)
        unit = unit_for(peak)
        g = vectors.scale(unit, g)
        drop = 2 * abs(value) * unit / vectors.dot(g, g, value.ndim)
        return scale, unit, size, scaling.first_move(size, drop)

    old = line.scale, line.unit, state.watch.size, state.move
    scale, unit, size, move = control.cond_any(first, chosen, old)
    line, watch = line._replace(scale=scale, unit=unit), state.watch._replace(size=size)
    return state._replace(line=line, watch=watch, move=move)


def precondition(run: NonlinearCGRun, x: Vector, g: Vector, task: Task) -> Vector:
    scale = run.state.line.scale
    return vectors.multiply(scale, initial_metric(x, task)(vectors.multiply(scale, g)))


def redirect(run: NonlinearCGRun, point: Point, move: Vector, task: Task) -> NonlinearCGRun:
    state, line = run.state, run.state.line
    peak = vectors.max_norm(vectors.multiply(line.scale, point.grad))
    out_of_range = ~in_range((line.unit * peak) ** 2)
    line = line._replace(unit=where(out_of_range, unit_for(peak), line.unit))
    line = aim(line, point, vectors.scale(line.unit, move), task)
    peak = vectors.max_norm(line.direction)
    state = state._replace(
        line=line,
        search=first_trial(state.move, line.dd, peak, run.nit == 0, task),
        watch=stopping.restart_watch(state.watch, point, state.watch.size, run.nit, task.settings),
        fresh=vectors.FALSE,
        moved=vectors.FALSE,
        failures=vectors.ZERO,
    )
    return run._replace(point=point, state=state)


def aim(line: Line, point: Point, move: Vector, task: Task) -> Line:
    """A line from `point`, in the same scale, on which the step 1 makes the given move."""
    move = boxes.without(task.box and boxes.blocked(task.box, point.x, move), move)
    g = line.scaled(boxes.clipped_gradient(task.box, point.x, point.grad))
    d = vectors.divide(move, line.scale)
    gd, dd = vectors.reduce([(g, d), (d, d)], lane_axes=point.value.ndim)
    return Line(point.x, point.value, g, d, -gd, dd, line.unit, line.predicted & False, line.scale)


def question(run: NonlinearCGRun) -> Question:
    return stopping.question(run, run.state.line.scale)


def conclude(run: NonlinearCGRun, verdict: Verdict, task: Task) -> NonlinearCGRun:
    def resume(state: NonlinearCGState) -> tuple[NonlinearCGState, Vector | None]:
        """It starts afresh from the verdict's lower point, or else takes its Newton step."""
        scale, lanes, lower = state.line.scale and verdict.scale, run.nit.ndim, verdict.lower
        point = delayed(run.point, verdict.status) if task.settings.lean else run.point
        d = vectors.divide(verdict.move, scale)
        g = vectors.multiply(scale, boxes.free_gradient(task.box, point.x, point.grad))
        line = state.line._replace(scale=scale, unit=unit_for(vectors.max_norm(g, lanes)))
        line = aim(line, point, verdict.move, task)
        return state._replace(
            line=line,
            search=search.begin(xp.full_like(line.dd, 1)),
            fresh=lower,
            moved=state.moved | lower,
            failures=where(lower, SENT, xp.full_like(state.failures, 0)),
            move=where(lower, scaling.FIRST_MOVE, xp.full_like(line.dd, 1))
            * vectors.max_norm(d, lanes),
        ), scale

    return stopping.conclude(run, verdict, resume, task.settings.lean)


def first_trial(move: Array, dd: Array, peak: Array, fresh: Array, task: Task) -> Search:
    """About as far as the last step. A fresh `move` is per variable."""
    length = where(fresh & (task.precondition is None), peak, xp.sqrt(dd) / NEXT_MOVE)
    return search.begin(move / length)


def in_range(square: Array) -> Array:
    """Whether a sum of squares leaves room for the products that follow from it."""
    info = np.finfo(square.dtype)
    margin = float(info.eps) ** 2
    return (square > float(info.tiny) / margin) & (square < float(info.max) * margin)


def unit_for(peak: Array) -> Array:
    """The factor that brings a gradient of this max-norm to 1."""
    tiny = float(np.finfo(peak.dtype).tiny)
    return 1 / xp.minimum(xp.maximum(peak, tiny), 0.25 / tiny)
