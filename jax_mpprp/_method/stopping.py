"""How a run tells progress from a stall, and when it ends.

With a number for gtol, a pass decides. With gtol=None it only proposes, on cheap signs. The verdict
then confirms the end, or sends the run on with what it has measured.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, control, xp
from . import box as boxes
from . import vectors
from .run import FLOAT32_EPS, Leaf, Point, Question, Run, Settings, Task, Verdict, first_case
from .status import Detail, Status
from .vectors import Vector, where

# Values that differ by this many rounding errors count as equal.
ROUNDINGS = 4
# A run may go this many iterations without progress, plus a share of those it has made:
# on a hard problem the gradient norm wanders for long stretches.
PATIENCE, PATIENCE_SHARE = 4, 4
# The gradient norm sets a record by falling to this share of the last.
FLATTER = 0.7
# Where f is flat to rounding, a move above eps ** 0.4 of the size of x still counts as progress.
MOVE_EXPONENT = 0.4
# Sums lose digits, so a value is trusted to eps ** 0.7 of its size.
NOISE_EXPONENT = 0.7
# Terms that cancel lose more. A jump in f that the slopes cannot explain shows how many: this
# multiple of it is allowed for, and fades with each iteration.
NOISE_PER_JUMP, NOISE_DECAY = 2, 0.9
# A jump above eps ** 0.35 of the whole fall in f is a discontinuity, not noise.
JUMP_EXPONENT = 0.35
# A fall below eps ** 0.6 of f leaves it level.
LEVEL_EXPONENT = 0.6
# f counts as 0 below this share of its fall.
VANISHED = 1e-28
# A run that takes this many iterations may be crawling in a bad scale, which a verdict mends.
OVERDUE = 200
# With gtol, this many failed searches in a row end the run.
MAX_FAILURES = 3
# After a verdict, the promised fall must shrink by this factor before the next.
GATE = 100
# A step beyond this share of x is long.
LONG_STEP = 2e-2


class Watch(NamedTuple):
    """The records that tell progress from wandering."""

    first_value: Array
    lowest_value: Array
    lowest_grad_norm: Array
    last_progress: Array  # The iteration of the last record.
    floor: Array  # Below this value the objective counts as unbounded.
    size: Array  # The larger of ‖x₀‖∞ and the longest move.


def new_watch(x: vectors.Vector) -> Watch:
    zero, infinity, lowest = (vectors.number(x, value) for value in (0, math.inf, -math.inf))
    return Watch(infinity, infinity, infinity, vectors.ZERO, lowest, zero)


def observe(
    watch: Watch, point: Point, move: Array, nit: Array, first: Array, settings: Settings
) -> Watch:
    """Takes note of the best point after `nit` iterations. The `first` is the start.

    Its `move` is the size of x.
    """
    lower = is_lower(point.value, watch.lowest_value, settings)
    flatter = point.grad_norm < FLATTER * watch.lowest_grad_norm
    progress = lower | flatter | (move > settings.x_eps**MOVE_EXPONENT * watch.size)
    # A fall this far beyond anything that the start suggests has no bottom.
    expected = 1 + abs(point.value) + point.grad_norm * xp.maximum(move, 1)
    floor = -expected * min(settings.value_eps, FLOAT32_EPS) ** -1.5
    return Watch(
        where(first, point.value, watch.first_value),
        where(lower, point.value, watch.lowest_value),
        *xp.select(progress, (point.grad_norm, nit), (watch.lowest_grad_norm, watch.last_progress)),
        where(first, floor, watch.floor),
        xp.maximum(watch.size, move),
    )


def restart_watch(watch: Watch, point: Point, size: Array, nit: Array, settings: Settings) -> Watch:
    """Forgets the records, which belong to another objective."""
    blank = watch._replace(lowest_value=xp.full_like(watch.size, np.inf))
    return observe(blank, point, size, nit, vectors.TRUE, settings)


def has_stalled(watch: Watch, nit: Array) -> Array:
    return PATIENCE_SHARE * (nit - watch.last_progress - PATIENCE) > watch.last_progress


def is_lower(value: Array, other: Array, settings: Settings) -> Array:
    return value + ROUNDINGS * settings.value_eps * abs(value) < other


def value_noise(value: Array, settings: Settings) -> Array:
    """Changes in f below this are not trusted."""
    return settings.value_eps**NOISE_EXPONENT * abs(value)


def allowance(watch: Watch, value: Array, move: Array, size: Array, settings: Settings) -> Array:
    """The rise in f that a move may show by rounding alone.

    Terms as large as the whole fall may cancel in f. Only a short move is given that doubt.
    """
    short = move <= settings.x_eps**0.25 * xp.maximum(size, watch.size)
    cancelled = where(short, 2 * ROUNDINGS * settings.value_eps * (watch.first_value - value), 0)
    return xp.maximum(value_noise(value, settings), cancelled)


def shown_noise(jump: Array, first_value: Array, value: Array, settings: Settings) -> Array:
    """The noise that such a jump in f shows."""
    most = settings.value_eps**JUMP_EXPONENT * (first_value - value + abs(value))
    return where(jump <= most, NOISE_PER_JUMP * jump, 0)


def ceiling(watch: Watch, noise: Array, settings: Settings) -> Array:
    """No point is kept above the lowest by more than the noise, or above the start."""
    start = watch.first_value + 2 * ROUNDINGS * settings.value_eps * abs(watch.first_value)
    return xp.minimum(watch.lowest_value + noise, start)


def level(height: Array, settings: Settings) -> Array:
    return settings.value_eps**LEVEL_EXPONENT * height


def step_tolerance(settings: Settings) -> float:
    """The share of its size within which a run tries to place x.

    That is a few roundings in float32. Half precision has none to spare.
    """
    return max(1e-10, min(8 * settings.x_eps, max(1e-6, settings.x_eps / 4)))


class Signs(NamedTuple):
    """What a pass has seen. Lengths are in the run's scale."""

    finite: Array  # The trial is.
    failed: Array  # The search has.
    minus_infinity: Array = vectors.FALSE  # The trial's value is.
    at_edge: Array = vectors.FALSE  # The search ended beside a trial that was not finite.
    uphill: Array = vectors.FALSE  # The direction was, as from an indefinite preconditioner.
    turned: Array = vectors.FALSE  # A step has met positive curvature, and there is a direction...
    ahead: Leaf = None  # ...along which the next step is about this long...
    promise: Leaf = None  # ...and should lower f by this much.
    size: Leaf = None  # Of x.
    decided: Sequence[tuple[Array, int]] = ()  # With gtol=None, cases that come before the usual.


