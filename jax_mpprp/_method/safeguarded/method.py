"""A pass of the default method: evaluate one point, judge it, turn or retry, and stop if due.

Without secant pairs or a preconditioner, a pass is elementwise in its scalars: trailing axes may
hold many runs at once.
"""

import jax.numpy as jnp

from .. import watch as watching
from ..run import Point, Task
from ..vectors import once, select
from . import line as lines
from . import stopping
from . import trial as trials
from .state import (
    SafeguardedRun,
    SafeguardedState,
    adopt,
    first_trial,
    in_range,
    parabola_drop,
    precondition,
    redirect,
    resize,
    start,
)
from .stopping import doubts, settle
from .trial import Judgement, Trial

__all__ = ["adopt", "advance", "doubts", "precondition", "redirect", "settle", "start"]


def advance(run: SafeguardedRun, task: Task) -> SafeguardedRun:
    state, first = run.state, run.nfev == 0
    step = state.search.step

    # Evaluate: the next trial on the line, or the best point for a fresh start.
    x = select(state.fresh, run.point.x, state.line.at(step))
    trial, line = trials.evaluate(x, state.line, step, state.fresh, first, task)
    state = state._replace(line=line)
    if line.scale is not None:
        drop = parabola_drop(trial.point.value * line.unit, trial.reading.gg, trial.reading.peak)
        state = resize(state, trial.size, drop, first)

    # Judge.
    judged = trials.judge(trial, run.point, line, state.search, state.watch, state.seen_noise, task)
    judged = judged._replace(failed=judged.failed & ~state.fresh)
    best = select(state.fresh | judged.better, trial.point, run.point)

    # Turn to a new line, retry on this one, or order a fresh start.
    state = _next_trial(state, trial, judged, best, task)

    # Count the iteration, if one has ended.
    moved = state.moved | judged.better
    ended = judged.accepted | judged.failed | (best.grad_norm <= task.tuning.gtol)
    iterated = once(moved & ended)
    nit = run.nit + iterated.astype(jnp.int32)
    move = jnp.where(judged.accepted, state.move, 0)
    watch = watching.observe(state.watch, best, move, nit, first, task.settings)
    fell = watch.lowest_value < state.watch.lowest_value
    contradicted = state.evidence.contradicted & ~fell | judged.contradicts
    evidence = state.evidence._replace(contradicted=contradicted)
    state = state._replace(watch=watch, moved=moved & ~iterated, evidence=evidence)
    alpha = jnp.where(judged.better, step * line.unit, run.step)
    run = run._replace(point=best, nit=nit, nfev=run.nfev + 1, step=alpha, state=state)

    # Stop.
    return run._replace(status=stopping.status(run, trial, judged, line, moved, task))


def _next_trial(
    state: SafeguardedState, trial: Trial, judged: Judgement, best: Point, task: Task
) -> SafeguardedState:
    line, fresh, accepted, ratio = state.line, state.fresh, judged.accepted, judged.ratio
    step = ratio * state.search.step
    origin = select(fresh, trial.point.x, line.at(step))
    new, metric = lines.turn(
        line, state.metric, trial.reading, origin, step, ratio, task, accepted=accepted, fresh=fresh
    )
    predicted_value = line.value - step * line.descent / (2 * line.unit)
    value = jnp.where(ratio != 1, predicted_value, trial.point.value)
    new = new._replace(value=value, predicted=ratio != 1)
    move = jnp.where(accepted, step * jnp.sqrt(line.dd), state.move)
    search = first_trial(move, new.dd, trial.reading.peak, fresh, metric, task)

    turning = accepted | fresh
    # The new line is void if its products have left the dtype's range, or it does not descend.
    void = once(turning & ~(in_range(trial.reading.gg) & (new.descent > 0)))
    restarting = once(judged.failed | void)
    line = select(turning, new._replace(scale=None), line._replace(scale=None))
    peak = best.grad_norm if state.line.scale is None else trial.reading.peak / line.unit
    unit = jnp.where(void, trials.unit_for(peak), line.unit)
    return state._replace(
        line=line._replace(unit=unit, predicted=line.predicted & ~void, scale=state.line.scale),
        search=select(turning, search, judged.refined),
        metric=metric,
        fresh=restarting,
        failures=jnp.where(accepted, 0, state.failures + restarting.astype(jnp.int32)),
        move=move,
        seen_noise=judged.seen_noise,
    )
