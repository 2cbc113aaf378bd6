"""How a run of the default method ends.

With a number for gtol, a pass decides. With gtol=None it only proposes, on cheap signs. The verdict
then confirms the end, or sends the run on with what it has measured.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, control, xp
from . import box as boxes
from . import vectors, watch
from .run import Leaf, Question, Run, Settings, Task, Verdict, first_status
from .status import Detail, Status
from .vectors import Vector, where

# With gtol, this many failed searches in a row end the run.
MAX_FAILURES = 3
# After a verdict, the promised fall must shrink by this factor before the next.
GATE = 100
# A step beyond this share of x is long.
LONG_STEP = 2e-2


class Signs(NamedTuple):
    """What a pass has seen. Lengths are in the run's scale."""

    finite: Array  # The trial is.
    minus_infinity: Array  # Its value is.
    failed: Array  # The search has.
    at_edge: Array | bool  # The search ended beside a trial that was not finite.
    uphill: Array = vectors.FALSE  # The direction was, as from an indefinite preconditioner.
    turned: Array = vectors.FALSE  # A step has met positive curvature, and there is a direction...
    ahead: Leaf = None  # ...along which the next step is about this long...
    promise: Leaf = None  # ...and should lower f by this much.
    size: Leaf = None  # Of x.


def status(run: Run, signs: Signs, task: Task) -> Array:
    state, point, settings = run.state, run.point, task.settings
    stalled = watch.stalled(state.watch, run.nit)
    cases = [
        ((run.nfev == 1) & ~signs.finite, Status.NONFINITE),
        ((point.value < state.watch.floor) | signs.minus_infinity, Status.UNBOUNDED),
    ]
    if settings.automatic_gtol:
        done = signs.failed | (point.grad_norm == 0) | stalled
        if signs.ahead is not None:
            done |= _may_be_done(run, signs, settings)
        return first_status(*cases, (done, Status.STALLED))
    converged = point.grad_norm <= task.tuning.gtol
    if task.box is not None:  # Near a bound the projected gradient is small, however steep f is.
        free = boxes.free_gradient(task.box, point.x, point.grad)
        converged &= vectors.max_norm(free, run.nit.ndim) <= task.tuning.gtol
    stuck = state.failures >= MAX_FAILURES
    return first_status(
        cases[0],
        (converged, Status.CONVERGED),
        cases[1],
        (stuck & (state.evidence.contradicted | signs.uphill), Status.LINE_SEARCH_FAILED),
        (stuck & signs.at_edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (stuck | stalled, Status.STALLED),
    )


def _may_be_done(run: Run, signs: Signs, settings: Settings) -> Array:
    records, evidence = run.state.watch, run.state.evidence
    height, tolerance = abs(run.point.value), watch.step_tolerance(settings)
    vanished = height <= watch.VANISHED * (records.first_value - run.point.value)
    settled = (signs.ahead <= tolerance * signs.size) | (signs.promise <= tolerance**2 * height)
    # Long steps that gain nothing may be on a tail. Its curvature still stands out from rounding.
    long = signs.ahead > LONG_STEP * xp.maximum(signs.size, records.size)
    level = long & (signs.promise <= watch.level(height, settings))
    done = (settled | vanished | level) & (GATE * signs.promise <= evidence.judged_reduction)
    if settings.scaled:
        done |= run.nit >> 2 * xp.minimum(evidence.verdicts, 15) >= watch.OVERDUE
    return signs.turned & done


def doubts(settings: Settings) -> tuple[Status, ...]:
    return (Status.STALLED,) if settings.automatic_gtol else ()


def question(run: Run, scale: Vector | None) -> Question:
    first_value, evidence = run.state.watch.first_value, run.state.evidence
    return Question(run.point, run.status, run.nit, run.nfev, first_value, scale, evidence)


def conclude(
    run: Run,
    verdict: Verdict,
    resume: Callable[[Any], tuple[Any, Vector | None]],
    lean: bool = False,
) -> Run:
    """Gives the run its status. If it goes on, `resume` yields its new state and scale."""

    def sent_on(state: Any) -> Any:
        state, scale = resume(state)
        records, evidence = state.watch._replace(last_progress=run.nit), state.evidence
        if scale is not None:
            size = vectors.max_norm(vectors.divide(run.point.x, scale), run.nit.ndim)
            records = records._replace(size=size)
        evidence = evidence._replace(
            verdicts=evidence.verdicts + 1,
            growth=verdict.growth,
            judged_value=run.point.value,
            judged_reduction=where(verdict.lower, np.inf, verdict.reduction),
        )
        return state._replace(watch=records, evidence=evidence)

    going = verdict.status == Status.RUNNING
    if lean:  # The line is over either way, and leaves its memory to the verdict.
        state = sent_on(run.state)
        state = xp.select(going, state, run.state._replace(line=state.line))
    else:
        state = control.cond_any(going, sent_on, run.state)
    return run._replace(status=verdict.status, state=state)
