"""The quasi-Newton run: direction (2.5) in a metric that BFGS learns from the steps."""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from . import box as boxes
from . import descent, direction, line_search, scaling, stopping, vectors
from .descent import Outcome, Trial
from .metrics import LBFGS, Dense, Pair, conjugated
from .run import (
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
from .stopping import doubts as doubts
from .vectors import Vector, where

# The next step is at most this many times the last: after a first trial, and after backtracking.
GROWTH, CAUTIOUS_GROWTH = 1000, 20
# Where the last step met no positive curvature, the next is this many times as long.
BLIND_GROWTH = 3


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
    watch: stopping.Watch
    evidence: Evidence


QuasiNewtonRun = Run[QuasiNewtonState]


def start(x: Vector, aux: PyTree, settings: Settings) -> QuasiNewtonRun:
    watch, zeros = stopping.new_watch(x), vectors.zeros_like(x)
    zero, none = watch.size, vectors.ZERO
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


def _evaluate(run: QuasiNewtonRun, task: Task) -> tuple[QuasiNewtonState, Trial]:
    """The trial P(x + α·d), and how much of its rise may be rounding."""
    state, old, box, settings = run.state, run.point, task.box, task.settings
    d = vectors.multiply(state.scale, state.direction)
    x = boxes.walk(box, old.x, vectors.scale(state.step, d))
    new, first = make_point(x, *task.evaluate(x), task), run.nfev == 0
    # A later round of the augmented Lagrangian begins with a metric, which belongs to its scale.
    state = _rescale(state, new, first & (state.metric.stored == 0) if run.rounds else first, task)
    trial = descent.trial_at(new, old, state.scale, task)
    noise = stopping.allowance(state.watch, old.value, trial.length, trial.size, settings)
    # With few variables the verdict's Newton steps do better, and stay out of the noise of a tail.
    if not state.metric.is_small:
        jump = where(state.fresh, 0, line_search.jump(trial.move))
        shown = stopping.shown_noise(jump, state.watch.first_value, old.value, settings)
        state = state._replace(seen_noise=xp.maximum(state.seen_noise, shown))
        noise = xp.maximum(noise, state.seen_noise)
    trial = trial._replace(step=state.step, noise=noise)
    if box is None:
        suffices = (new.grad_norm <= task.tuning.gtol) & (trial.move.rise <= noise)
        return state, trial._replace(suffices=suffices)
    breakpoint = boxes.first_breakpoint(box, old.x, d, first.ndim)
    return state, trial._replace(at_breakpoint=state.step == breakpoint, more=breakpoint)


def _aim(
    state: QuasiNewtonState, trial: Trial, outcome: Outcome, task: Task
) -> tuple[QuasiNewtonState, stopping.Signs]:
    """Along a new line, or a shorter way along the last."""
    turns = outcome.accepted | outcome.failed

    def turn(_: PyTree) -> tuple[QuasiNewtonState, Array, Array]:
        new, curved = _turn(state, trial, outcome, turns, task)
        length = vectors.max_norm(new.direction, turns.ndim)
        return new._replace(step=_first_step(new, length, curved, trial, outcome)), length, curved

    new, length, curved = xp.unless_needless(turns, turn, (state, trial.length, vectors.FALSE))
    shorter = xp.unless_needless(~turns, lambda _: _backtrack(state, trial, task), state.step)
    d, descent_ = xp.select(turns, (new.direction, new.descent), (state.direction, state.descent))
    uphill = turns & ~(descent_ > 0)
    signs = stopping.Signs(
        finite=xp.isfinite(length),
        failed=outcome.failed | uphill,
        uphill=uphill if task.precondition else vectors.FALSE,
        turned=curved,
        ahead=where(curved, new.step * length, np.inf),
        promise=new.step * descent_ / 2,
        size=trial.size,
    )
    noise = where(outcome.accepted, stopping.NOISE_DECAY * state.seen_noise, state.seen_noise)
    step = where(turns, where(uphill, 0, new.step), shorter)
    return new._replace(direction=d, descent=descent_, step=step, seen_noise=noise), signs


advance = functools.partial(descent.advance, descent.Model(_evaluate, _aim))


def _backtrack(state: QuasiNewtonState, trial: Trial, task: Task) -> Array:
    step = state.step * descent.shrinkage(trial.move, trial.noise, state.trials, task.tuning.rho)
    if (breakpoint := trial.more) is None:
        return step
    # A search that falls just short of a bound would never reach it.
    return where((step < breakpoint) & (breakpoint < state.step), breakpoint, step)


def _turn(
    state: QuasiNewtonState, trial: Trial, outcome: Outcome, turns: Array, task: Task
) -> tuple[QuasiNewtonState, Array]:
    """The metric H learns from (s, y) if sᵀy > 0, which is `curved`, and gives direction (2.5).

    After a failed search H starts over.
    """
    box = task.box
    point = outcome.point
    g = outcome.g
    y = vectors.subtract(trial.g_new, trial.g_old)
    active = box and boxes.active_set(box, point.x, g)
    if box is not None:  # The metric learns of the variables that moved.
        g, y = boxes.without(active, g), boxes.without(tuple(b == 0 for b in state.direction), y)
    pair, initial = conjugated(trial.s, y, state.last), initial_metric(point.x, task)
    curved = outcome.learns & (pair.inverse_sy > 0) & (pair.inverse_sy < np.inf)
    metric, h = state.metric.learn(pair, g, initial, step=curved, reset=outcome.failed)
    # Without a metric only h's direction matters, and gᵀg could leave the dtype's range.
    blind = (metric.stored == 0) & (point.grad_norm > 0)
    h = boxes.without(active, vectors.scale(where(blind, 1 / point.grad_norm, 1), h))
    last = xp.select(curved, pair, state.last)
    last = last._replace(inverse_sy=where(turns & ~curved, 0, last.inverse_sy))
    previous = state.direction, state.descent
    d, slope = direction.in_a_metric(previous, point.x, g, h, y, curved, task)
    return state._replace(metric=metric, last=last, direction=d, descent=slope), curved


def _first_step(
    state: QuasiNewtonState, length: Array, curved: Array, trial: Trial, outcome: Outcome
) -> Array:
    """α = 1, within reach of the last step. Without a metric, a share of x."""
    tried, like = state.trials > 0, trial.length
    most = where(tried, xp.full_like(like, CAUTIOUS_GROWTH), GROWTH)
    reach = where(curved, most, where(tried, 1, xp.full_like(like, BLIND_GROWTH))) * trial.length
    anew = scaling.first_move(trial.size, 2 * abs(outcome.point.value) * (length / state.descent))
    step = where(outcome.learns & ~trial.at_breakpoint, reach, anew) / length
    return where((state.metric.stored > 0) & (curved | ~outcome.learns), xp.minimum(step, 1), step)


def _rescale(state: QuasiNewtonState, point: Point, first: Array, task: Task) -> QuasiNewtonState:
    """Where this is the `first` point, it sets the scale."""
    if state.scale is None:
        return state

    def chosen(_: Vector) -> Vector:
        grad = boxes.clipped_gradient(task.box, point.x, point.grad)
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
    g, d = descent.gradient(point, state.scale, task), vectors.divide(move, state.scale)
    peaks = [d, vectors.divide(point.x, state.scale)]
    slope, length, size = vectors.reduce([(g, d)], peaks)
    step = scaling.first_move(size, 2 * abs(point.value) * (length / -slope)) / length
    state = state._replace(
        direction=d,
        step=where(state.metric.stored > 0, 1, step),
        descent=-slope,
        last=state.last._replace(inverse_sy=0 * state.descent),
        trials=vectors.ZERO,
        failures=vectors.ZERO,
        seen_noise=0 * state.descent,
        fresh=vectors.FALSE,
        watch=stopping.restart_watch(state.watch, point, size, run.nit, task.settings),
    )
    return run._replace(point=point, state=state)