def status(run: Run, signs: Signs, task: Task) -> Array:
    state, point, settings = run.state, run.point, task.settings
    stalled = has_stalled(state.watch, run.nit)
    cases = [
        ((run.nfev == 1) & ~signs.finite, Status.NONFINITE),
        ((point.value < state.watch.floor) | signs.minus_infinity, Status.UNBOUNDED),
    ]
    if settings.automatic_gtol:
        done = signs.failed | (point.grad_norm == 0) | stalled
        if signs.ahead is not None:
            done |= _may_be_done(run, signs, settings)
        return first_case(cases[0], *signs.decided, cases[1], (done, Status.STALLED))
    converged = point.grad_norm <= task.tuning.gtol
    if task.box is not None:  # Near a bound the projected gradient is small, however steep f is.
        free = boxes.free_gradient(task.box, point.x, point.grad)
        converged &= vectors.max_norm(free, run.nit.ndim) <= task.tuning.gtol
    stuck = state.failures >= MAX_FAILURES
    return first_case(
        cases[0],
        (converged, Status.CONVERGED),
        cases[1],
        (stuck & (state.evidence.contradicted | signs.uphill), Status.LINE_SEARCH_FAILED),
        (stuck & signs.at_edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (stuck | stalled, Status.STALLED),
    )


def _may_be_done(run: Run, signs: Signs, settings: Settings) -> Array:
    records, evidence = run.state.watch, run.state.evidence
    height, tolerance = abs(run.point.value), step_tolerance(settings)
    vanished = height <= VANISHED * (records.first_value - run.point.value)
    settled = (signs.ahead <= tolerance * signs.size) | (signs.promise <= tolerance**2 * height)
    # Long steps that gain nothing may be on a tail. Its curvature still stands out from rounding.
    long = signs.ahead > LONG_STEP * xp.maximum(signs.size, records.size)
    levelled = long & (signs.promise <= level(height, settings))
    done = (settled | vanished | levelled) & (GATE * signs.promise <= evidence.judged_reduction)
    if settings.scaled:
        done |= run.nit >> 2 * xp.minimum(evidence.verdicts, 15) >= OVERDUE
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
