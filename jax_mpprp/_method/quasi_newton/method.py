"""A pass in a learned metric: evaluate one trial, and turn there or backtrack.

The metric sets the length of a step, so the search needs no bracket. Without a preconditioner, a
pass is elementwise in its scalars: trailing axes may hold many runs.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import line_search, scaling, stopping, vectors
from .. import watch as watching
from ..run import (
    Evidence,
    Point,
    PyTree,
    Question,
    Run,
    Settings,
    Task,
    Verdict,
    initial_metric,
    make_point,
    unevaluated,
)
from ..stopping import doubts
from ..vectors import Vector, where
from . import backtracking, turning
from .dense import Dense
from .lbfgs import LBFGS, Pair

__all__ = [
    "adopt",
    "advance",
    "conclude",
    "doubts",
    "precondition",
    "question",
    "redirect",
    "start",
]


class QuasiNewtonState(NamedTuple):
    """The direction and the metric are those of the variables x / `scale`."""

    direction: Vector
    step: Array  # α of the next trial.
    descent: Array  # −gᵀd
    metric: Dense | LBFGS
    last: Pair  # What the metric learned from the last step.
    scale: Vector | None
    trials: Array  # That this line has rejected.
    failures: Array  # Failed searches in a row.
    fresh: Array  # The next trial is accepted whatever it is, and teaches nothing.
    rate: Array  # The last trial's rise, over the fall that its slope promised.
    seen_noise: Array  # What jumps in f have shown of its rounding.
    watch: watching.Watch
    evidence: Evidence


QuasiNewtonRun = Run[QuasiNewtonState]


def start(x: Vector, aux: PyTree, settings: Settings) -> QuasiNewtonRun:
    watch, zeros = watching.start(x), vectors.zeros_like(x)
    zero, none = watch.size, vectors.NONE
    state = QuasiNewtonState(
        direction=zeros,
        step=zero,
        descent=zero,
        metric=LBFGS.empty(x, settings.pairs) if settings.pairs else Dense.empty(x),
        last=Pair(zeros, zeros, zero),
        scale=scaling.ones(x, settings),
        trials=none,
        failures=none,
        fresh=vectors.TRUE,
        rate=zero,
        seen_noise=zero,
        watch=watch,
        evidence=Evidence.none(x, zero),
    )
    return unevaluated(x, aux, state)


def advance(run: QuasiNewtonRun, task: Task) -> QuasiNewtonRun:
    state, old, box, first = run.state, run.point, task.box, run.nfev == 0
    settings, lanes, fresh = task.settings, run.nfev.ndim, state.fresh

    # Evaluate the trial. Slopes are along the move that rounding and the bounds have really made.
    aim = vectors.multiply(state.scale, state.direction)
    x = boxes.walk(box, old.x, vectors.scale(state.step, aim))
    new = make_point(x, *task.evaluate(x), task)
    # A later round of the augmented Lagrangian begins with a metric, which belongs to its scale.
    state = _rescale(state, new, first & (state.metric.stored == 0) if run.rounds else first, task)
    g_old, g_new = (_gradient(point, state, task) for point in (old, new))
    s = vectors.divide(vectors.subtract(x, old.x), state.scale)
    peaks = [s, vectors.divide(x, state.scale)]
    slope, end_slope, move, size = vectors.measure([(g_old, s), (g_new, s)], peaks, lanes)
    trial = line_search.Move(new.value - old.value, slope, end_slope)

    # Accept it, or not.
    noise = watching.allowance(state.watch, old.value, move, size, settings)
    seen_noise = state.seen_noise
    # With few variables the verdict's Newton steps do better, and stay out of the noise of a tail.
    if not state.metric.is_small:
        jump = where(fresh, 0, line_search.jump(trial))
        shown = watching.shown_noise(jump, state.watch.first_value, old.value, settings)
        seen_noise = xp.maximum(seen_noise, shown)
        noise = xp.maximum(noise, seen_noise)
    breakpoint = boxes.first_breakpoint(box, old.x, aim, lanes)
    at_breakpoint = vectors.FALSE if box is None else state.step == breakpoint
    accepted = backtracking.accepts(
        trial, noise, state.trials == 0, at_breakpoint, task.tuning.delta
    )
    if box is None:
        accepted |= (new.grad_norm <= task.tuning.gtol) & (trial.rise <= noise)
    accepted = xp.once(
        accepted & (new.value <= watching.ceiling(state.watch, noise, settings)) | fresh
    )
    failed = xp.once(~accepted & ((move == 0) | (state.trials >= backtracking.MAX_TRIALS)))
    point, learns = xp.select(accepted, new, old), accepted & ~fresh
    turns, tried = xp.once(accepted | failed), state.trials > 0
    rate = where(move > 0, trial.rise / -slope, state.rate)

    # Backtrack, or turn.
    def backtrack(_: tuple[Array, Array]) -> tuple[Array, Array]:
        shorter = state.step * backtracking.shrinkage(trial, noise, state.trials, task.tuning.rho)
        # A search that falls just short of a bound would never reach it.
        if breakpoint is not None:
            shorter = where((shorter < breakpoint) & (breakpoint < state.step), breakpoint, shorter)
        return shorter, line_search.contradicts(trial, noise, state.rate) & tried

    shorter, contradicts = xp.unless_needless(~accepted, backtrack, (state.step, vectors.FALSE))
    seen = turning.Seen(
        point, s, g_old, g_new, move, size, accepted, learns, failed, turns, tried, at_breakpoint
    )
    turn = functools.partial(turning.turn, seen, task)
    heading = turning.Heading(state.metric, state.last, state.direction, state.descent, move, move)
    heading = xp.unless_needless(turns, turn, heading) if state.metric.is_small else turn(heading)

    # Keep the records.
    moved = accepted & (move > 0) & ~first
    nit = run.nit + moved
    watch = watching.observe(
        state.watch, point, where(first, size, where(learns, move, 0)), nit, first, settings
    )
    uphill = turns & ~(heading.descent > 0)
    failures = where(learns, 0, state.failures) + (failed | uphill)
    unchanged = watch.lowest_value == state.watch.lowest_value
    contradicted = state.evidence.contradicted & unchanged | contradicts
    new_state = QuasiNewtonState(
        direction=heading.direction,
        step=where(turns, where(uphill, 0, heading.step), shorter),
        descent=heading.descent,
        metric=heading.metric,
        last=heading.last,
        scale=state.scale,
        trials=where(turns, 0, state.trials + 1),
        failures=failures,
        fresh=fresh & vectors.FALSE,
        rate=rate,
        seen_noise=where(accepted, watching.NOISE_DECAY * seen_noise, seen_noise),
        watch=watch,
        evidence=state.evidence._replace(contradicted=contradicted),
    )
    alpha = where(moved, state.step, run.step)
    run = run._replace(point=point, nit=nit, nfev=run.nfev + 1, step=alpha, state=new_state)
    signs = stopping.Signs(
        finite=xp.isfinite(new.value + size) & ~xp.isnan(end_slope) & xp.isfinite(heading.length),
        minus_infinity=new.value == -np.inf,
        failed=failed | uphill,
        uphill=uphill if task.precondition else vectors.FALSE,
        at_edge=~xp.isfinite(rate),
        turned=heading.curved,
        ahead=where(heading.curved, heading.step * heading.length, np.inf),
        promise=heading.step * heading.descent / 2,
        size=size,
    )
    return run._replace(status=stopping.status(run, signs, task))


def _gradient(point: Point, state: QuasiNewtonState, task: Task) -> Vector:
    return vectors.multiply(state.scale, boxes.tamed(task.box, point.x, point.grad))


def _rescale(state: QuasiNewtonState, point: Point, first: Array, task: Task) -> QuasiNewtonState:
    """Where this is the `first` point, it sets the scale."""
    if state.scale is None:
        return state

    def chosen(_: Vector) -> Vector:
        grad = boxes.tamed(task.box, point.x, point.grad)
        return scaling.choose(point.x, point.value, grad, by_slopes=not task.settings.pairs)

    return state._replace(scale=control.cond_any(first, chosen, state.scale))


def question(run: QuasiNewtonRun) -> Question:
    return stopping.question(run, run.state.scale)


def conclude(run: QuasiNewtonRun, verdict: Verdict, task: Task) -> QuasiNewtonRun:
    def resume(state: QuasiNewtonState) -> tuple[QuasiNewtonState, Vector | None]:
        """The verdict's move is next, with its scale and its inverse of the Hessian."""
        scale, none = state.scale and verdict.scale, xp.full_like(state.trials, 0)
        if isinstance(state.metric, Dense) and verdict.inverse is not None:
            metric = state.metric.holding(verdict.inverse())
        else:
            metric = state.metric.forget(vectors.TRUE)
        return state._replace(
            direction=vectors.divide(verdict.move, scale),
            step=xp.full_like(state.step, 1),
            descent=2 * verdict.reduction,
            metric=metric,
            last=state.last._replace(inverse_sy=xp.full_like(state.step, 0)),
            scale=scale,
            trials=none,
            failures=none,
            fresh=verdict.lower,
        ), scale

    return stopping.conclude(run, verdict, resume)


