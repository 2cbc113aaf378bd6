"""A pass of the default method: evaluate one point, judge it, turn or retry, and stop if due.

Without a preconditioner, a pass is elementwise in its scalars: trailing axes may hold many runs.
"""

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import stopping
from .. import watch as watching
from ..run import Point, Task
from ..stopping import doubts
from ..vectors import where
from . import line as lines
from . import trial as trials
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
from .trial import Judgement, Trial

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
    trial = trials.read((x, value, grad, aux), state, first, task)

    # Judge it.
    judged = trials.judge(trial, run.point, state, task)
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
    void = xp.once((accepted | fresh) & ~(in_range(trial.gradient.gg) & (new.descent > 0)))
    # Three cases: turn onto the new line, restart from the best point, or else retry on this one.
    turn, restart = accepted | fresh, xp.once(judged.failed | void)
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
    iterated = xp.once(moved & ended)
    nit = run.nit + iterated
    move = where(first, state.watch.size, where(judged.accepted, state.move, 0))
    watch = watching.observe(state.watch, best, move, nit, first, task.settings)
    fell = watch.lowest_value < state.watch.lowest_value
    contradicted = state.evidence.contradicted & ~fell | judged.contradicts
    evidence = state.evidence._replace(contradicted=contradicted)
    state = state._replace(watch=watch, moved=moved & ~iterated, evidence=evidence)
    return run._replace(nit=nit, state=state)