def adopt(run: QuasiNewtonRun, point: Point, task: Task) -> QuasiNewtonRun:
    return run._replace(state=_rescale(run.state, point, ~xp.isfinite(run.point.value), task))


def precondition(run: QuasiNewtonRun, x: Vector, g: Vector, task: Task) -> Vector:
    scale = run.state.scale
    h = run.state.metric.apply(vectors.multiply(scale, g), initial_metric(x, task))
    return vectors.multiply(scale, h)


def redirect(run: QuasiNewtonRun, point: Point, move: Vector, task: Task) -> QuasiNewtonRun:
    state = run.state
    d = vectors.divide(move, state.scale)
    peaks = [d, vectors.divide(point.x, state.scale)]
    slope, length, size = vectors.measure([(_gradient(point, state, task), d)], peaks)
    step = scaling.first_move(size, 2 * abs(point.value) * (length / -slope)) / length
    state = state._replace(
        direction=d,
        step=where(state.metric.stored > 0, 1, step),
        descent=-slope,
        last=state.last._replace(inverse_sy=0 * state.descent),
        trials=vectors.NONE,
        failures=vectors.NONE,
        seen_noise=0 * state.descent,
        fresh=vectors.FALSE,
        watch=watching.restart(state.watch, point, size, run.nit, task.settings),
    )
    return run._replace(point=point, state=state)
